//! What the agents have found of the lines whose rate varies.

use crate::controller::view::View;
use crate::network::{LinkId, SliceId};
use crate::protocol::Capacity;
use crate::units::Rate;

impl View<'_> {
    pub(crate) fn capacity(&self, id: LinkId) -> Option<Capacity> {
        let link = Some(&self.model.network.links[id]).filter(|link| link.varies())?;
        self.agents.all()[link.shaper()].capacities.get(&id).copied()
    }

    /// In words, if one of these links has lately carried less than the slice's promise counts on.
    pub(super) fn why_under_floor(&self, slice: SliceId, links: &[LinkId]) -> Option<String> {
        let network = &self.model.network;
        let mut links = links.iter().filter(|_| !network.slices[slice].is_bulk);
        let (id, least) = links.find_map(|&id| Some((id, self.capacity(id)?.under_floor?)))?;
        let (name, floor) = (network.link_name(id), network.links[id].rate);
        Some(if least == Rate::ZERO {
            format!(
                "{name} is under its floor, as nothing crosses it; check the modem and its signal"
            )
        } else {
            format!(
                "{name} is under its floor: it has carried as little as {least}, where promises \
                 count on {floor}; if that is usual, begin its range lower"
            )
        })
    }

    pub(super) fn unfollowed_lines(&self) -> impl Iterator<Item = String> {
        let network = &self.model.network;
        network.rated_links().filter_map(|(id, _)| {
            let capacity =
                self.capacity(id).filter(|it| !it.is_followed && it.under_floor.is_none())?;
            Some(format!(
                "{} stays at {}, as nothing beyond it answers pings; give the link's `probe`, or \
                 --probe, an address that does",
                network.link_name(id),
                capacity.estimate
            ))
        })
    }
}
