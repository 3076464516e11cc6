//! What is analysed: servers, and the flows that cross them.

use super::curve::{Curve, Envelope, RateLatency};
use super::graph::Graph;
use crate::units::{Data, Time};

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

/// What a model of one priority level leaves out.
#[derive(Clone, Copy, Default)]
pub(crate) struct Setting<'a> {
    /// By server, or empty: how far it may be ahead of its line, as a token bucket is.
    pub ahead: &'a [Data],
    /// By server, or empty: it serves the greatest of these, of which the model's service is one.
    pub services: &'a [Vec<RateLatency>],
    pub with_path_tfa: bool,
    pub has_level_below: bool,
}
