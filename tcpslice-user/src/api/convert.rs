//! Between the controller's messages and their wire form. Whatever comes in is checked or clamped
//! here, so that no later arithmetic can overflow.

use std::net::IpAddr;

use anyhow::{Context, Error, Result};
use tcpslice_common::abi::{Carries, PolicyKey};
use tcpslice_common::host::progress::Limit;
use tcpslice_common::host::source::{Fault, Grant, GrantMode, Tolerance};
use tcpslice_common::host::watch::{Reading, Verdict};
use tcpslice_common::marker::crossing::{PortId, Stray, Unpaced};
use tcpslice_common::marker::{Allowance, Marking, Policy, Role, TokenBucket};
use tcpslice_common::packet::flow::{Address, FlowKey, address_of};
use tcpslice_common::slice::terms::Terms;
use tcpslice_common::units::{BILLION, Bps, Nanos, Share};
use tcpslice_core::network::PriorityLevel;
use tcpslice_core::protocol::{
    Capacity, Health, Hello, Levels, MeterReport, Observed, PoolReport, ProbeTarget, Problem,
    Report, Reserved, Sighting, SourceReport, ToldRate, Update, WatchReport,
};
use tcpslice_core::units::{Data, Rate};

use super::convert_setup::{setup_in, setup_out};
use super::proto::{self, agent_message::Body};

/// Each in the order of its numbers on the wire, which are also its numbers in the maps.
const MODES: [GrantMode; 5] = [
    GrantMode::Starting,
    GrantMode::Told,
    GrantMode::Marks,
    GrantMode::Unmarked,
    GrantMode::BestEffort,
];

const FAULTS: [Fault; 4] = [Fault::None, Fault::NoEcn, Fault::NoMarks, Fault::ExcessMarks];
const VERDICTS: [Verdict; 4] = [Verdict::Kept, Verdict::Far, Verdict::Late, Verdict::HeldBack];
const LIMITS: [Limit; 6] =
    [Limit::Application, Limit::Receiver, Limit::Window, Limit::Loss, Limit::Queue, Limit::Rate];
const ROLES: [Role; 4] = [Role::BestEffort, Role::Police, Role::Follow, Role::Acks];

/// A peer of format 1 refuses a number that it does not know. So each variant that borrows goes as
/// the nearest one that does not, with a flag.
const BORROWING_MODES: [(GrantMode, GrantMode); 2] =
    [(GrantMode::Starting, GrantMode::Pooled), (GrantMode::Told, GrantMode::Borrowing)];
const LENDING_ROLES: [(Role, Role); 2] =
    [(Role::Police, Role::PoliceAndLend), (Role::Follow, Role::FollowAndLend)];

const MOST_PROBLEMS: usize = 64;
const MOST_PROBLEM_CHARACTERS: usize = 400;
pub(super) const LONGEST_TIME: Nanos = Nanos::from_millis(86_400_000);
const LEAST_METER_PERIOD: Nanos = Nanos::from_millis(1);

fn variant<T: Copy>(variants: &[T], number: i32) -> Result<T> {
    usize::try_from(number)
        .ok()
        .and_then(|index| variants.get(index))
        .copied()
        .context("a message has an unknown enum value")
}

fn without_flag<T: Copy + PartialEq>(pairs: &[(T, T)], value: T) -> T {
    pairs.iter().find(|(_, flagged)| *flagged == value).map_or(value, |(plain, _)| *plain)
}

fn with_flag<T: Copy + PartialEq>(pairs: &[(T, T)], value: T, flag: bool) -> T {
    pairs.iter().find(|(plain, _)| flag && *plain == value).map_or(value, |(_, flagged)| *flagged)
}

pub(super) fn rate(bps: u64) -> Rate {
    Bps(bps).min(Bps::MAX).into()
}

fn share(ppb: u32) -> u32 {
    ppb.min(BILLION as u32)
}

pub(super) fn narrow(bytes: u32) -> u16 {
    bytes.try_into().unwrap_or(u16::MAX)
}

pub(super) fn address(bytes: &[u8]) -> Result<Address> {
    bytes.try_into().context("a message has an address that is not 16 bytes long")
}

pub(super) fn all<A, B>(items: Vec<A>, convert: impl FnMut(A) -> Result<B>) -> Result<Vec<B>> {
    items.into_iter().map(convert).collect()
}

