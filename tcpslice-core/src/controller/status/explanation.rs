//! Each [`Reason`] in words.

use tcpslice_common::host::progress::Limit;
use tcpslice_common::units::Nanos;

use super::measured::own_limit;
use crate::controller::flows::flow::{Flow, name_of};
use crate::controller::flows::reason::{Lateness, Reason};
use crate::controller::flows::state::FlowState;
use crate::controller::view::View;
use crate::units::Time;

impl View<'_> {
    pub(crate) fn explain(&self, flow: &Flow, reason: &Reason) -> String {
        let best_effort = |cause: &str| format!("{cause}; it runs as best effort");
        match reason {
            Reason::Opened => "the agents on its path are being asked which links it takes".into(),
            Reason::AwaitsPlan => "its path is known, and it waits for a plan".into(),
            Reason::FitsPool => "it sends little enough to share its slice's pool".into(),
            Reason::PooledInstead(why) => {
                format!(
                    "it stays in its slice's pool, as there is no room for a grant of its own: \
                     {why}"
                )
            }
            Reason::Planned => "a plan has room for it".into(),
            Reason::FastAdmission => "it fits into the headroom of the plan in force".into(),
            Reason::FoundInstalled => "an earlier controller has admitted it".into(),
            Reason::ModelChanged => {
                "the network has changed, and it is being admitted again".into()
            }
            Reason::LevelChanged => {
                "its slice is moving to another priority level, and has no promise until the move \
                 is done"
                    .into()
            }
            Reason::BoundExceeded => {
                "a new calculation puts its delay bound, or a neighbouring flow's, above the \
                 promise, so it is being admitted again"
                    .into()
            }
            Reason::Refused(words) | Reason::NodeFault(words) | Reason::ProbedLate(words) => {
                words.clone()
            }
            Reason::AgentWasAway => {
                best_effort("an agent on its path was out of reach when it asked for a grant")
            }
            Reason::NoSlice if flow.path.links.is_empty() => best_effort(&self.why_no_path(flow)),
            Reason::NoSlice => best_effort("it matches no slice of the current file"),
            Reason::NoFeedback(fault) if flow.lacks_ecn(*fault) => best_effort(&format!(
                "the handshake did not agree on ECN ({})",
                self.why_no_echo(flow)
            )),
            Reason::NoFeedback(_) => best_effort(&self.why_no_marks(flow)),
            Reason::AgentSilent(node) => {
                let meanwhile = match flow.state {
                    FlowState::Pooled => "stays in its slice's pool",
                    FlowState::Unserved => "runs as best effort",
                    _ => "keeps its last safe rate",
                };
                format!(
                    "the agent of {} does not answer; it {meanwhile}",
                    self.model.network.nodes[*node].name
                )
            }
            Reason::OverBurst => {
                "its super-packets (GSO or GRO) are larger than its burst, and are demoted; raise \
                 the slice's `burst`, or turn GRO off where they enter the router"
                    .into()
            }
            Reason::ShortSegments(mss) => format!(
                "its segments carry so little that a message of the declared size would overflow \
                 the pool; set messages.mss = \"{}B\"",
                mss.bytes()
            ),
            Reason::OverRate => {
                format!(
                    "it exceeds its rate or burst, so {:.0}% of its packets are demoted; if its \
                     host is busy, raise the slice's `burst`",
                    flow.meter.demoted * 100.0
                )
            }
            Reason::ExcessMarks => {
                "more ECN marks come back than its price explains, so it slows down; run an agent \
                 on the receiver, or find the other queue that marks its packets"
                    .into()
            }
            Reason::Late(lateness) => self.why_late(flow, *lateness),
            Reason::NotInForce => {
                "the network file is not yet in force on every link that affects its delay".into()
            }
            Reason::Undeclared => {
                "its slice declares `messages` only for the other end, so it has no promise; \
                 declare them for this end too"
                    .into()
            }
            Reason::Unlimited => {
                "it crosses no rated link and has no max_rate, so nothing holds it back".into()
            }
            Reason::Watched => {
                "it is served first and measured to be in time, but no agent controls one queue \
                 on its path"
                    .into()
            }
            Reason::Unwatched => {
                "it is served first, but no agent controls or measures one queue on its path".into()
            }
            Reason::Borrows if self.model.network.varies_along(&flow.path) => {
                "its transfer takes what the line carries above its floor".into()
            }
            Reason::Borrows => {
                "its transfer is faster without a grant, or has yet to take one".into()
            }
        }
    }

    fn why_late(&self, flow: &Flow, lateness: Lateness) -> String {
        let slice = flow.slice.map(|slice| &self.model.network.slices[slice]);
        let (promised, min_rate) = slice.map(|it| (it.delay, it.min_rate)).unwrap_or_default();
        let (watch, sent) =
            (flow.watch.unwrap_or_default(), flow.source.map_or(0.0, |it| it.measured.mbit()));
        let figures = format!(
            "a round trip of {:.1} ms puts its delay at about {:.1} ms, where {promised} is promised",
            Time::from(Nanos(watch.evidence.round_trip_ns)).millis(),
            flow.one_way(watch.evidence).millis()
        );
        match lateness {
            Lateness::BacksOff => format!(
                "{figures}; it holds back to {sent:.1} Mbit/s to keep the delay, so a hop is likely \
                 slower than the file says"
            ),
            Lateness::LongPath => format!(
                "{figures}; no round trip has been short enough, so the path likely has more \
                 latency than the file says, or a queue that never empties"
            ),
            Lateness::Queued => format!(
                "{figures}; its packets likely wait behind other traffic, at a hop that is \
                 missing from the file, or slower than the file says"
            ),
            Lateness::HeldByLoss => format!(
                "packet loss holds it to {sent:.1} of its {:.1} Mbit/s; a hop likely drops packets, \
                 or is slower than the file says",
                self.ledger.entries(flow.id).rate().mbit()
            ),
            Lateness::LostMessage => format!(
                "it has lost packets in the last few seconds, and a packet that is sent again \
                 takes longer than the promised {promised}; a hop likely drops packets, so look \
                 for drops with `tc -s qdisc` and `ip -s link` along its path"
            ),
            Lateness::UnderMinRate => {
                let cause = match watch.limit {
                    // Its own links have that rate reserved for it.
                    Limit::Queue => "a queue, likely at a hop that is slower than the file says",
                    limit => own_limit(limit).unwrap_or("a host that stalls, or an outage"),
                };
                format!("it delivers less than its min_rate of {min_rate}, because of {cause}")
            }
        }
    }

    fn why_no_path(&self, flow: &Flow) -> String {
        let router = flow.peer.filter(|&peer| !self.model.network.nodes[peer].is_host);
        match router.map(|it| (&self.model.network.nodes[it].name, &self.agents.all()[it])) {
            Some((name, agent)) if !agent.is_current() => format!(
                "its peer has the address of the router {name}, which hides the real peer behind \
                 NAT; run an agent on {name}"
            ),
            Some((name, _)) => format!(
                "its peer has the address of the router {name}, whose NAT forwards the connection \
                 to no host of the file"
            ),
            None => "the file has no path to its peer; add the peer to [addresses], or if it is \
                 behind NAT, add that router's outside address and run an agent there"
                .to_owned(),
        }
    }

    fn why_no_echo(&self, flow: &Flow) -> String {
        if let Some(seen) = flow.unmatched_at_peer(self.model) {
            let seen = name_of(Some(&seen));
            format!(
                "through NAT its peer sees it as {seen}, which the slice's `match` must allow too"
            )
        } else if let Some(router) = flow.router_that_needs_ecn(&self.model.network, self.agents) {
            let name = &self.model.network.nodes[router].name;
            format!("the agent on {name} is too old to serve connections without ECN; upgrade it")
        } else if flow.peer.is_some_and(|peer| self.agents.all()[peer].is_outdated) {
            "the receiver's agent is from an older release, which cannot agree on ECN under SYN \
             cookies; upgrade it"
                .to_owned()
        } else {
            "run an agent on the receiver, or list the receiver under `unmanaged`".to_owned()
        }
    }

    fn why_no_marks(&self, flow: &Flow) -> String {
        let network = &self.model.network;
        // Only a NAT before the last rated hop can hide it from a marker.
        let senders = flow.path.links.iter().map(|&link| &network.links[link]);
        let before = senders.clone().rposition(|link| link.is_rated()).map_or(0, |last| last + 1);
        let unasked = senders.take(before).find(|link| !self.agents.all()[link.from].is_current());
        match (flow.bleached_before, self.problem_on_path(flow), unasked) {
            (Some(node), ..) => format!("ECN bits are cleared before {}", network.nodes[node].name),
            (None, Some(problem), _) => format!("no ECN marks come back ({problem})"),
            (None, None, Some(link)) => format!(
                "no ECN marks come back; if {} does NAT, run an agent there, and else look for a \
                 hop that clears ECN, or a link that is missing from the file",
                network.nodes[link.from].name
            ),
            (None, None, None) => {
                "no ECN marks come back; look for a hop that clears ECN, or for a link or a NAT \
                 that is missing from the file"
                    .to_owned()
            }
        }
    }
}
