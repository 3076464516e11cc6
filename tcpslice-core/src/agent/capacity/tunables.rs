//! The constants with which a line is followed. Those of the law come from a search in the simulator, on
//! mobile and generated traces, for the least delay at which the line stays four fifths full.

use tcpslice_common::units::Nanos;

use crate::units::{Data, Time};

/// While a line is busy, its shapers are moved this often. It is probed as often, if its floor allows.
pub const FOLLOWING_PERIOD: Nanos = Nanos::from_millis(25);
/// Else they are looked at this often, to see a transfer begin.
pub const QUIET_FOLLOWING_PERIOD: Nanos = Nanos::from_millis(125);
/// The longest probe is an echo request over IPv6 and Ethernet.
pub const PROBE_BYTES: u32 = 62;
pub const PROBE_PART_OF_FLOOR: f64 = 0.0099;
/// Enough to know the least round trip when traffic begins.
pub const IDLE_PROBE_PERIOD: Nanos = Nanos::from_millis(1_000);
/// Probes that are overdue by this much have met an outage, or a target that has stopped answering.
pub const LINE_SILENCE: Time = Time(1.0);
/// Three seconds of a busy line's probes, and the samples of somewhat more than [`FLAT_SPAN`].
pub const AWAITED_PROBES: usize = 120;
pub const KEPT_SAMPLES: usize = 16;
/// A longer silence is reported as what it may as well be: a target that does not answer.
pub const LONGEST_OUTAGE: Nanos = Nanos::from_millis(30_000);
/// A reply can be this late and still measure a rate.
pub const KEPT_COUNTS: Nanos = Nanos::from_millis(3_000);
/// Each sample moves the estimate of the jitter by this factor, so that it doubles in half a second.
pub const JITTER_STEP: f64 = 1.035;
/// Until it is measured, it is taken to be a mobile line's, so that it is not taken for a queue.
pub const FIRST_JITTER: Time = Time::from_millis(4.0);
pub const LEAST_JITTER: Time = Time::from_millis(0.5);
/// A probe has met a queue if its wait is over 1.5 ms + 0.7 × a frame's time + 2 × the jitter. It waits
/// for half a frame at our own shaper, and a timestamp is rounded to a millisecond.
pub const TOLERATED_WAIT: Time = Time::from_millis(1.5);
pub const TOLERATED_FRAMES: f64 = 0.7;
pub const TOLERATED_JITTERS: f64 = 2.0;
/// The queue stands after 2 + jitter / 2.5 ms such probes in a row, and at most 2 + 4.
pub const JITTER_FOR_A_SAMPLE: Time = Time::from_millis(2.5);
pub const MOST_DOUBTS: usize = 4;
/// While the other direction has the turn, a wait must be this many times longer, until the other has
/// drained for a round trip and this time. Meanwhile the shaper holds at this part of the capacity.
pub const OTHERS_WAITS: f64 = 4.0;
pub const DRAINED_IN_VAIN: Nanos = Nanos::from_millis(100);
pub const HOLDING_PART: f64 = 0.9;
/// A direction whose packets are no longer than this on average carries only ACKs and calls.
pub const LONGEST_ACKS: Data = Data(300.0 * 8.0);
/// A direction keeps the turn through a pause of its senders that is no longer than this.
pub const TURN_LINGERS: Nanos = Nanos::from_millis(300);
/// A wait that draining has not changed for this long is no queue.
pub const FLAT_SPAN: Nanos = Nanos::from_millis(300);
/// The parts of the capacity at which the shaper drains the far queue, and at which it starts again.
/// With less, cubic loses its window; with more, the queue returns before it is gone.
pub const DRAINING_PART: f64 = 0.65;
pub const RESUMING_PART: f64 = 0.82;
/// In parts of the rate for each second. The rate passes the old capacity slowly, after 0.7 s. If that
/// makes no queue it hastens, and is at twice the capacity after 1.3 s. So much jitter doubles those times.
pub const SLOW_GROWTH: f64 = 0.28;
pub const HASTE_AFTER: Time = Time(1.0);
pub const HASTE_POWER: i32 = 6;
pub const FASTEST_GROWTH: f64 = 2.5;
pub const SLOWING_JITTER: Time = Time::from_millis(10.0);
/// Long enough for several frames to arrive.
pub const ARRIVAL_SPAN: Nanos = Nanos::from_millis(50);
/// Traffic fills the shaper if it uses this part of its rate over this time. Cubic does so after a cut.
pub const FILLED_PART: f64 = 0.6;
pub const FILLED_SPAN: Nanos = Nanos::from_millis(75);
/// The line can carry at least what it has carried for this long without a queue.
pub const CARRIED_SPAN: Nanos = Nanos::from_millis(150);
/// The estimate averages over about this time of a queue, in which the old one counts for so long.
/// Both are multiplied by 1 + jitter / [`JITTER_FOR_A_SAMPLE`].
pub const ESTIMATE_MEMORY: Time = Time::from_millis(100.0);
pub const WEIGHT_OF_OLD_ESTIMATE: Time = Time::from_millis(20.0);
/// However slow the line becomes, the estimate stays at this part of the floor, to grow again from there.
pub const LEAST_PART_OF_FLOOR: f64 = 0.125;
/// A smaller move of the shaper than this waits until so many frames have passed since the last.
pub const LARGE_MOVE: f64 = 0.08;
pub const FRAMES_BETWEEN_MOVES: f64 = 25.0;
/// A line is in use with more than its probes take, and busy with half of its floor, each over its span.
pub const USED_PART_OF_FLOOR: f64 = 0.012;
pub const USED_SPAN: Nanos = Nanos::from_millis(500);
pub const BUSY_PART_OF_FLOOR: f64 = 0.5;
pub const BUSY_SPAN: Nanos = Nanos::from_millis(100);
/// Either lasts through a pause of this length, such as TCP's timeout.
pub const LOAD_LINGERS: Nanos = Nanos::from_millis(1_000);
/// An estimate is news when it has moved by this part, and at most this often.
pub const CAPACITY_NEWS: f64 = 0.02;
pub const CAPACITY_REPORT_PERIOD: Nanos = Nanos::from_millis(100);
/// A line that has been under its floor is shown so for this long, so that a health check can see it.
pub const UNDER_FLOOR_SHOWN: Nanos = Nanos::from_millis(2_000);
