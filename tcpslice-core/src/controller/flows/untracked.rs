//! The connections that the controller has had to leave as best effort, for as long as they are open.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tcpslice_common::units::Nanos;

use crate::controller::ids::SourceId;
use crate::controller::tunables::{EXCEEDED_SHOWN, MOST_UNTRACKED};
use crate::network::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    /// The file does not give its address to its host.
    Address,
    MaxFlows,
    MaxFlowsPerHost,
}

/// Connections that are alike in all of this share one warning.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Group {
    pub slice: Option<String>,
    pub host: String,
    pub address: IpAddr,
    pub cause: Cause,
}

/// Each with the time at which it closed.
#[derive(Default)]
pub(crate) struct Untracked(BTreeMap<SourceId, (Group, Option<Nanos>)>);

impl Untracked {
    pub fn add(&mut self, source: SourceId, group: Group) {
        if self.0.len() >= MOST_UNTRACKED {
            self.0.pop_first();
        }
        self.0.insert(source, (group, None));
    }

    pub fn close(&mut self, source: SourceId, now: Nanos) {
        self.0.entry(source).and_modify(|(_, closed_at)| *closed_at = closed_at.or(Some(now)));
    }

    pub fn remove(&mut self, source: SourceId) {
        self.0.remove(&source);
    }

    /// A host that connects anew reports all that is open.
    pub fn forget(&mut self, host: NodeId) {
        self.0.retain(|source, _| source.host != host);
    }

    /// Short connections would else never be seen.
    pub fn counts(&self, now: Nanos) -> BTreeMap<&Group, usize> {
        let is_shown = |at: Option<Nanos>| at.is_none_or(|at| now.since(at) < EXCEEDED_SHOWN);
        let mut counts = BTreeMap::new();
        for (group, _) in self.0.values().filter(|(_, closed_at)| is_shown(*closed_at)) {
            *counts.entry(group).or_default() += 1;
        }
        counts
    }
}
