//! What a sender shows of itself, to its agent and to `bpftool`.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::backlog::Activity;
use super::round_trip::LeastRoundTrip;
use crate::packet::overhead::Overhead;
use crate::units::{Nanos, Stamp};

/// A connection that sends after so long a silence tells its agent, which need not poll a silent one.
pub const QUIET_AFTER: Nanos = Nanos::from_millis(25);

/// [`crate::sender`] has the diagram.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum State {
    /// The connection runs the congestion control of format 1 or 2, which shows none of this.
    #[default]
    Older,
    Free,
    Draining,
    Paced,
    Plain,
}

/// What stopped the latest send.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub enum Limit {
    #[default]
    Application,
    /// The receiver's window is full.
    Receiver,
    /// The congestion window is full.
    Window,
    /// The same, after a loss has cut that window.
    Loss,
    /// Its packets have left, and wait in a queue.
    Queue,
    /// The price's rate, or `max_rate`.
    Rate,
}

/// The three enums are where formats 1 and 2 have zeros.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Progress {
    pub least_round_trip: LeastRoundTrip,
    /// Of its latest send or ACK.
    pub active_at: Stamp,
    /// Those of its watch and its promise, kept here to spare each send two look-ups.
    pub(crate) ceiling_kbps: u32,
    pub(crate) overhead: Overhead,
    /// What has been acknowledged since a moment, by which it judges a grant.
    pub(crate) delivered_since: Stamp,
    pub(crate) delivered_segments: u32,
    /// The longest that it has sent, with its headers.
    pub largest_frame_bytes: u16,
    /// How often it has begun to send with nothing waiting. The count stops at its limit.
    pub writes: u8,
    /// Its slice's `delay`, rounded up and at most 255. 0 before its first ACK.
    pub(crate) delay_ms: u8,
    /// Its grant has come during the present transfer.
    pub(crate) is_planned: u8,
    pub activity: Activity,
    pub limit: Limit,
    pub state: State,
}
