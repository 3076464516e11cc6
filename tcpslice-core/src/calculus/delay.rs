//! A delay bound, and the method that has found it.

use serde::Serialize;

use crate::units::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "&'static str")]
pub enum Method {
    Tfa,
    FifoSfa,
    Sfa,
    Pmoo,
    /// One of the paper's estimates.
    PaperFormula,
    /// A server is overloaded, or bursts grow without end around a cycle.
    Unbounded,
    /// TFA, less the burst growth of the flows that travel with the packet.
    PathTfa,
    /// No worst case: a packet passes it with a probability of at most its slice's `risk`.
    Statistical,
}

impl From<Method> for &'static str {
    fn from(method: Method) -> Self {
        match method {
            Method::Tfa => "TFA",
            Method::FifoSfa => "FIFO SFA",
            Method::Sfa => "SFA",
            Method::Pmoo => "PMOO",
            Method::PaperFormula => "paper's estimate",
            Method::Unbounded => "unbounded",
            Method::PathTfa => "path TFA",
            Method::Statistical => "statistical",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[doc(hidden)]
pub struct Delay {
    pub time: Time,
    pub method: Method,
}

impl Delay {
    pub const UNBOUNDED: Self = Self { time: Time::INFINITE, method: Method::Unbounded };

    /// A NaN, as from 0 × ∞, never wins.
    #[must_use]
    pub fn least(self, other: Self) -> Self {
        if other.time < self.time { other } else { self }
    }
}
