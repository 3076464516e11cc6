//! The part of tcpslice that needs no kernel. It has no I/O, no clock and no threads.
//!
//! One price travels [`network`] → [`calculus`] → [`allocate`] → [`controller`]. [`plan`] answers
//! for one moment, [`sim`] plays a whole file, and [`results`] judges a run, simulated or real.
#![forbid(unsafe_code)]

pub mod allocate;
pub mod calculus;
pub mod controller;
pub mod network;
pub mod plan;
pub mod results;
pub mod sim;
pub mod units;
