//! The controller's constants, each with its reason. Those of the paper's descent are beside it, and
//! what an operator may set is in the file's `[control]`.

use tcpslice_common::units::Nanos;

use crate::protocol::HEARTBEAT;
use crate::units::Time;

// Agents

/// An agent that is silent for so long is slow, whatever `agent_timeout` says. A busy machine can
/// miss two heartbeats.
pub const AGENT_SILENCE: Nanos = Nanos(3 * HEARTBEAT.0);
/// How long a new controller waits for agents before it plans without them. They retry every 200 ms.
pub const RECOVERY_TIMEOUT: Nanos = Nanos::from_millis(1_500);
/// An update of a large change is held until it has this many entries, as each message costs time.
pub const FULL_UPDATE_ENTRIES: usize = 48;
/// What one message takes from the work budget.
pub const STEPS_PER_MESSAGE: usize = 16;
/// The twin needs meters only for `status`.
pub const TWIN_METER_PERIOD: Nanos = Nanos::from_millis(250);

// Flows

/// A flow whose host is out of reach keeps its reservation until it has been silent for this long.
pub const ORPHAN_LIFE: Nanos = Nanos::from_millis(60_000);
/// The search for such flows visits every flow, so it is made only this often.
pub const ORPHAN_CHECK: Nanos = Nanos::from_millis(1_000);
/// For this long after a pool has run dry, its busier flows ask for grants of their own.
pub const POOL_DRY_FOR: Nanos = Nanos::from_millis(1_000);

// Paths

/// Each NAT takes a round of questions, and so does each turn away from the file's path.
pub const MOST_QUERY_ROUNDS: u32 = 12;
/// For one flow. No real path has more, and an agent that keeps changing its answers gains nothing.
pub const MOST_TRANSLATIONS: usize = 4;
pub const MOST_HINTS: usize = 16;
/// A sender that gets so many full frames acknowledged while a meter is silent has gone round it.
pub const MISSED_FRAMES: f64 = 8.0;
/// Any sender without an agent can cause a query of its path, so their number and rate are limited.
pub const MOST_UNPACED_QUERIES: usize = 256;
pub const UNPACED_QUERY_PAUSE: Nanos = Nanos::from_millis(1_000);
/// Each is kept until the controller restarts, and slows every later change of the pools.
pub const MOST_LEARNED_PATHS: usize = 4_096;
/// Paths that do not fit together are tried one by one, and plans wait meanwhile.
pub const MOST_PATHS_IN_A_JOB: usize = 16;
/// A path that did not fit is tried again this often, as flows may have closed.
pub const LEARNED_PATH_RETRY: Nanos = Nanos::from_millis(5_000);
/// It is given up after this silence, which is longer than a marker's longest between two announcements.
pub const LEARNED_PATH_UNUSED: Nanos = Nanos::from_millis(15_000);

// Probes

/// Any sender without an agent can add a path. Those past this many go unwatched.
pub const MOST_WATCHED_PATHS: usize = 4_096;
/// A new path is probed at once. This often, those that have fallen silent are given up.
pub const WATCH_PLANNING_PERIOD: Nanos = Nanos::from_millis(5_000);
/// What a probe's two kernels may add to its delay, which no promise covers.
pub const STACK_ALLOWANCE: Time = Time::from_millis(0.5);
/// Traffic that a slice's spare pool had no room for is told of for this long.
pub const BORROWED_SHOWN: Nanos = Nanos::from_millis(2_000);

// Plans

/// The same job would likely fail again at once.
pub const AFTER_FAILED_JOB: Nanos = Nanos::from_millis(250);
/// Rates are rounded down to this many significant bits, 0.1%, so that a distant change in a
/// large network sends nothing.
pub const RATE_BITS: u32 = 11;
/// The arrivals that headroom is kept for fall by this factor with each plan, so a burst is remembered
/// for a few plans.
pub const ARRIVALS_FADING: f64 = 0.8;
/// After so long without an arrival, the other flows get that rate back.
pub const ARRIVALS_QUIET: Nanos = Nanos::from_millis(10_000);
/// A step of `reactive` prices every flow and reads every meter. For each time this many flows it gets
/// one period more, so that its work cannot crowd out the agents' messages.
pub const FLOWS_PER_PERIOD: usize = 500;

// Rollout

/// After a host has begun to pace, its last free packets get this long to reach the routers.
pub const HANDOVER: Nanos = Nanos::from_millis(10);
/// A sender slower than one packet in this time is not waited for, if its policer forgives the one
/// packet that is timed by its old rate. If not, it is waited for longer.
pub const LONGEST_INTERVAL: Time = Time::from_millis(25.0);
pub const LONGEST_UNFORGIVEN_INTERVAL: Time = Time::from_millis(250.0);
/// A link that is booked to its last bit would never drain. Real ones are not used so fully.
pub const LEAST_SLACK_PART: f64 = 0.01;

// What routers let through

/// ACKs are about 90 bytes for each full segment; this leaves room for short segments too.
pub const ACK_RATE_PART: f64 = 0.125;
/// The ACKs of a large window can come back together.
pub const ACK_BURST_BYTES: u32 = 32_768;
/// Under `reactive` the policer allows this much above the highest recent price's rate, for the
/// source's error.
pub const POLICED_ABOVE: f64 = 1.5;
/// Handshakes and first packets may pass a flood at this part of a link, and so many at once.
pub const SIGNALLING_PART: f64 = 0.1;
pub const SIGNALLING_PACKETS: f64 = 256.0;
/// An agent's own connection gets this part of a router's slowest link, and a burst for a whole update.
pub const AGENT_RATE_PART: f64 = 0.05;
pub const AGENT_BURST_PACKETS: f64 = 256.0;

// Status

/// A share of demoted packets below this is a late timer, not a sender at fault.
pub const DEMOTED_NOTICED: f32 = 0.05;
/// A rate counts as reached at this part of it, as measured rates are noisy.
pub const RATE_REACHED: f64 = 0.9;
/// Its own bucket holds a sender closer to `max_rate` than that.
pub const AT_MAX_RATE: f64 = 0.97;
/// A pool is shown as exceeded for long enough that someone who asks now and then sees it.
pub const EXCEEDED_SHOWN: Nanos = Nanos::from_millis(10_000);
/// For `suggest`. The agents remember bursts for up to as long.
pub const HIGHEST_KEPT: Nanos = Nanos::from_millis(120_000);
/// A transition is logged at once. What the agents report, such as lateness, is looked for this often.
pub const LOG_SWEEP_PERIOD: Nanos = Nanos::from_millis(100);

/// `status` tells of so many connections that could not be tracked. The counter has them all.
pub(super) const MOST_UNTRACKED: usize = 1_024;

/// A marker tells of a sender without a grant at least every 12.8 s, for as long as that sends.
pub(super) const UNPACED_SHOWN: Nanos = Nanos::from_millis(30_000);
