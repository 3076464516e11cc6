//! The agent's constants, each with its reason.

use tcpslice_common::units::Nanos;

use crate::units::{Data, Time};

// The datapath

/// How often the interfaces and their queues are checked. A setup that failed is tried no more
/// often, as loading a program takes long.
pub const CHECK_PERIOD: Nanos = Nanos::from_millis(1_000);
/// Within the default `agent_timeout`, so that a passing lack of memory holds nobody up.
pub const WRITE_RETRY: Nanos = Nanos::from_millis(50);
/// Until a controller gives one. Only the metrics need the meters then.
pub const DEFAULT_METER_PERIOD: Nanos = Nanos::from_millis(1_000);
/// Reading the whole table of senders costs about as much as this many single look-ups, and one more
/// for every so many of its entries.
pub const LOOKUPS_FOR_TABLE: usize = 512;
pub const ENTRIES_FOR_LOOKUP: usize = 3;

// When a sender is looked at

/// Senders and pools are sampled this often: enough for several packets at 1 Mbit/s.
pub const SOURCE_PERIOD: Nanos = Nanos::from_millis(50);
/// A connection is reported at this age, unless it needs a grant sooner. Most that serve a single
/// request have closed by then.
pub const REPORTED_AT: Nanos = Nanos::from_millis(300);
/// One that goes on writing, as a call does, needs a grant from this age and count on.
pub const STREAM_AT: Nanos = Nanos::from_millis(50);
pub const STREAM_WRITES: u8 = 4;
/// A silent connection is looked at this often, until its reports have nothing left to change.
pub const SILENT_PERIOD: Nanos = Nanos::from_millis(500);
/// A connection that has been silent for this long is idle.
pub const IDLE_AFTER: Nanos = Nanos::from_millis(1_000);

// Rates and demand

/// Longer packets seldom come so slowly that whole ones spoil a pool's samples.
pub const LONGEST_CALL_PACKET: Data = Data(300.0 * 8.0);
/// A measured rate is news when it has moved by this part.
pub const NEWS: f64 = 0.02;
/// Meters that are read this seldom steer nothing finely.
pub const SELDOM: Time = Time::from_millis(200.0);
/// What follows a use falls only after this many samples, so that a pause unsettles nobody.
pub const FALL_SAMPLES: u32 = 10;
/// It then keeps its peak times this.
pub const MARGIN: f64 = 1.25;
/// It lends only if that frees a fifth.
pub const WORTH_LENDING: f64 = 0.8;
/// Whole packets make a slow source's samples jump, so small changes are taken from a longer mean.
pub const MEAN_OVER: Nanos = Nanos::from_millis(1_000);
/// A source that has outgrown its grant may not be done growing.
pub const GROWTH: f64 = 2.0;
/// A paced source cannot exceed its grant, and has outgrown it at this part.
pub const USED_UP: f64 = 0.9;

// A sender's watch on its promise

/// Reading a watch costs a look-up, so that is done this seldom unless the sender has news.
pub const WATCH_PERIOD: Nanos = Nanos::from_millis(1_000);
/// A first reading needs no more.
pub const FIRST_WATCH_AFTER: Nanos = Nanos::from_millis(250);
/// Loss holds a sender back while it has more to send, and gets less than this part of its rate.
pub const HELD_BELOW: f64 = 2.0 / 3.0;
/// That is said once such samples lead the others by this many, and until they no longer lead.
/// One loss is made up for in fewer.
pub const HELD_SAMPLES: u32 = 12;
/// A transfer is under its `min_rate` at this part of it, over at least this time and these frames.
/// That forgives a short stall, and the whole frames that a slow one sends.
pub const UNDER_MIN_RATE: f64 = 0.9;
pub const LEAST_SPAN: Nanos = Nanos::from_millis(500);
pub const LEAST_FRAMES: f64 = 16.0;

// Bursts

/// A slice's busiest stretch of this length gives its rate.
pub const BURST_PERIOD: Nanos = Nanos::from_millis(1_000);
/// Bursts are remembered for between so many periods with traffic and twice as many.
pub const BURST_SAMPLES: u32 = 60;
/// A transfer is known for one within a second, which can end in the third sample from its start.
pub const TRANSFER_START_SAMPLES: usize = 3;
/// A bucket of just that rate would have to be as deep as any chance cluster. The marker's next rate
/// above this is under twice the busiest.
pub const ABOVE_BUSIEST: f64 = 1.3;

// Probes

/// Four requests of at most 62 bytes a second, for each target.
pub const PROBE_PERIOD: Nanos = Nanos::from_millis(250);
/// A queue stands if so many replies in a row have waited in it. It is then seen in under two seconds.
pub const STANDING_SAMPLES: usize = 3;
/// After so long without a reply, nothing is known.
pub const PROBE_SILENCE: Nanos = Nanos::from_millis(3_000);
/// A queue that stands for longer is taken for a longer route, and only half of it counts.
pub const LEAST_ROUND_TRIP_WINDOW: Nanos = Nanos::from_millis(60_000);
/// A delay is news when it has moved by this much, and by one part in so many.
pub const PROBE_NEWS: Nanos = Nanos::from_micros(100);
pub const PROBE_NEWS_ONE_IN: u64 = 32;

// The best-effort queue

/// Each look is a netlink request, and a rate needs some packets to be measured.
pub const BUFFER_PERIOD: Nanos = Nanos::from_millis(100);
/// A FIFO holds this much of the rate that it gets. Every flow waits so long behind a transfer, and
/// with less, cubic could not keep the link full over a round trip of the internet.
pub const BUFFER_WAIT: Time = Time::from_millis(20.0);
/// Until it is seen to stay full, it has room for a first flight of TCP's.
pub const FIRST_BUFFER_PACKETS: f64 = 16.0;
/// With less, it could not take a packet while it sends one.
pub const LEAST_BUFFER_PACKETS: f64 = 2.0;
/// A queue that holds this many times its new size is emptied, as it would take too long to drain.
pub const STALE_BUFFER: f64 = 3.0;
/// A queue that shapes what arrives may drop this part, which is most of its margin under the line.
pub const TOLERATED_LOSS: f64 = 0.03;
/// With fewer packets in a sample, one drop would be more than that.
pub const LEAST_JUDGED_PACKETS: u32 = 40;
/// The end of a slow start loses many packets, but not in so many samples in a row.
pub const LOSSY_SAMPLES: u32 = 2;
/// The extra wait doubles from the first of these to the second, which holds BBR's two round trips
/// on most paths.
pub const FIRST_EXTRA_WAIT: Time = Time::from_millis(10.0);
pub const MOST_EXTRA_WAIT: Time = Time::from_millis(150.0);
/// For each period, so that it halves in seven seconds.
pub const EXTRA_WAIT_KEPT: f64 = 0.99;

/// A lost message makes its connection late for this long, so that a health check can see it.
pub(super) const LOSS_SHOWN: Nanos = Nanos::from_millis(5_000);
