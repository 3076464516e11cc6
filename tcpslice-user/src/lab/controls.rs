//! What a network has in place of tcpslice, to compare it with.

use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use tcpslice_common::abi::{ALGORITHM, ANY_NETNS, UDP_RULES};
use tcpslice_common::slice::rules::Rule;
use tcpslice_core::network::text::printable;
use tcpslice_core::network::{Network, Protocol, opposite};
use tcpslice_core::units::{Data, Rate, Time};

use super::{Lab, topology};
use crate::agent::rules::RuleMaps;
use crate::bpf::{self, Object};
use crate::netlink::clsact::{self, Hook};
use crate::netlink::queues::StockQueue;
use crate::netlink::{Netlink, ifb, queues};
use crate::output::say;
use crate::system::netns;

/// The `--cc` that paces at the optimum with no feedback: the limit for any congestion control.
pub const PACED: &str = "paced";
/// The `--cc` that is cubic, with all that matches a slice in the upper of two queues.
pub const PRIORITY: &str = "priority";

/// These two are cubic through that qdisc.
pub const FQ_CODEL: &str = "fq_codel";
pub const CAKE: &str = "cake";
const DCTCP: &str = "dctcp";
/// What `lab compare` runs beside tcpslice.
pub const PEERS: [&str; 5] = ["cubic", "bbr", FQ_CODEL, CAKE, DCTCP];
const WITH_CUBIC: [&str; 4] = [PACED, PRIORITY, FQ_CODEL, CAKE];

pub fn check(cc: &str) -> Result<()> {
    ensure!(
        cc == ALGORITHM || netns::has_congestion_control(algorithm_of(cc)),
        "this kernel has no congestion control `{}`; use {ALGORITHM}, {} or one of: {}",
        printable(algorithm_of(cc)),
        WITH_CUBIC.join(", "),
        netns::sysctl("ipv4/tcp_available_congestion_control").unwrap_or_default(),
    );
    Ok(())
}

/// What this kernel lacks for a control.
pub fn lack(cc: &str) -> Option<&str> {
    let algorithm = Some(algorithm_of(cc)).filter(|it| !netns::has_congestion_control(it));
    let queue = queue_of(cc, Time::ZERO).filter(|&queue| !has_queue(queue));
    algorithm.or(queue.map(StockQueue::kind))
}

fn has_queue(queue: StockQueue) -> bool {
    let tried = netns::inside_new(|| {
        let mut netlink = Netlink::open()?;
        let (interface, line) = (netlink.interface("lo")?, (Rate(1e9), Default::default()));
        queues::shape(&mut netlink, interface, line, None, Data(1e7))?;
        queue.install(&mut netlink, interface)
    });
    tried.is_ok()
}

/// The kernel's congestion control that the file's flows have under a control.
pub fn algorithm_of(cc: &str) -> &str {
    if WITH_CUBIC.contains(&cc) { "cubic" } else { cc }
}

fn queue_of(cc: &str, frame_time: Time) -> Option<StockQueue> {
    match cc {
        FQ_CODEL => Some(StockQueue::FqCodel),
        CAKE => Some(StockQueue::Cake),
        // Less would mark the smallest window, or one late timer.
        DCTCP => Some(StockQueue::MarkingAfter((frame_time * 4.0).max(Time::from_millis(0.25)))),
        _ => None,
    }
}

/// Each rated link gets one queue, or under [`PRIORITY`] two.
pub fn set_up(lab: &Lab, network: &Network, cc: &str) -> Result<()> {
    let is_unmarked = cc == DCTCP && lack(cc).is_some();
    if is_unmarked {
        say("This kernel has no fq_codel, so nothing marks for dctcp.");
    }
    let classifier = (cc == PRIORITY).then(|| load_classifier(network)).transpose()?;
    for (id, link) in network.rated_links() {
        netns::inside(&lab.namespace(link.shaper())?, || {
            let mut netlink = Netlink::open()?;
            let interface = topology::shaped_interface(&mut netlink, network, id)?;
            let line = (link.rate, network.control.charging(link.overhead));
            let super_packet =
                Some(network.largest_packet(id)).filter(|it| *it > network.control.max_packet);
            if let Some(program) = &classifier {
                queues::install_two(&mut netlink, interface, line, super_packet, link.buffer)?;
                // A filter lasts as long as its interface, with no pin.
                clsact::add_qdisc(&mut netlink, interface.index)?;
                clsact::set_filter(&mut netlink, interface.index, Hook::Egress, program.as_fd())?;
            } else {
                queues::shape(&mut netlink, interface, line, super_packet, link.buffer)?;
                let queue = queue_of(cc, network.control.max_packet / link.rate);
                if let Some(queue) = queue.filter(|_| !is_unmarked) {
                    queue.install(&mut netlink, interface)?;
                }
            }
            if link.is_shaped_on_arrival {
                let real = netlink.interface(topology::interface_name(network, opposite(id)))?;
                clsact::add_qdisc(&mut netlink, real.index)?;
                ifb::redirect(&mut netlink, real.index, interface.index)?;
            }
            Ok(())
        })?;
    }
    if cc == PACED { limit_sends(lab, network) } else { Ok(()) }
}

/// Stock senders are to send no more at a time than ours would.
fn limit_sends(lab: &Lab, network: &Network) -> Result<()> {
    for (id, link) in network.links.iter().enumerate() {
        netns::inside(&lab.namespace(link.from)?, || {
            let mut netlink = Netlink::open()?;
            let interface = netlink.interface(topology::interface_name(network, id))?;
            let sent = network.flows.iter().filter(|flow| flow.route.from == link.from);
            let segments = sent
                .map(|flow| {
                    network.slices[flow.slice].terms().segments_per_send(interface.frame_bytes())
                })
                .min();
            segments.map_or(Ok(()), |segments| {
                topology::limit_super_packets(&mut netlink, interface, segments)
            })
        })?;
    }
    Ok(())
}

fn load_classifier(network: &Network) -> Result<std::os::fd::OwnedFd> {
    network.check_deployable().map_err(anyhow::Error::msg)?;
    let mut object = Object::open(bpf::PROBE, &bpf::Options::default())?;
    let maps =
        RuleMaps { rules: object.map("ts_lab_rules")?, nodes: Some(object.map("ts_lab_index")?) };
    for (owner, protocol) in [(ANY_NETNS, Protocol::Tcp), (UDP_RULES, Protocol::Udp)] {
        let rules: Vec<Rule> = network.rules(protocol).map(|(rule, _)| rule).collect();
        maps.set(owner, &rules).context("cannot write the rules")?;
    }
    object.program("ts_lab_priority")
}
