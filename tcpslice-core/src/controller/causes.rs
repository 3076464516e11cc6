//! Why a connection has no path, or gets no marks.

use tcpslice_common::source::Fault;

use super::connections::{Connection, name_of};
use super::survey::Survey;
use crate::protocol::SourceReport;

impl Survey<'_> {
    pub(super) fn why_no_path(&self, flow: &Connection) -> String {
        let router = flow.peer.filter(|&peer| !self.file.network.nodes[peer].is_host);
        let cause = match router
            .map(|it| (&self.file.network.nodes[it].name, &self.agents.all()[it]))
        {
            Some((name, agent)) if !agent.is_current() => format!(
                "its peer has the address of the router {name}, which runs no agent that could say \
                 whom its NAT stands for"
            ),
            Some((name, _)) => format!(
                "its peer has the address of the router {name}, whose NAT does not pass it on to a host"
            ),
            None => {
                "its peer is no host that the file gives a path to (if it is behind a NAT, that \
                     router needs an agent, and its outside address under [addresses])"
                    .to_owned()
            }
        };
        format!("{cause}; it runs as best effort")
    }

    /// Its state and the reason. `problem` is one that a node on its path has reported.
    pub(super) fn why_broken(
        &self,
        flow: &Connection,
        fault: Fault,
        problem: Option<String>,
    ) -> (&'static str, String) {
        let (state, cause) = if fault == Fault::NoEcn || flow.is_tried_without_ecn {
            ("no-ecn", format!("the handshake did not agree on ECN ({})", self.why_no_echo(flow)))
        } else {
            ("no-marks", self.why_no_marks(flow, problem))
        };
        (state, format!("{cause}; it runs as best effort"))
    }

    fn why_no_echo(&self, flow: &Connection) -> String {
        let seen = flow.trace.last_key(flow.key);
        let slice_there =
            flow.source.and_then(|it| self.file.slice_matching(&SourceReport { flow: seen, ..it }));
        if seen != flow.key && slice_there.is_none() {
            let seen = name_of(Some(&seen));
            format!(
                "through NAT its peer sees it as {seen}, which the slice's `match` must allow too"
            )
        } else if flow.peer.is_some_and(|peer| self.agents.all()[peer].is_outdated) {
            "is the receiver without tcpslice, or does it send SYN cookies, which its agent is too old for?"
                .to_owned()
        } else {
            "is the receiver without tcpslice? then list it under `unmanaged`".to_owned()
        }
    }

    fn why_no_marks(&self, flow: &Connection, problem: Option<String>) -> String {
        let network = &self.file.network;
        // Only a NAT before the last rated hop can hide it from a marker.
        let senders = flow.path.links.iter().map(|&link| &network.links[link]);
        let before = senders.clone().rposition(|link| link.is_rated()).map_or(0, |last| last + 1);
        let unasked = senders.take(before).find(|link| !self.agents.all()[link.from].is_current());
        match (flow.bleached_before, problem, unasked) {
            (Some(node), ..) => format!("ECN bits are cleared before {}", network.nodes[node].name),
            (None, Some(problem), _) => format!("no ECN marks come back ({problem})"),
            (None, None, Some(link)) => format!(
                "no ECN marks come back: {} has no agent to tell of a NAT there, or a hop clears them, \
                 or the packets take a link that the file leaves out",
                network.nodes[link.from].name
            ),
            (None, None, None) => "no ECN marks come back: a hop clears them, or the packets take \
                                   a link or pass a NAT that the file leaves out"
                .to_owned(),
        }
    }
}
