//! What a marker remembers of one direction of a flow, so that the other finds its slice.

use crate::slice::index::Match;
use crate::units::Nanos;

/// As long as Linux tracks a silent UDP stream.
const LIFE: Nanos = Nanos::from_millis(120_000);

/// Of a flow that arrives with a DSCP.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Request {
    seen_ns: u64,
    dscp: u32,
    /// It came before anything of a slice had left in the other direction.
    is_first: u32,
}

impl Request {
    pub fn new(dscp: u8, is_first: bool, now: Nanos) -> Self {
        Self { seen_ns: now.0, dscp: dscp.into(), is_first: is_first.into() }
    }

    pub fn renew(&mut self, dscp: u8, now: Nanos) {
        (self.seen_ns, self.dscp) = (now.0, dscp.into());
    }

    /// In the order to try them. Where both ends have a slice's DSCP, the end that spoke first decides.
    #[inline(always)]
    pub fn dscps_of_reply(&self, own: u8, now: Nanos) -> [u8; 2] {
        let asked = if now.since(Nanos(self.seen_ns)) < LIFE { self.dscp as u8 } else { own };
        if self.is_first == 0 { [own, asked] } else { [asked, own] }
    }
}

/// Of a flow that leaves under a rule which its replies would not find by themselves. The default
/// has long expired.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Reply {
    until_ns: u64,
    rule: u64,
}

impl Reply {
    /// For a packet that has these rules by its addresses on the wire, and by those before NAT.
    #[inline(always)]
    pub fn to([outside, inside]: [Match; 2], now: Nanos) -> Option<Self> {
        let is_needed = inside < outside || outside.names_dscp();
        is_needed.then(|| Self { until_ns: (now + LIFE).0, rule: outside.min(inside).0 })
    }

    #[inline(always)]
    pub fn rule(&self, now: Nanos) -> Match {
        if now.0 < self.until_ns { Match(self.rule) } else { Match::NONE }
    }
}
