//! An agent without a kernel. Its connections send whole packets at the rates that they are given,
//! and the product's own samplers decide what it reports of them.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tcpslice_common::abi::{Borrowing, PolicyKey, SourceRecord};
use tcpslice_common::host::backlog::Activity;
use tcpslice_common::host::messages::Declared;
use tcpslice_common::marker::Meter;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::sender;
use tcpslice_common::slice::terms::Terms;
use tcpslice_common::units::Nanos;
use tcpslice_core::agent::sampling::{MeterSampler, SOURCE_PERIOD, SourceSampler};
use tcpslice_core::protocol::{HEARTBEAT, Hello, Report, Update};
use tcpslice_user::api::{Target, convert};
use tcpslice_user::system::{now, sleep_until};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

const FRAME_BYTES: u64 = 1_514;

/// Counts whole frames at a rate.
#[derive(Default)]
struct Sender {
    rate_bps: u64,
    bytes: f64,
    at: Nanos,
}

impl Sender {
    fn frames(&mut self, now: Nanos) -> u64 {
        self.bytes += self.rate_bps as f64 / 8e9 * now.since(self.at).0 as f64;
        self.at = now;
        self.bytes as u64 / FRAME_BYTES
    }
}

/// When each connection was reported, and how long it then waited for a grant.
pub type Waits = Arc<Mutex<Vec<(Nanos, Option<Nanos>)>>>;

type Draw = dyn FnMut(&mut ChaCha8Rng) -> (FlowKey, Terms) + Send;

/// A host's connections.
pub struct Workload {
    pub count: usize,
    pub begins_at: Nanos,
    /// How often, on average, its oldest makes way for a new one.
    pub churn: Nanos,
    pub draw: Box<Draw>,
}

pub struct MockAgent {
    sources: BTreeMap<u64, (SourceRecord, SourceSampler, Sender)>,
    meters: HashMap<PolicyKey, (MeterSampler, Sender)>,
    sample_period: Nanos,
    workload: Option<Workload>,
    dice: ChaCha8Rng,
    next_id: u64,
    /// By source id: its place in `waits`.
    waiting: HashMap<u64, usize>,
    waits: Waits,
    report: Report,
}

impl MockAgent {
    pub fn new(workload: Option<Workload>, seed: u64, waits: Waits) -> Self {
        Self {
            sources: BTreeMap::new(),
            meters: HashMap::new(),
            sample_period: SOURCE_PERIOD,
            workload,
            dice: ChaCha8Rng::seed_from_u64(seed),
            next_id: 0,
            waiting: HashMap::new(),
            waits,
            report: Report::default(),
        }
    }

    fn chance(&mut self) -> f64 {
        (f64::from(self.dice.next_u32()) + 0.5) / f64::from(u32::MAX)
    }

    /// Returns when it is to do so again.
    fn churn(&mut self) -> Option<Nanos> {
        self.report.closed.extend(self.sources.pop_first().map(|(id, _)| id));
        let (pause, workload) = (-self.chance().ln(), self.workload.as_mut()?);
        while self.sources.len() < workload.count {
            let ((flow, terms), id) = ((workload.draw)(&mut self.dice), self.next_id);
            let flow = FlowKey { source_port: 10_000 + id as u16, ..flow };
            let mut record = SourceRecord { flow, ..SourceRecord::default() };
            sender::Sender::open(&mut record, &terms, true, Some(&Declared::NONE));
            (record.backlog.waiting_bytes, record.progress.activity) = (1 << 20, Activity::Busy);
            let mut sampler = SourceSampler::new(&record, now());
            self.report.sources.extend(sampler.look(id, &record, now()));
            self.sources.insert(id, (record, sampler, Sender { at: now(), ..Sender::default() }));
            let mut waits = self.waits.lock().expect("no agent has failed");
            self.waiting.insert(id, waits.len());
            waits.push((now(), None));
            self.next_id += 1;
        }
        Some(now() + Nanos((workload.churn.0 as f64 * pause) as u64))
    }

    fn apply(&mut self, update: Update) {
        self.report.applied = update.sequence;
        if let Some(period) = update.meter_period.filter(|_| self.workload.is_none()) {
            self.sample_period = period;
        }
        let now = now();
        for (key, policy) in update.policies {
            let Some(policy) = policy.filter(|policy| policy.role.polices()) else {
                self.meters.remove(&key);
                continue;
            };
            let fresh = || (MeterSampler::new(&Meter::default(), now), Sender::default());
            let (_, sender) = self.meters.entry(key).or_insert_with(fresh);
            sender.frames(now);
            sender.rate_bps = policy.bucket.rate_bps;
        }
        for (id, grant) in update.grants {
            let Some((record, _, sender)) = self.sources.get_mut(&id) else { continue };
            sender.frames(now);
            if grant.mode.holds_a_rate()
                && let Some(index) = self.waiting.remove(&id)
            {
                let (since, waited) = &mut self.waits.lock().expect("no agent has failed")[index];
                *waited = Some(now.since(*since));
            }
            record.law.grant = grant;
            record.borrowing =
                if grant.mode.borrows() { Borrowing::FREELY } else { Borrowing::NOT_NOW };
            sender.rate_bps = grant.rate_bps;
        }
    }

    fn sample(&mut self) {
        let now = now();
        for (id, (record, sampler, sender)) in &mut self.sources {
            record.sent_bytes = sender.frames(now) * FRAME_BYTES;
            self.report.sources.extend(sampler.look(*id, record, now));
        }
        for (key, (sampler, sender)) in &mut self.meters {
            let segments = sender.frames(now);
            let meter = Meter { segments, bytes: segments * FRAME_BYTES, ..Meter::default() };
            self.report.meters.extend(sampler.look(key.flow, &meter, now));
        }
    }

    /// Ends when the controller does, or cuts it off.
    pub async fn run(mut self, node: String, controller: Target) -> Option<()> {
        let (reports, outgoing) = mpsc::channel(4_096);
        reports.send(convert::hello(&node, Hello::default(), Default::default())).await.ok()?;
        let mut client = controller.connect().await.ok()?;
        let mut updates = client.attach(ReceiverStream::new(outgoing)).await.ok()?.into_inner();
        // Real agents do not start in step.
        let mut sample_at = now() + Nanos((HEARTBEAT.0 as f64 * self.chance()) as u64);
        let (mut churn_at, mut reported_at) =
            (self.workload.as_ref().map(|it| it.begins_at), now());
        loop {
            let quiet = Report { applied: self.report.applied, ..Report::default() };
            tokio::select! {
                update = updates.message() => self.apply(update.ok()??.try_into().ok()?),
                () = sleep_until(churn_at.unwrap_or_default()), if churn_at.is_some() => churn_at = self.churn(),
                () = sleep_until(sample_at) => {
                    sample_at = now() + self.sample_period;
                    self.sample();
                }
            }
            if self.report != quiet || now().since(reported_at) >= HEARTBEAT {
                let next = Report { applied: self.report.applied, ..Report::default() };
                reports.send(std::mem::replace(&mut self.report, next).into()).await.ok()?;
                reported_at = now();
            }
        }
    }
}
