//! A program's slice rules, and the index through which it finds them.

use anyhow::{Error, Result};
use rustc_hash::FxHashSet;
use tcpslice_common::abi::{RuleKey, Stored};
use tcpslice_common::slice::index::{Node, SECOND_VERSION};
use tcpslice_common::slice::rules::Rule;
use tcpslice_core::network::index;

use crate::bpf::map::Map;

pub struct RuleMaps {
    pub rules: Map<RuleKey, Rule>,
    /// `None` in the pins of formats 1 and 2.
    pub nodes: Option<Map<RuleKey, Node>>,
}

fn key(owner: u64, index: u32) -> RuleKey {
    RuleKey { netns: owner, index: index.into() }
}

/// The entries from `first` on, up to the next gap.
fn run<V: Stored>(map: &Map<RuleKey, V>, owner: u64, first: u32) -> Vec<(RuleKey, V)> {
    (first..).map(|index| key(owner, index)).map_while(|key| Some((key, map.get(&key)?))).collect()
}

/// Last first, so that an agent that dies meanwhile leaves no entry behind a gap.
fn remove_run<V: Stored>(map: &Map<RuleKey, V>, owner: u64, first: u32) -> Result<()> {
    let keys: Vec<RuleKey> = run(map, owner, first).into_iter().rev().map(|(key, _)| key).collect();
    Ok(map.remove_all(&keys)?)
}

impl RuleMaps {
    /// No packet finds a mix of old and new rules. One whose search is under way at the switch can
    /// find none.
    pub fn set(&self, owner: u64, rules: &[Rule]) -> Result<()> {
        let root = self.nodes.as_ref().and_then(|nodes| nodes.get(&key(owner, 0)));
        let old = root.map_or(SECOND_VERSION, |root| root.version());
        if root.is_some() && run(&self.rules, owner, old).iter().map(|(_, rule)| rule).eq(rules) {
            return Ok(());
        }
        let new = SECOND_VERSION - old;
        self.clear(owner, new)?;
        self.rules.set_all((new..).map(|index| key(owner, index)).zip(rules.iter().copied()))?;
        self.index(owner, rules, new)?;
        self.clear(owner, old)
    }

    pub fn remove(&self, owner: u64) -> Result<()> {
        self.nodes.iter().try_for_each(|nodes| nodes.remove_all(&[key(owner, 0)]))?;
        [0, SECOND_VERSION].into_iter().try_for_each(|version| self.clear(owner, version))
    }

    /// Rules that an agent of an older format has left stay where its programs look for them.
    pub fn index_older_rules(&self) -> Result<()> {
        let owners: FxHashSet<u64> =
            self.rules.entries()?.iter().map(|(key, _)| key.netns).collect();
        let has_root = |owner: u64| self.nodes.iter().any(|it| it.get(&key(owner, 0)).is_some());
        owners.into_iter().filter(|&owner| !has_root(owner)).try_for_each(|owner| {
            let rules: Vec<Rule> = run(&self.rules, owner, 0).iter().map(|(_, it)| *it).collect();
            self.index(owner, &rules, 0)
        })
    }

    /// For rules that stand from `first` on. The root goes in last.
    fn index(&self, owner: u64, rules: &[Rule], first: u32) -> Result<()> {
        let Some(map) = &self.nodes else { return Ok(()) };
        let nodes = index::build(rules).map_err(Error::msg)?;
        let mut nodes = nodes.into_iter().map(|node| node.moved_to(first));
        let root = nodes.next();
        map.set_all((first + 1..).map(|index| key(owner, index)).zip(nodes))?;
        Ok(map.change_all(&[(key(owner, 0), root)])?)
    }

    /// One version, but for the root.
    fn clear(&self, owner: u64, first: u32) -> Result<()> {
        self.nodes.iter().try_for_each(|nodes| remove_run(nodes, owner, first + 1))?;
        remove_run(&self.rules, owner, first)
    }
}
