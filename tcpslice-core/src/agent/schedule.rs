//! When each of many things is next due, at a cost that does not grow with those that are not.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use tcpslice_common::units::Nanos;

#[derive(Default)]
pub(super) struct Schedule {
    in_order: BTreeSet<(Nanos, u64)>,
    by_id: FxHashMap<u64, Nanos>,
}

impl Schedule {
    /// Replaces any earlier entry for `id`.
    pub fn set(&mut self, id: u64, at: Option<Nanos>) {
        if let Some(old) = self.by_id.remove(&id) {
            self.in_order.remove(&(old, id));
        }
        self.in_order.extend(at.map(|at| (at, id)));
        self.by_id.extend(at.map(|at| (id, at)));
    }

    pub fn next(&self) -> Option<Nanos> {
        self.in_order.first().map(|(at, _)| *at)
    }

    pub fn take_due(&mut self, now: Nanos) -> Vec<u64> {
        let due: Vec<u64> =
            self.in_order.extract_if(..=(now, u64::MAX), |_| true).map(|it| it.1).collect();
        due.iter().for_each(|id| _ = self.by_id.remove(id));
        due
    }
}
