//! What the file's `switches` are made of. Both kinds learn where each address is.
//!
//! Frames to an unknown address are flooded, and would circle a loop of switches for ever. So the
//! last link of each loop, in the file's order, floods nothing, and carries only what a rule sends there.

use anyhow::{Context, Result, ensure};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::{LinkBridge, LinkBridgePort, LinkUnspec};
use tcpslice_core::network::{LinkId, Network, NodeId};

use super::topology::interface_name;
use super::{Lab, check_interrupted, ovs};
use crate::netlink::Netlink;
use crate::system::netns;

/// Its name in each switch's namespace.
pub const BRIDGE: &str = "br0";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// Linux bridges
    #[default]
    Bridge,
    /// Open vSwitch with its userspace datapath, under ovs-testcontroller
    Ovs,
}

pub struct Switch<'a> {
    pub node: NodeId,
    /// Each interface, and whether it floods.
    pub ports: Vec<(&'a str, bool)>,
}

/// By cable.
fn closes_a_loop(network: &Network) -> Vec<bool> {
    let mut groups: Vec<NodeId> = (0..network.nodes.len()).collect();
    let cables = network.links.iter().step_by(2).map(|link| {
        let is_inside = network.nodes[link.from].is_switch && network.nodes[link.to].is_switch;
        let (ours, theirs) = (groups[link.from], groups[link.to]);
        groups.iter_mut().filter(|group| is_inside && **group == theirs).for_each(|it| *it = ours);
        is_inside && ours == theirs
    });
    cables.collect()
}

/// A run is judged against the file's paths, so its switches must take them.
pub fn check_routes(network: &Network) -> Result<()> {
    let (idle, flows) =
        (closes_a_loop(network), network.flows.iter().map(|it| (&it.name, &it.route)));
    for (name, route) in flows.chain(network.background.iter().map(|it| (&it.name, &it.route))) {
        let unused = route.path.links.iter().find(|&&link| idle[link / 2]);
        let unused = unused.map(|&link| network.link_name(link));
        ensure!(
            unused.is_none(),
            "the path of `{name}` takes {}, which closes a loop of switches and so stays idle in the \
             lab; move it up in `links`, or pin another path",
            unused.unwrap_or_default()
        );
    }
    Ok(())
}

pub fn build(lab: &mut Lab, network: &Network, kind: Kind) -> Result<()> {
    let idle = closes_a_loop(network);
    let switch = |node: NodeId| {
        let links = (0..network.links.len()).filter(|&link| network.links[link].from == node);
        Switch {
            node,
            ports: links
                .map(|link: LinkId| (interface_name(network, link), !idle[link / 2]))
                .collect(),
        }
    };
    let switches: Vec<Switch<'_>> =
        (0..network.nodes.len()).filter(|&it| network.nodes[it].is_switch).map(switch).collect();
    if kind == Kind::Ovs {
        ensure!(
            !switches.is_empty(),
            "the file has no `switches`; add some, or leave out --switch ovs"
        );
        return ovs::start(lab, network, &switches);
    }
    switches.iter().try_for_each(|switch| {
        check_interrupted()?;
        netns::inside(&lab.namespace(switch.node)?, || add_bridge(switch)).with_context(|| {
            format!(
                "cannot make a bridge for {} (is the module bridge loaded?)",
                network.nodes[switch.node].name
            )
        })
    })
}

fn add_bridge(switch: &Switch<'_>) -> Result<()> {
    let mut netlink = Netlink::open()?;
    netlink.change(
        Message::NewLink(LinkBridge::new(BRIDGE).down().build()),
        NLM_F_CREATE | NLM_F_EXCL,
    )?;
    let bridge = netlink.interface(BRIDGE)?.index;
    for &(name, floods) in &switch.ports {
        let index = netlink.interface(name)?.index;
        netlink.change(
            Message::SetLink(LinkUnspec::new_with_index(index).controller(bridge).build()),
            0,
        )?;
        let port = LinkBridgePort::new(index).flood(floods).bcast_flood(floods).mcast_flood(floods);
        netlink.change(Message::NewLink(port.build()), 0)?;
    }
    Ok(netlink.change(Message::SetLink(LinkUnspec::new_with_index(bridge).up().build()), 0)?)
}
