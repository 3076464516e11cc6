//! The simulator's clock: events in order of time, and of creation where times are equal.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tcpslice_common::units::Nanos;

use super::packet::Packet;
use super::probes::Probe;
use crate::network::{LinkId, NodeId};
use crate::protocol::{Report, Update};

pub(super) enum ControlEvent {
    Report(NodeId, Box<Report>),
    Update(NodeId, Box<Update>),
    /// The controller's, and an agent's.
    Deadline,
    Wake(NodeId),
    /// The agent of a node, or else the controller.
    Death(Option<NodeId>),
}

pub(super) enum Event {
    // By flow.
    Start(usize),
    Write(usize),
    // By connection.
    Reset(usize),
    Send(usize),
    AckTimer(usize),
    LossTimer(usize),
    /// The sender takes a segment that is only late for lost.
    Overtaken(usize),
    /// The receiver says that it got a segment twice.
    DuplicateReported(usize),
    Arrive(Packet),
    Transmitted(LinkId),
    /// The port before a link that is shaped on arrival can take its next frame.
    ForeignPortFree(LinkId),
    Probe(Probe),
    FitBuffers,
    Control(ControlEvent),
}

/// The heap moves only small keys; the events wait in reused slots.
#[derive(Default)]
pub(super) struct Events {
    order: BinaryHeap<Reverse<(Nanos, u64, usize)>>,
    slots: Vec<Option<Event>>,
    free: Vec<usize>,
    created: u64,
}

impl Events {
    pub fn push(&mut self, at: Nanos, event: Event) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.created += 1;
        self.order.push(Reverse((at, self.created, slot)));
    }

    pub fn pop(&mut self) -> Option<(Nanos, Event)> {
        let Reverse((at, _, slot)) = self.order.pop()?;
        self.free.push(slot);
        Some((at, self.slots[slot].take()?))
    }
}
