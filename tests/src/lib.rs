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
pub mod marker;
pub mod place;
pub mod transfer;
mod trouble;

use std::fmt::Debug;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use tcpslice_common::units::Nanos;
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

/// Measures once, and again only if the machine was seen to stall meanwhile.
#[track_caller]
pub fn unless_stalled<T: Debug>(measure: impl FnMut() -> T, accepts: impl Fn(&T) -> bool) {
    if let Err(seen) = repeat_after_stalls(measure, accepts) {
        panic!("no stall explains {seen:?}");
    }
}

/// The error is the first measurement that is not accepted, though the machine did not stall.
#[track_caller]
pub fn repeat_after_stalls<T: Debug>(
    mut measure: impl FnMut() -> T,
    accepts: impl Fn(&T) -> bool,
) -> Result<(), T> {
    let began = Instant::now();
    let mut witness = Witness::ticking(Duration::from_millis(2)).expect("root may have priority");
    loop {
        let (from, seen) = (now(), measure());
        if accepts(&seen) {
            return Ok(());
        }
        if witness.stalls().within(from..now()) == Nanos(0) {
            return Err(seen);
        }
        assert!(began.elapsed() < PATIENCE, "the machine keeps stalling; last saw {seen:?}");
    }
}
