//! Splits a slice's delay among the links of its ways, so that room can be held link by link.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::network::{LinkId, Network, Path};
use crate::units::Time;

#[derive(Clone, Copy, Debug)]
pub(super) struct Budget {
    pub link: LinkId,
    /// The most that a packet may spend there.
    pub delay: Time,
    /// By how much packets can bunch up on their way there, if they keep the budgets before.
    pub jitter: Time,
}

pub(super) fn one_hop(link: LinkId) -> Arc<Path> {
    Arc::new(Path::one_hop(link, None))
}

/// The work of a [`split`], in the unit of `Admission::work`. Analysing a hop costs several times as
/// much as visiting one here.
pub(super) fn work_to_split(ways: &[Arc<Path>]) -> usize {
    ways.iter().map(|way| way.links.len()).sum::<usize>() / 8
}

/// Each way gives each link what that `needs`, and splits what is left as a frame's time on its links
/// does. `None` if that is nothing. They are in the order of the links.
pub(super) fn split(
    network: &Network,
    ways: &[Arc<Path>],
    delay: Time,
    needs: impl Fn(LinkId) -> Time,
) -> Option<Vec<Budget>> {
    let mut budgets = FxHashMap::default();
    let slowness = |link: &LinkId| 1.0 / network.links[*link].rate.0;
    for way in ways {
        let needed: Time = way.rated.iter().map(|&link| needs(link)).sum();
        let left = Some(delay - way.latency - needed).filter(|left| *left >= Time::ZERO)?;
        let whole: f64 = way.rated.iter().map(slowness).sum();
        for link in &way.rated {
            let budget = budgets.entry(*link).or_insert(Time::INFINITE);
            *budget = budget.min(needs(*link) + left * (slowness(link) / whole));
        }
    }
    // The soonest and the latest that a packet can reach each link, after it is sent.
    let mut reached: FxHashMap<LinkId, (Time, Time)> = FxHashMap::default();
    for way in ways {
        let (mut soonest, mut latest) = (Time::ZERO, Time::ZERO);
        for link in &way.links {
            if let Some(&budget) = budgets.get(link) {
                let span = reached.entry(*link).or_insert((soonest, latest));
                *span = (span.0.min(soonest), span.1.max(latest));
                latest += budget;
            }
            soonest += network.links[*link].latency;
            latest += network.links[*link].latency;
        }
    }
    let budget = |(link, (soonest, latest)): (LinkId, (Time, Time))| Budget {
        link,
        delay: budgets[&link],
        jitter: latest - soonest,
    };
    let mut budgets: Vec<Budget> = reached.into_iter().map(budget).collect();
    budgets.sort_unstable_by_key(|budget| budget.link);
    Some(budgets)
}