fn flow_out(flow: FlowKey) -> Option<proto::FlowKey> {
    Some(proto::FlowKey {
        source: flow.source.into(),
        destination: flow.destination.into(),
        source_port: flow.source_port.into(),
        destination_port: flow.destination_port.into(),
    })
}

fn flow_in(flow: Option<proto::FlowKey>) -> Result<FlowKey> {
    let flow = flow.unwrap_or_default();
    Ok(FlowKey {
        source: address(&flow.source)?,
        destination: address(&flow.destination)?,
        source_port: flow.source_port.try_into()?,
        destination_port: flow.destination_port.try_into()?,
    })
}

pub(super) fn terms_out(
    Terms { min_rate_bps, max_rate_bps, burst_bytes, slice_id }: Terms,
) -> Option<proto::Terms> {
    Some(proto::Terms { min_rate_bps, max_rate_bps, burst_bytes, slice_id })
}

pub(super) fn terms_in(terms: Option<proto::Terms>) -> Terms {
    let proto::Terms { min_rate_bps, max_rate_bps, burst_bytes, slice_id } =
        terms.unwrap_or_default();
    Terms {
        min_rate_bps: min_rate_bps.min(Bps::MAX.0),
        max_rate_bps: max_rate_bps.min(Bps::MAX.0),
        burst_bytes,
        slice_id,
    }
}

pub(super) fn bucket_out(bucket: TokenBucket) -> Option<proto::Bucket> {
    Some(proto::Bucket { rate_bps: bucket.rate_bps, depth_bytes: bucket.depth_bytes as u32 })
}

pub(super) fn bucket_in(bucket: Option<proto::Bucket>) -> TokenBucket {
    bucket.map_or_else(TokenBucket::default, |bucket| {
        TokenBucket::new(Bps(bucket.rate_bps), bucket.depth_bytes)
    })
}

fn policy_out((key, policy): (PolicyKey, Option<Policy>)) -> proto::PolicyEntry {
    let policy = policy.map(|policy| proto::Policy {
        bucket: bucket_out(policy.bucket),
        share_ppb: policy.share_ppb,
        slice_id: policy.slice_id,
        role: without_flag(&LENDING_ROLES, policy.role) as i32,
        lends: policy.role.lends(),
        marks_at_random: policy.marking == Marking::Random,
        tunnel_bytes: policy.tunnel_bytes.into(),
        port: policy.port.0.into(),
        is_last: policy.is_last,
        is_unmarked: policy.is_unmarked,
    });
    proto::PolicyEntry {
        flow: flow_out(key.flow),
        carries_acks: key.carries == Carries::Acks,
        policy,
    }
}

fn policy_in(entry: proto::PolicyEntry) -> Result<(PolicyKey, Option<Policy>)> {
    let key = PolicyKey {
        flow: flow_in(entry.flow)?,
        carries: if entry.carries_acks { Carries::Acks } else { Carries::Data },
    };
    let Some(policy) = entry.policy else { return Ok((key, None)) };
    let policy = Policy {
        bucket: bucket_in(policy.bucket),
        share_ppb: share(policy.share_ppb),
        slice_id: policy.slice_id,
        role: with_flag(&LENDING_ROLES, variant(&ROLES, policy.role)?, policy.lends),
        marking: if policy.marks_at_random { Marking::Random } else { Marking::Diffused },
        tunnel_bytes: narrow(policy.tunnel_bytes),
        port: PortId(narrow(policy.port)),
        is_last: policy.is_last,
        is_unmarked: policy.is_unmarked,
    };
    Ok((key, Some(policy)))
}

fn source_out(source: SourceReport) -> proto::Source {
    proto::Source {
        id: source.id,
        flow: flow_out(source.flow),
        outside: source.outside.and_then(flow_out),
        named_slice_id: source.named_slice_id,
        dscp: source.dscp.into(),
        is_server: source.is_server,
        fault: source.fault as i32,
        mode: without_flag(&BORROWING_MODES, source.mode) as i32,
        borrows: source.mode.borrows(),
        granted_bps: source.granted.bps().0,
        measured_bps: source.measured.bps().0,
        demand_bps: source.demand.is_finite().then(|| source.demand.bps().0),
        share_ppb: source.share.0,
    }
}

