//! The `tcpslice` program: everything that touches the kernel, the network or the terminal.
//!
//! It is a library only so that the benchmarks and kernel tests can reach its parts. The
//! interfaces that stay stable are the command line, its JSON, the gRPC API and the metrics.

pub mod agent;
pub mod api;
pub mod bpf;
pub mod cli;
pub mod controller;
mod doctor;
pub mod input;
pub mod lab;
mod metrics;
pub mod netlink;
pub mod output;
mod paper;
pub mod system;
mod up;
