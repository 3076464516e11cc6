//! Sorts the slices into priority levels by their delays.

use tcpslice_common::slice::level::PriorityLevel;

use super::{Network, Slice, SliceId};
use crate::units::Time;

/// With more delays than levels, the levels part where the delays are furthest apart in ratio.
/// Bulk slices have one more level, under the others.
pub(super) fn assign(slices: &mut [Slice], most: usize) {
    let mut delays: Vec<Time> = slices.iter().filter(|it| !it.is_bulk).map(|it| it.delay).collect();
    let has_bulk = delays.len() < slices.len();
    delays.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    delays.dedup();
    let mut steps: Vec<(f64, Time)> = delays.windows(2).map(|it| (it[1] / it[0], it[1])).collect();
    steps.sort_by(|a, b| b.0.total_cmp(&a.0));
    steps.truncate(most.min(PriorityLevel::COUNT - usize::from(has_bulk)) - 1);
    for slice in slices {
        let above = steps.iter().filter(|(_, from)| slice.delay >= *from).count();
        slice.level = PriorityLevel::ALL[above + usize::from(slice.is_bulk && !delays.is_empty())];
    }
}

impl Network {
    /// The first level, and all down to the last that a slice has.
    pub fn levels(&self) -> &'static [PriorityLevel] {
        let last = self.slices.iter().map(|slice| slice.level).max().unwrap_or_default();
        &PriorityLevel::ALL[..=last.index()]
    }

    /// A slice that stands for what a level carries of no slice in particular.
    pub(crate) fn slice_at(&self, level: PriorityLevel) -> SliceId {
        let slices = self.slices.iter().zip(0..).filter(|(slice, _)| slice.level <= level);
        slices.max_by_key(|(slice, _)| slice.level).map_or(0, |(_, id)| id)
    }

    /// A copy without traffic, for trying other levels.
    pub(crate) fn with_levels(&self, set: impl FnOnce(&mut [Slice])) -> Self {
        let mut slices = self.slices.clone();
        set(&mut slices);
        Self {
            nodes: self.nodes.clone(),
            links: self.links.clone(),
            pinned: self.pinned.clone(),
            control: self.control.clone(),
            slices,
            flows: Vec::new(),
            background: Vec::new(),
            detours: self.detours.clone(),
            longest_unsplit: self.longest_unsplit,
        }
    }

    /// A copy without traffic, in which the slices have the levels that this delay gives them.
    pub(crate) fn with_delay(&self, slice: SliceId, delay: Time) -> Self {
        self.with_levels(|slices| {
            slices[slice].delay = delay;
            assign(slices, self.control.levels);
        })
    }

    /// `None` if more levels would change nothing.
    pub(crate) fn with_all_levels(&self) -> Option<Self> {
        let all = self.with_levels(|slices| assign(slices, PriorityLevel::COUNT));
        (all.levels().len() > self.levels().len()).then_some(all)
    }
}
