//! From what the agents have measured, to the `messages` and rates that would hold it.

use std::sync::Arc;

use serde::Serialize;

use super::ObservedMessages;
use crate::allocate::pools::Pools;
use crate::controller::flows::pool_use::PoolUse;
use crate::controller::view::View;
use crate::model::Model;
use crate::network::{Control, Keyword, LinkId, Messages, Network, SliceId, Writers};
use crate::protocol::Observed;
use crate::units::{Data, Rate};

/// The next minute's worst burst can be this much above the last one's.
const BURST_MARGIN: f64 = 1.6;
/// A connection keeps its place in the pool up to `min_rate`, and its agent asks for this much more
/// than it measures.
const RATE_MARGIN: f64 = 1.25;
const NAME_THE_ENDS: &str = "; this reserves the same in both directions. Name the slice's `clients` or `servers` in its \
     `match`, and each direction gets only what it has needed";

/// For one slice.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Suggestion {
    pub slice: String,
    /// Empty if it has had no traffic but paced transfers.
    pub messages: Vec<SuggestedMessages>,
    /// `None` where the file's will do.
    pub min_rate_bps: Option<Rate>,
    pub max_rate_bps: Option<Rate>,
    /// Why its `messages` do not fit beside the others, and what would.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct SuggestedMessages {
    pub from: String,
    pub size_bytes: u64,
    pub at_once: u64,
    pub per_second: f64,
}

pub struct Observations {
    model: Arc<Model>,
    /// By slice.
    slices: Vec<Vec<OnLink>>,
}

struct OnLink {
    link: LinkId,
    observed: Observed,
    fastest: Rate,
}

impl OnLink {
    fn of(used: &PoolUse) -> Option<Self> {
        let observed = used.observed?;
        let observed =
            Observed { message: observed.message.max(used.largest_write.value), ..observed };
        Some(Self { link: used.latest.link, observed, fastest: used.fastest.value })
    }
}

/// The greater of each figure.
fn together<'a>(links: impl IntoIterator<Item = &'a OnLink>) -> Option<Observed> {
    links.into_iter().map(|it| it.observed).reduce(|a, b| Observed {
        busiest: a.busiest.max(b.busiest),
        rate: a.rate.max(b.rate),
        burst: a.burst.max(b.burst),
        message: a.message.max(b.message),
    })
}

/// To three significant digits.
fn rounded_up(number: f64) -> f64 {
    let exponent = number.log10().floor() as i32 - 2;
    let scale = 10_f64.powi(exponent.abs());
    if exponent < 0 { (number * scale).ceil() / scale } else { (number / scale).ceil() * scale }
}

/// Those whose pool has this rate, and the burst that was seen with a `margin`.
fn messages(observed: Observed, rate: Rate, margin: f64, control: &Control) -> Messages {
    let one = Messages::single(observed.message);
    let frames = one.frames(control);
    let at_once = (observed.burst / frames).ceil().max((observed.burst / frames * margin).floor());
    one.counted(at_once, rounded_up(rate.0.max(1.0) / frames.0))
}

impl View<'_> {
    fn on_links(&self, slice: SliceId) -> Vec<OnLink> {
        self.uses_of(slice).filter_map(OnLink::of).collect()
    }

    pub(super) fn observed_messages(&self, slice: SliceId) -> Option<ObservedMessages> {
        let observed = together(&self.on_links(slice))?;
        let Messages { size, at_once, per_second, .. } =
            messages(observed, observed.busiest, 1.0, &self.model.network.control);
        Some(ObservedMessages {
            size_bytes: size.bytes().into(),
            at_once: at_once.into(),
            per_second,
        })
    }

    pub(crate) fn observations(&self) -> Observations {
        let slices = (0..self.model.network.slices.len()).map(|slice| self.on_links(slice));
        Observations { model: Arc::clone(self.model), slices: slices.collect() }
    }
}

impl Observations {
    /// One for each slice with a `delay`. It plans their pools, which can take long.
    pub fn suggest(&self) -> Result<Vec<Suggestion>, String> {
        let network = &self.model.network;
        let timed = || (0..network.slices.len()).filter(|&slice| !network.slices[slice].is_bulk);
        let seen = || timed().filter(|&slice| !self.slices[slice].is_empty());
        let any =
            [Writers::Clients, Writers::Servers].map(|end| (end, Messages::single(Data::ZERO)));
        let by_ends = network.with_messages(seen().map(|slice| (slice, any.to_vec())))?;
        let trial =
            network.with_messages(seen().map(|slice| (slice, self.declare(&by_ends, slice))))?;
        let refused = Pools::new(&trial).refused;
        let suggestion = |id: SliceId| {
            let (slice, links) = (&trial.slices[id], &self.slices[id]);
            let declarations = slice.declarations.iter().filter(|_| !links.is_empty());
            let fastest =
                links.iter().map(|it| it.fastest).fold(Rate::ZERO, Rate::max) * RATE_MARGIN;
            let pool = together(links).map_or(Rate::ZERO, |it| it.rate).max(fastest);
            let above = |rate: Rate, own: Rate| (rate > own).then(|| Rate(rounded_up(rate.0)));
            let messages = declarations.map(|it| SuggestedMessages {
                from: it.from.word().to_owned(),
                size_bytes: it.messages.size.bytes().into(),
                at_once: it.messages.at_once.into(),
                per_second: it.messages.per_second,
            });
            let is_for_both = slice.declarations.iter().any(|it| it.from == Writers::Both);
            let advice = if is_for_both { NAME_THE_ENDS } else { "" };
            Suggestion {
                slice: slice.name.clone(),
                messages: messages.collect(),
                min_rate_bps: above(fastest.min(slice.total_max_rate), slice.min_rate),
                max_rate_bps: above(pool, slice.max_rate),
                reason: refused.get(&id).map(|reason| format!("{reason}{advice}")),
            }
        };
        Ok(timed().map(suggestion).collect())
    }

    /// One for each end, if each link has carried only one end's traffic. `by_ends` has their ways.
    fn declare(&self, by_ends: &Network, slice: SliceId) -> Vec<(Writers, Messages)> {
        let (links, control) = (&self.slices[slice], &by_ends.control);
        let holding = |observed: Observed| messages(observed, observed.rate, BURST_MARGIN, control);
        let ends =
            by_ends.slices[slice].declarations.iter().map(|it| (it.from, it.reserved_links()));
        let ends: Vec<_> = ends.collect();
        let has_one_end =
            |it: &OnLink| ends.iter().filter(|(_, own)| own.contains(&it.link)).count() == 1;
        if !links.iter().all(has_one_end) {
            return Vec::from_iter(
                together(links).map(|observed| (Writers::Both, holding(observed))),
            );
        }
        let of_ends = ends.iter().filter_map(|(end, own)| {
            Some((*end, holding(together(links.iter().filter(|it| own.contains(&it.link)))?)))
        });
        of_ends.collect()
    }
}