fn source_in(source: proto::Source) -> Result<SourceReport> {
    Ok(SourceReport {
        id: source.id,
        flow: flow_in(source.flow)?,
        outside: source.outside.map(|it| flow_in(Some(it))).transpose()?,
        named_slice_id: source.named_slice_id,
        dscp: source.dscp.try_into()?,
        is_server: source.is_server,
        fault: variant(&FAULTS, source.fault)?,
        mode: with_flag(&BORROWING_MODES, variant(&MODES, source.mode)?, source.borrows),
        granted: rate(source.granted_bps),
        measured: rate(source.measured_bps),
        demand: source.demand_bps.map_or(Rate::INFINITE, rate),
        share: Share(share(source.share_ppb)),
    })
}

fn reading_out(Reading { round_trip_ns, delay_ns }: Reading) -> proto::Reading {
    proto::Reading { round_trip_ns, delay_ns }
}

fn reading_in(reading: proto::Reading) -> Reading {
    Reading {
        round_trip_ns: reading.round_trip_ns.min(LONGEST_TIME.0),
        delay_ns: reading.delay_ns.min(LONGEST_TIME.0),
    }
}

fn target_out(ProbeTarget { address, interface }: ProbeTarget) -> proto::ProbeTarget {
    proto::ProbeTarget { address: probed_out(address), interface }
}

fn target_in(target: proto::ProbeTarget) -> Result<ProbeTarget> {
    Ok(ProbeTarget { address: probed_in(target.address)?, interface: target.interface })
}

pub(super) fn probed_in(bytes: Option<Vec<u8>>) -> Result<Option<IpAddr>> {
    let found = bytes.map(|bytes| address(&bytes)).transpose()?;
    Ok(found.map(|it| IpAddr::from(it).to_canonical()))
}

pub(super) fn probed_out(address: Option<IpAddr>) -> Option<Vec<u8>> {
    address.map(|it| address_of(it).into())
}

fn watch_out(watch: WatchReport) -> proto::Watch {
    let [mss_bytes, header_bytes] = watch.segment.unwrap_or_default().map(Data::bytes);
    proto::Watch {
        mss_bytes,
        header_bytes,
        loses_messages: watch.loses_messages,
        source: watch.id,
        largest_write_bytes: watch.largest_write.bytes(),
        reading: watch.reading.map(reading_out),
        verdict: watch.verdict as i32,
        evidence: Some(reading_out(watch.evidence)),
        is_paced: watch.is_paced,
        is_held_by_loss: watch.is_held_by_loss,
        is_under_min_rate: watch.is_under_min_rate,
        is_idle: watch.is_idle,
        largest_frame_bytes: watch.largest_frame.map(Data::bytes),
        limit: watch.limit as i32,
    }
}

fn watch_in(watch: proto::Watch) -> Result<WatchReport> {
    Ok(WatchReport {
        id: watch.source,
        largest_write: Data::from_bytes(watch.largest_write_bytes),
        segment: (watch.mss_bytes > 0)
            .then(|| [watch.mss_bytes, watch.header_bytes].map(Data::from_bytes)),
        loses_messages: watch.loses_messages,
        reading: watch.reading.map(reading_in),
        verdict: variant(&VERDICTS, watch.verdict)?,
        evidence: reading_in(watch.evidence.unwrap_or_default()),
        is_paced: watch.is_paced,
        is_held_by_loss: watch.is_held_by_loss,
        is_under_min_rate: watch.is_under_min_rate,
        is_idle: watch.is_idle,
        largest_frame: watch.largest_frame_bytes.map(|bytes| Data::from_bytes(narrow(bytes))),
        // It only explains, so one that a later agent adds is no reason to drop that agent.
        limit: variant(&LIMITS, watch.limit).unwrap_or_default(),
    })
}

pub fn hello(node: &str, hello: Hello, obeyed: proto::Term) -> proto::AgentMessage {
    let hello = proto::Hello {
        node: node.to_owned(),
        lends: true,
        watches: true,
        serves_not_ect: true,
        term: Some(obeyed),
        sources: hello.sources.into_iter().map(source_out).collect(),
        policies: hello
            .policies
            .into_iter()
            .map(|(key, policy)| policy_out((key, Some(policy))))
            .collect(),
    };
    proto::AgentMessage { body: Some(Body::Hello(hello)) }
}

