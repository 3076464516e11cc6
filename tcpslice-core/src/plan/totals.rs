//! Each slice with totals, against them.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::network::{LinkId, Network, Path, SliceId};
use crate::units::Rate;

/// One slice on one link.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Total {
    pub slice: String,
    pub link: String,
    pub total_min_rate_bps: Option<Rate>,
    pub total_max_rate_bps: Option<Rate>,
    /// Of its connections together.
    pub rate_bps: Rate,
}

impl Total {
    /// For the links that `flows` cross.
    pub(crate) fn of<'a>(
        network: &Network,
        flows: impl Iterator<Item = (SliceId, &'a Path, Rate)>,
    ) -> BTreeMap<(SliceId, LinkId), Self> {
        let mut totals = BTreeMap::new();
        for (id, path, rate) in flows.filter(|(slice, ..)| network.slices[*slice].has_totals()) {
            let slice = &network.slices[id];
            for &link in &path.rated {
                let blank = || Self {
                    slice: slice.name.clone(),
                    link: network.link_name(link),
                    total_min_rate_bps: Some(slice.total_min_rate).filter(|it| *it > Rate::ZERO),
                    total_max_rate_bps: Some(slice.total_max_rate).filter(|it| it.is_finite()),
                    rate_bps: Rate::ZERO,
                };
                totals.entry((id, link)).or_insert_with(blank).rate_bps += rate;
            }
        }
        totals
    }
}
