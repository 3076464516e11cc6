//! Switches that run no agent, and serve DSCPs in strict priority, as in QJump (NSDI 2015).
//!
//! Each sender's marker polices and labels what it sends into such a switch. What leaves by a *priority
//! port* then passes the same levels twice: at the switch, and where it arrives.

use tcpslice_common::marker::labels::{Labels, SIGNALLING_QUEUE};

use super::matching::dscp;
use super::table::{Result, Table};
use super::topology::Names;
use super::{LinkId, Network, Path, PriorityLevel, Slice};

/// EF, AF41, AF31 and AF21, and AF11 for signalling.
pub(super) const USUAL_LABELS: Labels = Labels([46, 34, 26, 18, 10]);

/// From the table `[control]`.
pub(super) fn labels(control: Table<'_>) -> Result<Labels> {
    let (mut labels, levels) = (USUAL_LABELS.0, control.list("dscp", PriorityLevel::COUNT)?);
    let signalling = control.get("signalling_dscp").map(|value| (SIGNALLING_QUEUE, value));
    let given: Vec<_> = levels.into_iter().enumerate().chain(signalling).collect();
    let mut taken = Vec::new();
    for &(queue, value) in &given {
        labels[queue] = dscp(value)? as u8;
        if labels[queue] == 0 || taken.contains(&labels[queue]) {
            return Err(
                value.error("each queue needs a DSCP of its own, and 0 is for all other traffic")
            );
        }
        taken.push(labels[queue]);
    }
    // A queue that the file leaves out takes a usual DSCP that is still free.
    let mut free = USUAL_LABELS.0.into_iter().rev().filter(|label| !taken.contains(label));
    for queue in (0..labels.len()).rev().filter(|queue| given.iter().all(|it| it.0 != *queue)) {
        labels[queue] = free.next().unwrap_or_default();
    }
    Ok(Labels(labels))
}

/// Call it once the links and the slices are known.
pub(super) fn parse(file: Table<'_>, network: &mut Network, names: &Names) -> Result<()> {
    let Some(list) = file.get("dscp_switches") else { return Ok(()) };
    for value in list.items() {
        let id = names.node(network, value, value.text()?)?;
        let node = &mut network.nodes[id];
        if node.is_host || !node.is_unmanaged {
            let name = &node.name;
            return Err(
                value.error(format!("`{name}` must be a switch or a router in `unmanaged`"))
            );
        }
        node.serves_dscp = true;
    }
    if let Some(link) = (0..network.links.len())
        .find(|&it| network.is_labelled(it) && !network.links[it].is_rated())
    {
        return Err(list.error(format!(
            "{} needs a `rate`, or its sender has no marker to police and label it",
            network.link_name(link)
        )));
    }
    let obstacle = |slice: &Slice| match () {
        () if slice.matches_dscp() => Some("matches by `dscp`, which the labels would replace"),
        () if slice.has_unpaced_total() => Some(
            "has a `total_min_rate` for traffic that no agent paces, which the switch cannot hold to one total",
        ),
        () => None,
    };
    let mut slices = network.slices.iter().filter(|_| list.items().len() > 0);
    match slices.find_map(|slice| Some((&slice.name, obstacle(slice)?))) {
        Some((name, cause)) => {
            Err(list.error(format!("slice {name} {cause}; remove one of the two")))
        }
        None => Ok(()),
    }
}

impl Network {
    /// Whether it leads from an agent into such a switch.
    pub(crate) fn is_labelled(&self, link: LinkId) -> bool {
        let link = &self.links[link];
        self.nodes[link.to].serves_dscp && !self.nodes[link.from].is_unmanaged && !link.is_retired
    }

    #[doc(hidden)]
    pub fn is_priority_port(&self, link: LinkId) -> bool {
        let link = &self.links[link];
        link.is_shaped_on_arrival && self.nodes[link.from].serves_dscp
    }

    /// Whether a switch may believe the labels of what comes to it by this link.
    #[doc(hidden)]
    pub fn is_trusted(&self, link: LinkId) -> bool {
        self.is_labelled(link) || self.nodes[self.links[link].from].serves_dscp
    }

    /// The link on which `path` has got the labels with which it reaches `port`, if it has any.
    pub(crate) fn labelled_on(&self, path: &Path, port: LinkId) -> Option<LinkId> {
        let mut back = path.links.iter().copied().rev().skip_while(|&link| link != port);
        let entrance = back.find(|&link| !self.nodes[self.links[link].from].serves_dscp)?;
        (self.is_priority_port(port) && self.is_labelled(entrance)).then_some(entrance)
    }

    /// Without those of the levels that no slice has.
    #[doc(hidden)]
    pub fn labels(&self) -> Labels {
        let mut labels = self.control.labels;
        labels.0[self.levels().len()..SIGNALLING_QUEUE].fill(0);
        labels
    }
}