impl TryFrom<proto::Hello> for Hello {
    type Error = Error;

    fn try_from(hello: proto::Hello) -> Result<Self> {
        let policies = all(hello.policies, policy_in)?
            .into_iter()
            .filter_map(|(key, policy)| Some((key, policy?)));
        Ok(Self { sources: all(hello.sources, source_in)?, policies: policies.collect() })
    }
}

impl From<Report> for proto::AgentMessage {
    fn from(report: Report) -> Self {
        let meter =
            |MeterReport { flow, rate, demoted, not_ect, oversize, is_silent }| proto::Meter {
                is_silent,
                flow: flow_out(flow),
                rate_bps: rate.bps().0,
                demoted,
                not_ect,
                oversize,
            };
        let problem =
            |Problem { link, text }| proto::Problem { link: link.map(|link| link as u32), text };
        let health = |Health { problems, overflows, skipped }| proto::Health {
            problems: problems.into_iter().map(problem).collect(),
            overflows,
            skipped,
        };
        let pool = |pool: PoolReport| proto::PoolUse {
            link: pool.link as u32,
            slice_id: pool.slice_id,
            pooled_bps: pool.pooled.bps().0,
            excess_bps: pool.excess.bps().0,
            pooled_bytes: pool.pooled_bytes,
            excess_bytes: pool.excess_bytes,
            wanted_bps: pool.wanted.bps().0,
            sent_bps: pool.sent.bps().0,
            dropped_bytes: pool.dropped_bytes,
        };
        let sighting = |Sighting { arrives, leaves, tunnel_bytes, crossed }| proto::Sighting {
            port: crossed.map(|(port, _)| port.0.into()),
            age_ns: crossed.map_or(0, |(_, age)| age.0),
            arrives: flow_out(arrives),
            leaves: flow_out(leaves),
            tunnel_bytes: tunnel_bytes.into(),
        };
        let stray = |Stray { flow, slice_id, port, is_tunnelled, unpaced }| proto::Stray {
            is_tunnelled: is_tunnelled != 0,
            is_unpaced: unpaced != Unpaced::No,
            is_udp: unpaced == Unpaced::Udp,
            flow: flow_out(flow),
            slice_id,
            port: port.0.into(),
        };
        let probe = |(target, reading): (_, Option<Reading>)| proto::Probe {
            target: Some(target_out(target)),
            reading: reading.map(reading_out),
        };
        let bursts = |((link, slice_id), it): ((usize, u32), Observed)| proto::Bursts {
            link: link as u32,
            slice_id,
            busiest_bps: it.busiest.bps().0,
            rate_bps: it.rate.bps().0,
            burst_bytes: it.burst.bytes(),
            message_bytes: it.message.bytes(),
        };
        let capacity = |(link, it): (usize, Capacity)| proto::Capacity {
            link: link as u32,
            estimate_bps: it.estimate.bps().0,
            under_floor_bps: it.under_floor.map(|rate| rate.bps().0),
            is_followed: it.is_followed,
        };
        let report = proto::Report {
            capacities: report.capacities.into_iter().map(capacity).collect(),
            bursts: report.bursts.into_iter().map(bursts).collect(),
            probes: report.probes.into_iter().map(probe).collect(),
            strays: report.strays.into_iter().map(stray).collect(),
            sightings: report.sightings.into_iter().map(sighting).collect(),
            pools: report.pools.into_iter().map(pool).collect(),
            applied: report.applied,
            sources: report.sources.into_iter().map(source_out).collect(),
            closed: report.closed,
            meters: report.meters.into_iter().map(meter).collect(),
            health: report.health.map(health),
            watches: report.watches.into_iter().map(watch_out).collect(),
        };
        Self { body: Some(Body::Report(report)) }
    }
}

impl TryFrom<proto::Report> for Report {
    type Error = Error;

