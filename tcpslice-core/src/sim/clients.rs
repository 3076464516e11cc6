//! The clients of a [`Draw`]. Each waits for its reply before it asks for the next.

use tcpslice_common::units::Nanos;

use crate::parity::{Contender, Draw, Request};
use crate::units::{Data, Time};

/// A client is one of the file's flows.
pub(super) struct Clients {
    pub contender: Contender,
    is_in_step: bool,
    /// By client.
    requests: Vec<Box<dyn Iterator<Item = Request>>>,
    sizes: Vec<Data>,
    /// Replies that are asked for or planned, and have not arrived.
    awaited: usize,
    arrived: usize,
    total_time: Time,
}

impl Clients {
    pub fn new(draw: &Draw, contender: Contender) -> Self {
        Self {
            contender,
            is_in_step: draw.is_in_step,
            requests: (0..draw.clients).map(|it| Box::new(draw.requests(it)) as Box<_>).collect(),
            sizes: vec![Data::ZERO; draw.clients],
            awaited: 0,
            arrived: 0,
            total_time: Time::ZERO,
        }
    }

    /// Plans a client's next request, and returns the pause before it.
    pub fn ask(&mut self, client: usize) -> Option<Nanos> {
        let request = self.requests[client].next()?;
        (self.sizes[client], self.awaited) = (request.size, self.awaited + 1);
        Some(request.pause.nanos())
    }

    pub fn size(&self, client: usize) -> Data {
        self.sizes[client]
    }

    /// Returns the clients that may ask again.
    pub fn receive(&mut self, client: usize, took: Nanos) -> std::ops::Range<usize> {
        (self.awaited, self.arrived) = (self.awaited - 1, self.arrived + 1);
        self.total_time += took.into();
        match (self.is_in_step, self.awaited) {
            (false, _) => client..client + 1,
            (true, 0) => 0..self.sizes.len(),
            (true, _) => 0..0,
        }
    }

    pub fn are_done(&self) -> bool {
        self.awaited == 0 && self.arrived > 0
    }

    /// Infinite if a reply never came.
    pub fn mean_time(&self) -> Time {
        if self.are_done() {
            self.total_time * (self.arrived as f64).recip()
        } else {
            Time::INFINITE
        }
    }
}
