//! The law of cake-autorate, written from that project's description of it. It moves the queues of
//! `tcpslice up` as a modem would, so only the law differs.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tcpslice_common::units::Nanos;
use tcpslice_core::network::shaper::PART_OF_LINE;
use tcpslice_core::protocol::ProbeTarget;
use tcpslice_core::units::{Data, Rate, Time};
use tcpslice_tests::office::{FAR_END, Office};
use tcpslice_tests::pause;
use tcpslice_user::agent::Pings;
use tcpslice_user::api::proto::CapacityRequest;
use tcpslice_user::api::{Address, Target};
use tcpslice_user::netlink::Netlink;
use tcpslice_user::system::{now, runtime};

const PING_PERIOD: Time = Time(0.05);
/// So many of the latest so many samples over the threshold are bufferbloat.
const DELAYED: usize = 3;
const WINDOW: usize = 6;
/// A cut keeps the first of these at the threshold, and the second from twice the threshold on.
const KEPT: [f64; 2] = [0.99, 0.75];
const BETWEEN_CUTS: Nanos = Nanos::from_millis(300);
const LOAD_PERIOD: Nanos = Nanos::from_millis(200);
const HIGH_LOAD: f64 = 0.75;
const RAISE: f64 = 1.04;
/// Towards the base rate, in each second without high load.
const DRIFT: f64 = 0.01;

/// One direction. It starts at its base rate.
pub struct Autorate {
    threshold: Time,
    range: [Rate; 2],
    base: Rate,
    rate: Rate,
    least_delay: Time,
    waits: VecDeque<Time>,
    cut_at: Nanos,
    /// When the load was last read, and what had been carried by then.
    counted: (Nanos, Data),
}

impl Autorate {
    pub fn new(threshold: Time, range: [Rate; 2], base: Rate) -> Self {
        let (waits, counted) = (VecDeque::new(), (now(), Data::ZERO));
        Self {
            threshold,
            range,
            base,
            rate: base,
            least_delay: Time::INFINITE,
            waits,
            cut_at: Nanos(0),
            counted,
        }
    }

    /// `delay` is one way, by two clocks.
    fn hear(&mut self, delay: Time) {
        self.least_delay = self.least_delay.min(delay);
        self.waits.push_front(delay - self.least_delay);
        self.waits.truncate(WINDOW);
    }

    fn steer(&mut self, carried: Data) -> Rate {
        let is_bloated = self.waits.iter().filter(|it| **it > self.threshold).count() >= DELAYED;
        let (since, before) = self.counted;
        let has_rested = now().since(self.cut_at) >= BETWEEN_CUTS;
        if is_bloated && has_rested {
            let mean = self.waits.iter().copied().sum::<Time>() * (WINDOW as f64).recip();
            let excess = (mean / self.threshold - 1.0).clamp(0.0, 1.0);
            (self.rate, self.cut_at) =
                (self.rate * (KEPT[0] + (KEPT[1] - KEPT[0]) * excess), now());
        } else if now().since(since) >= LOAD_PERIOD {
            let span = Time::from(now().since(since));
            self.counted = (now(), carried);
            if (carried - before) / span <= self.rate * HIGH_LOAD {
                self.rate = self.rate * (1.0 + DRIFT.copysign((self.base - self.rate).0) * span.0);
            } else if !is_bloated && has_rested {
                self.rate = self.rate * RAISE;
            }
        }
        self.rate = self.rate.max(self.range[0]).min(self.range[1]);
        self.rate
    }
}

/// `laws` are for the way out and the way in. They get one-way delays, as with its `tsping`.
pub fn drive(office: &Office, mut laws: [Autorate; 2], is_over: &AtomicBool) {
    let runtime = runtime().expect("there are threads");
    let controller = Target::new(Address::Unix(office.lab.socket()), None).expect("it is a path");
    let mut ends = [("core", "to-gw"), ("gw", "wan0")].map(|(node, interface)| {
        (office.lab.place(node).enter(Netlink::open).expect("it has netlink"), interface)
    });
    let (target, mut pings) =
        (ProbeTarget { address: FAR_END.parse().ok(), interface: None }, Pings::default());
    office.lab.place("gw").enter(|| {
        while !is_over.load(Relaxed) {
            // Every other turn only reads, so that a reply is heard as soon as by tcpslice.
            for sends in [true, false] {
                for reply in pings.probe_line(&target, sends) {
                    let Some(time) = reply.target_time else { continue };
                    let out = Time::from(time) - Time::from(reply.sent_at);
                    laws[0].hear(out);
                    laws[1].hear(Time::from(reply.round_trip) - out);
                }
                let [rate_bps, back_rate_bps] = [0, 1].map(|way| {
                    let (netlink, interface) = &mut ends[way];
                    let carried =
                        Data::from_bytes(netlink.received_bytes(interface).expect("it is there"));
                    Some((laws[way].steer(carried) * PART_OF_LINE.recip()).bps().0)
                });
                let request = CapacityRequest { rate_bps, back_rate_bps, ..Default::default() };
                runtime.block_on(controller.tell_capacity(request)).expect("the line has a range");
                pause(PING_PERIOD.0 / 2.0);
            }
        }
    });
}
