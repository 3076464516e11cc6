//! The rig of the kernel tests, which the benchmarks use too. A failure here is a panic.
//!
//! The tests assert what a noisy machine cannot change: counts, shares, states and clean-up. All
//! traffic stays in namespaces of their own, and programs are attached only there.

pub mod candidates;
pub mod command;
pub mod exchange;
pub mod flood;
pub mod frames;
pub mod iperf;
pub mod lab;
pub mod manual;
pub mod marker;
pub mod office;
pub mod place;
pub mod rack;
pub mod transfer;
mod trouble;
pub mod up;

use std::fmt::Debug;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use tcpslice_user::lab::witness::Witness;
use tcpslice_user::system::now;
use tempfile::NamedTempFile;

/// Only ends a test that hangs. It leaves room for an emulated CPU.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn file_of(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().expect("/tmp is writable");
    std::fs::write(&file, text).expect("/tmp is writable");
    file
}

/// On loopback.
pub fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0")
        .and_then(|listener| listener.local_addr())
        .expect("a free port")
}

pub fn pause(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

/// Looks until what it sees is accepted, and returns that.
#[track_caller]
pub fn eventually<T: Debug>(mut look: impl FnMut() -> T, accepts: impl Fn(&T) -> bool) -> T {
    let began = Instant::now();
    loop {
        let seen = look();
        if accepts(&seen) {
            return seen;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting; last saw {seen:?}");
        pause(0.05);
    }
}

/// Measures once, and again only if the machine meanwhile stalled for `least_ms` at a stretch. The
/// caller knows how long a stall must be to spoil its measurement. Calls must not be nested.
#[track_caller]
pub fn unless_stalled<T: Debug>(
    least_ms: f64,
    mut measure: impl FnMut() -> T,
    accepts: impl Fn(&T) -> bool,
) {
    let (began, least) = (Instant::now(), Duration::from_secs_f64(least_ms / 1e3));
    // A stall is seen to last up to one tick longer than it did.
    let mut witness = Witness::ticking(least / 2).expect("root may have priority");
    loop {
        let (from, seen) = (now(), measure());
        if accepts(&seen) {
            return;
        }
        let stall = Duration::from_nanos(witness.stalls().longest_within(from..now()).0);
        assert!(stall >= least, "no stall explains {seen:?}; the longest took {stall:?}");
        assert!(began.elapsed() < PATIENCE, "the machine keeps stalling; last saw {seen:?}");
        eprintln!("measuring again after a stall of {stall:?}, having seen {seen:?}");
    }
}
