//! What is analysed: servers, and the flows that cross them.

use super::curve::{Curve, Envelope, RateLatency};
use super::graph::Graph;
use crate::units::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Scheduling {
    /// Any work-conserving order.
    Blind,
    Fifo,
}

#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Server {
    pub service: RateLatency,
    /// The longest that a bit waits for the rest of its packet before it goes on.
    pub packet_time: Time,
    /// What the outgoing line can carry, if that is to be used.
    pub line: Option<Envelope>,
}

/// Curves of several segments, of which the model's buckets and services are one piece each.
#[derive(Clone, Copy)]
#[doc(hidden)]
pub struct Shapes<'a> {
    pub arrivals: &'a [Curve],
    pub services: &'a [Vec<RateLatency>],
}

#[derive(Clone, Copy)]
#[doc(hidden)]
pub struct Model<'a> {
    pub graph: &'a Graph,
    pub scheduling: Scheduling,
    pub servers: &'a [Server],
    /// By flow.
    pub arrivals: &'a [Envelope],
    pub shapes: Option<Shapes<'a>>,
}
