//! A connection's bytes, from the application's `write` to the other end's `read`.

use std::collections::{BTreeMap, VecDeque};

use tcpslice_common::units::Nanos;

use super::packet::Span;

#[derive(Default)]
pub(super) struct Stream {
    /// Where the bytes that are written, sent, and readable end.
    written: u64,
    sent: u64,
    readable: u64,
    lost: VecDeque<Span>,
    /// What has arrived behind a gap: its ends, by its starts.
    early: BTreeMap<u64, u64>,
    /// Where each message that is under way ends, and when it was written.
    messages: VecDeque<(u64, Nanos)>,
}

impl Stream {
    pub fn write_message(&mut self, bytes: u32, now: Nanos) {
        self.written += u64::from(bytes);
        self.messages.push_back((self.written, now));
    }

    pub fn set_unsent(&mut self, bytes: u64) {
        self.written = self.sent + bytes;
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent
    }

    pub fn unsent_bytes(&self) -> u64 {
        self.written - self.sent
    }

    pub fn has_lost(&self) -> bool {
        !self.lost.is_empty()
    }

    pub fn has_more(&self) -> bool {
        self.has_lost() || self.unsent_bytes() > 0
    }

    pub fn readable_bytes(&self) -> u64 {
        self.readable
    }

    pub fn is_read(&self) -> bool {
        self.readable == self.written
    }

    /// A lost segment first, and else up to `most_bytes` of new ones.
    pub fn send(&mut self, most_bytes: u32) -> Span {
        self.lost.pop_front().unwrap_or_else(|| {
            let (offset, bytes) = (self.sent, self.unsent_bytes().min(most_bytes.into()));
            self.sent += bytes;
            Span { offset, bytes: bytes as u32 }
        })
    }

    pub fn lose(&mut self, segment: Span) {
        self.lost.push_back(segment);
    }

    pub fn receive(&mut self, span: Span) {
        let end = span.offset + u64::from(span.bytes);
        if span.offset > self.readable {
            self.early.insert(span.offset, end);
            return;
        }
        self.readable = end;
        while let Some(end) = self.early.remove(&self.readable) {
            self.readable = end;
        }
    }

    /// When the next whole message was written.
    pub fn read_message(&mut self) -> Option<Nanos> {
        self.messages.pop_front_if(|(end, _)| *end <= self.readable).map(|(_, written)| written)
    }

    /// When the message was written that `span` holds whole. Earlier ones may never come.
    pub fn read_datagram(&mut self, span: Span) -> Option<Nanos> {
        let end = span.offset + u64::from(span.bytes);
        let index = self.messages.binary_search_by_key(&end, |(end, _)| *end).ok()?;
        self.messages.remove(index).map(|(_, written)| written)
    }

    /// Sends no more. Returns when each unfinished message was written.
    pub fn abandon(&mut self) -> impl Iterator<Item = Nanos> {
        (self.written, self.lost) = (self.sent, VecDeque::new());
        self.messages.drain(..).map(|(_, written)| written)
    }
}
