//! The controller's small part in lines whose rate varies: it shows what their agents find, and
//! passes on what their modems say.

use tcpslice_common::units::Nanos;

use super::Controller;
use crate::network::text::{normalize_name, printable, suggest};
use crate::network::{LinkId, opposite};
use crate::protocol::ToldRate;
use crate::units::Rate;

impl Controller {
    /// `None` until the line's agent has reported it.
    pub(crate) fn capacity(&self, link: LinkId) -> Option<Rate> {
        self.view().capacity(link).map(|capacity| capacity.estimate)
    }

    /// `rates` are for `link` and for its way back. Without a `link`, they are for the only cable
    /// whose rate varies, in the order of its ends. A direction with a fixed rate is left as it is.
    pub fn tell_capacity(
        &mut self,
        link: Option<&str>,
        rates: [Option<Rate>; 2],
        valid_for: Nanos,
    ) -> Result<(), String> {
        let (first, network) = (self.varying_link(link)?, &self.model.network);
        let given = [first, opposite(first)].into_iter().zip(rates);
        let given = given.filter_map(|(id, rate)| Some((id, &network.links[id], rate?)));
        let given: Vec<_> = given.filter(|(_, link, _)| link.varies()).collect();
        if given.is_empty() {
            return Err("no rate is given for a direction whose rate varies".to_owned());
        }
        if let Some((_, link, _)) = given.iter().find(|(id, ..)| self.capacity(*id).is_none()) {
            let node = &network.nodes[link.shaper()].name;
            return Err(format!("the agent of {node} is away, or too old to follow a line"));
        }
        let packet = network.control.max_packet;
        for (id, link, rate) in given {
            let told = ToldRate { rate: rate * (packet / (packet + link.overhead)), valid_for };
            self.agents.outbox(link.shaper()).told_rates.push((id, told));
        }
        Ok(())
    }

    fn varying_link(&self, name: Option<&str>) -> Result<LinkId, String> {
        let network = &self.model.network;
        let varying = network.rated_links().filter(|(_, link)| link.varies());
        let all: Vec<(LinkId, String)> =
            varying.map(|(id, _)| (id, network.link_name(id))).collect();
        let Some(&(first, ref example)) = all.first() else {
            return Err("no link's rate varies; give one a range, like 5mbit..80mbit".to_owned());
        };
        let Some(name) = name else {
            let is_only = all.iter().all(|(id, _)| [first, opposite(first)].contains(id));
            let several = || format!("several lines vary; name a link, like {example}");
            return is_only.then_some(first.min(opposite(first))).ok_or_else(several);
        };
        let found = all.iter().find(|(_, known)| *known == normalize_name(name));
        found.map(|(id, _)| *id).ok_or_else(|| {
            let fix = suggest(name, all.iter().map(|(_, known)| known.as_str()));
            format!("`{}` is no link whose rate varies; {fix}", printable(name))
        })
    }
}
