//! Whether a packet that no grant covered was still owed its slice's delay.
//!
//! It was if its sender kept to `min_rate` and `burst`, or wrote a message of a slice that has
//! `messages`, whatever the network then did with it. A sender that goes faster borrows, at its
//! own risk, and so do its later packets for as long as routers take earlier ones to be under way.

use tcpslice_common::marker::{Drawn, TokenBucket};
use tcpslice_common::units::Nanos;

use crate::network::{ListedFlow, Network};

/// Routers can only calculate when a packet has left, and err late by up to this part of its wait.
const UNSURE_FOR_ONE_IN: u64 = 8;

/// Of one connection. It is told of each send in order.
#[derive(Clone, Debug)]
pub struct Conduct {
    /// `None` if all that it sends is promised.
    terms: Option<TokenBucket>,
    drawn: Drawn,
    is_borrowing: bool,
    surely_gone_at: Nanos,
}

impl Conduct {
    pub fn of(network: &Network, flow: &ListedFlow) -> Self {
        let slice = &network.slices[flow.slice];
        let is_declared = slice.messages_along(&flow.route.path).is_some() && flow.writes.is_some();
        Self {
            terms: (!is_declared)
                .then(|| TokenBucket::new(slice.min_rate.bps(), slice.burst.bytes())),
            drawn: Drawn::default(),
            is_borrowing: false,
            surely_gone_at: Nanos(0),
        }
    }

    pub fn note_arrival(&mut self, sent: Nanos, arrived: Nanos) {
        self.surely_gone_at = arrived + Nanos(arrived.since(sent).0 / UNSURE_FOR_ONE_IN);
    }

    /// Routers cannot know of a drop, and take the packet to be under way until a later one arrives.
    pub(crate) fn note_drop(&mut self) {
        self.surely_gone_at = Nanos(u64::MAX);
    }

    /// `is_alone`: the arrival of all that it sent before has been noted.
    pub fn keeps_terms(&mut self, bytes: u32, now: Nanos, is_alone: bool) -> bool {
        let fits = self.terms.is_none_or(|terms| terms.take(&mut self.drawn, bytes, now));
        // A sender that stays too fast does not keep its terms with every tenth packet.
        if let Some(terms) = self.terms.filter(|_| !fits) {
            self.drawn = terms.emptied(now);
        }
        self.is_borrowing =
            !fits || (self.is_borrowing && !(is_alone && now >= self.surely_gone_at));
        !self.is_borrowing
    }
}