    fn try_from(report: proto::Report) -> Result<Self> {
        let meter = |proto::Meter { flow, rate_bps, demoted, not_ect, oversize, is_silent }| {
            Ok(MeterReport {
                is_silent,
                flow: flow_in(flow)?,
                rate: rate(rate_bps),
                demoted,
                not_ect,
                oversize,
            })
        };
        let problem = |proto::Problem { link, text }| Problem {
            link: link.map(|link| link as usize),
            text: text.chars().take(MOST_PROBLEM_CHARACTERS).collect(),
        };
        let health = |proto::Health { problems, overflows, skipped }| Health {
            problems: problems.into_iter().take(MOST_PROBLEMS).map(problem).collect(),
            overflows,
            skipped,
        };
        let pool = |pool: proto::PoolUse| PoolReport {
            link: pool.link as usize,
            slice_id: pool.slice_id,
            pooled: rate(pool.pooled_bps),
            excess: rate(pool.excess_bps),
            pooled_bytes: pool.pooled_bytes,
            excess_bytes: pool.excess_bytes,
            wanted: rate(pool.wanted_bps),
            sent: rate(pool.sent_bps),
            dropped_bytes: pool.dropped_bytes,
        };
        let sighting = |proto::Sighting { arrives, leaves, tunnel_bytes, port, age_ns }| {
            let (arrives, leaves) = (flow_in(arrives)?, flow_in(leaves)?);
            let crossed = port.map(|port| (PortId(narrow(port)), Nanos(age_ns)));
            Ok(Sighting { arrives, leaves, tunnel_bytes: narrow(tunnel_bytes), crossed })
        };
        let stray = |proto::Stray { flow, slice_id, port, is_tunnelled, is_unpaced, is_udp }| {
            Ok(Stray {
                flow: flow_in(flow)?,
                slice_id,
                port: PortId(narrow(port)),
                is_tunnelled: is_tunnelled.into(),
                unpaced: match (is_unpaced, is_udp) {
                    (false, _) => Unpaced::No,
                    (true, false) => Unpaced::Tcp,
                    (true, true) => Unpaced::Udp,
                },
            })
        };
        let probe = |proto::Probe { target, reading }| {
            Ok((target_in(target.unwrap_or_default())?, reading.map(reading_in)))
        };
        let bursts = |it: proto::Bursts| {
            let [burst, message] = [it.burst_bytes, it.message_bytes].map(Data::from_bytes);
            (
                (it.link as usize, it.slice_id),
                Observed { busiest: rate(it.busiest_bps), rate: rate(it.rate_bps), burst, message },
            )
        };
        let capacity = |proto::Capacity { link, estimate_bps, under_floor_bps, is_followed }| {
            let (estimate, under_floor) = (rate(estimate_bps), under_floor_bps.map(rate));
            (link as usize, Capacity { estimate, under_floor, is_followed })
        };
        Ok(Self {
            capacities: report.capacities.into_iter().map(capacity).collect(),
            bursts: report.bursts.into_iter().map(bursts).collect(),
            probes: all(report.probes, probe)?,
            strays: all(report.strays, stray)?,
            sightings: all(report.sightings, sighting)?,
            applied: report.applied,
            pools: report.pools.into_iter().map(pool).collect(),
            sources: all(report.sources, source_in)?,
            closed: report.closed,
            meters: all(report.meters, meter)?,
            health: report.health.map(health),
            watches: all(report.watches, watch_in)?,
        })
    }
}

