//! What `up` has changed, in words.

use tcpslice_common::abi::ALGORITHM;
use tcpslice_core::controller::status::Status;
use tcpslice_core::network::one_machine::{Line, LineRates};
use tcpslice_core::network::shaper::PART_OF_LINE;
use tcpslice_core::network::text::printable;

use super::machine::Machine;
use super::member::{self, Credential};
use crate::agent;
use crate::input::shown;
use crate::netlink::{Netlink, ifb};

pub fn of_agent(options: &agent::Options) -> String {
    let sockets = match (options.containers, agent::serves_containers().unwrap_or(false)) {
        (true, true) => "this machine and its containers",
        (true, false) => "this network namespace (another agent has the containers)",
        (false, _) => "this network namespace",
    };
    let cgroup = options.cgroup.as_deref().map(|it| format!(", in the cgroup {}", shown(it)));
    format!(
        "New TCP connections of {sockets}{} get the congestion control `{ALGORITHM}` if they match a \
         slice. For that, net.ipv4.tcp_tso_win_divisor has been raised in this network namespace.",
        cgroup.unwrap_or_default()
    )
}

pub fn of_member(options: &member::Options, agent: &agent::Options) -> String {
    let Line { interface, rates: LineRates { least: [out, back], .. }, .. } = &options.line;
    let found = Netlink::open().and_then(|mut netlink| netlink.interface(interface));
    let (device, percent) =
        (found.map(|it| ifb::name(it.index)).unwrap_or_default(), PART_OF_LINE * 100.0);
    let next = match options.credential {
        Credential::Hub(..) => {
            "`tcpslice token` prints a token for one more host, and `tcpslice status` shows how they do"
        }
        Credential::Token { .. } => "`tcpslice status` on the serving host shows how it does",
    };
    format!(
        "This host is the member `{}`. Its keys are in {}.\n\
         {interface} has new queues and a marker, at {percent}% of the {out} out.\n\
         What arrives there goes through the same queues on the new device {device}, at {percent}% of the {back} in.\n\
         {}\n\
         Ready. {next}; Ctrl-C or `tcpslice down` undoes it all, but keeps the keys.",
        printable(&agent.node),
        shown(&options.state.0),
        of_agent(agent)
    )
}

pub fn whole(status: &Status, machine: Option<&Machine>, of_agent: &str) -> String {
    let mut lines = Vec::new();
    if let (Some(Machine { line, .. }), [out, back]) = (machine, &status.links[..]) {
        let (name, [line_out, line_in]) = (&line.interface, line.rates.least);
        let found =
            Netlink::open().ok().and_then(|mut it| Some((it.interface(name).ok()?.index, it)));
        let (device, next_hop) =
            found.map(|(index, mut it)| (ifb::name(index), it.next_hop(index))).unwrap_or_default();
        lines.push(format!(
            "{name} has new queues and a marker, at {} of the {line_out} out.",
            out.rate_bps
        ));
        lines.push(format!("What arrives there goes through the same queues on the new device {device}, at {} of the {line_in} in.", back.rate_bps));
        lines.extend(status.links.iter().filter_map(|link| {
            let (name, top) = (&link.name, link.top_rate_bps?);
            Some(format!("{name} has its promises at that rate, and follows the line up to {top}."))
        }));
        lines.push(match (line.probe, next_hop) {
            (Some(probe), _) => format!("Pings to {probe} watch the line."),
            (None, Some(hop)) => format!(
                "Pings to the next hop, {hop}, watch the line. If that is a modem on this side of it, \
                 name an address beyond it with --probe."
            ),
            (None, None) => "Nothing watches the line, as it has no next hop; name an address beyond it with --probe.".to_owned(),
        });
        lines.extend(machine.and_then(Machine::other_way_out).map(|other| {
            format!("warning: the default route leaves by {other}; if that is your line, use --dev {other}.")
        }));
    } else {
        let rated = status
            .links
            .iter()
            .map(|it| format!("{} is shaped to {}, on {}.", it.name, it.rate_bps, it.interface));
        lines.extend(rated);
    }
    lines.push(of_agent.to_owned());
    let slices = status.slices.iter().map(|slice| match slice.delay_s.is_finite() {
        true => format!("{} ({})", slice.name, slice.delay_s),
        false => format!("{} (bulk)", slice.name),
    });
    let slices = Some(Vec::from_iter(slices).join(", ")).filter(|it| !it.is_empty());
    lines.push(format!("Slices: {}.", slices.as_deref().unwrap_or("none; add one with --slice")));
    lines.push(
        "Ready. `tcpslice status` shows how they do; Ctrl-C or `tcpslice down` undoes it all."
            .to_owned(),
    );
    lines.join("\n")
}