impl From<Update> for proto::Update {
    fn from(update: Update) -> Self {
        let allowance = |(link, allowance): (usize, Allowance)| proto::Allowance {
            link: link as u32,
            guaranteed: bucket_out(allowance.guaranteed),
            signalling: bucket_out(allowance.signalling),
        };
        let grant = |(
            source,
            Grant { terms, rate_bps, share_ppb, memory_marks, mode, tolerance, tunnel_bytes },
        )| {
            proto::Grant {
                tunnel_bytes: tunnel_bytes.into(),
                tolerance_bytes: tolerance.bytes(),
                source,
                terms: terms_out(terms),
                rate_bps,
                share_ppb,
                memory_marks,
                mode: without_flag(&BORROWING_MODES, mode) as i32,
                borrows: mode.borrows(),
            }
        };
        let pool = |(slice_id, bucket)| proto::Pool { slice_id, bucket: bucket_out(bucket) };
        let pools = |(link, reserved): (usize, Reserved)| proto::LinkPools {
            link: link as u32,
            pools: reserved.into_iter().map(pool).collect(),
        };
        let levels = |(link, levels): (usize, Levels)| proto::LinkLevels {
            link: link as u32,
            slices: levels.slices.into_iter().map(|(id, level)| (id, level.number())).collect(),
            allowances: levels.allowances.map(|it| allowance((link, it))).into(),
        };
        let told = |(link, ToldRate { rate, valid_for }): (usize, ToldRate)| proto::ToldRate {
            link: link as u32,
            rate_bps: rate.bps().0,
            valid_for_s: (valid_for.0 / BILLION) as u32,
        };
        Self {
            told_rates: update.told_rates.into_iter().map(told).collect(),
            levels: update.levels.into_iter().map(levels).collect(),
            pools: update.pools.into_iter().map(pools).collect(),
            sequence: update.sequence,
            term: None,
            probes: update.probes.map(|it| proto::ProbeTargets {
                targets: it.into_iter().map(target_out).collect(),
            }),
            setup: update.setup.map(setup_out),
            meter_period_ns: update.meter_period.map(|period| period.0),
            is_complete: update.is_complete,
            policies: update.policies.into_iter().map(policy_out).collect(),
            allowances: update.allowances.into_iter().map(allowance).collect(),
            grants: update.grants.into_iter().map(grant).collect(),
            questions: update.questions.into_iter().filter_map(flow_out).collect(),
        }
    }
}

impl TryFrom<proto::Update> for Update {
    type Error = Error;

    fn try_from(update: proto::Update) -> Result<Self> {
        let allowance = |proto::Allowance { link, guaranteed, signalling }| {
            (
                link as usize,
                Allowance { guaranteed: bucket_in(guaranteed), signalling: bucket_in(signalling) },
            )
        };
        let grant = |proto::Grant {
                         source,
                         terms,
                         rate_bps,
                         share_ppb,
                         memory_marks,
                         mode,
                         borrows,
                         tolerance_bytes,
                         tunnel_bytes,
                     }| {
            let (rate_bps, share_ppb, mode) = (
                rate_bps.min(Bps::MAX.0),
                share(share_ppb),
                with_flag(&BORROWING_MODES, variant(&MODES, mode)?, borrows),
            );
            Ok((
                source,
                Grant {
                    terms: terms_in(terms),
                    rate_bps,
                    share_ppb,
                    memory_marks,
                    mode,
                    tolerance: Tolerance::new(tolerance_bytes),
                    tunnel_bytes: narrow(tunnel_bytes),
                },
            ))
        };
        let pool = |proto::Pool { slice_id, bucket }| (slice_id, bucket_in(bucket));
        let pools = |proto::LinkPools { link, pools }| {
            (link as usize, pools.into_iter().map(pool).collect())
        };
        let level = |(slice_id, number): (u32, u32)| {
            let level = PriorityLevel::ALL.into_iter().find(|level| level.number() == number);
            Ok((slice_id, level.context("the controller sent a level that this agent lacks")?))
        };
        let levels = |proto::LinkLevels { link, slices, allowances }| {
            let mut allowances = allowances.into_iter().map(|it| allowance(it).1);
            let allowances = PriorityLevel::ALL.map(|_| allowances.next().unwrap_or_default());
            let slices = slices.into_iter().map(level).collect::<Result<_>>()?;
            Ok((link as usize, Levels { slices, allowances }))
        };
        let told = |proto::ToldRate { link, rate_bps, valid_for_s }| {
            let valid_for = Nanos(u64::from(valid_for_s) * BILLION);
            (link as usize, ToldRate { rate: rate(rate_bps), valid_for })
        };
        Ok(Self {
            told_rates: update.told_rates.into_iter().map(told).collect(),
            levels: all(update.levels, levels)?,
            probes: update.probes.map(|it| all(it.targets, target_in)).transpose()?,
            sequence: update.sequence,
            pools: update.pools.into_iter().map(pools).collect(),
            setup: update.setup.map(setup_in).transpose()?,
            meter_period: update.meter_period_ns.map(|nanos| Nanos(nanos).max(LEAST_METER_PERIOD)),
            is_complete: update.is_complete,
            policies: all(update.policies, policy_in)?,
            allowances: update.allowances.into_iter().map(allowance).collect(),
            grants: all(update.grants, grant)?,
            questions: all(update.questions, |flow| flow_in(Some(flow)))?,
        })
    }
}
