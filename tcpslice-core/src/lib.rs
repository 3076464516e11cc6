//! The part of tcpslice that needs no kernel. It has no I/O, no clock and no threads.
//!
//! | To | Use |
//! |---|---|
//! | Read a network file | [`network::Network::parse`] |
//! | See what its flows would get | [`plan::Plan::new`] |
//! | Bound the delays of fixed rates | [`calculus::saihu::bounds`] |
//! | Play it packet by packet | [`sim::run`], which gives [`results::Results`] |
//!
//! Quantities carry their [`units`]. Plans, bounds and results serialise to what the commands print
//! with `--json`.
//!
//! # Read, plan and simulate
//!
//! ```
//! use tcpslice_core::{network::Network, plan::Plan, sim};
//!
//! let network = Network::parse(r#"
//!     hosts = ["camera", "server"]
//!     routers = ["edge"]
//!     links = [{ ends = ["camera", "edge"] }, { ends = ["edge", "server"], rate = "100mbit" }]
//!     slices.video = { delay = "2ms", min_rate = "5mbit", max_rate = "80mbit" }
//!     flows = [{ name = "feed", count = 2, slice = "video", from = "camera", to = "server", stop = "1s" }]
//! "#)?;
//!
//! let plan = Plan::new(&network, None);
//! let feed = &plan.flows[0];
//! assert!(feed.admitted && feed.delay_bound_s.is_some_and(|bound| bound.millis() <= 2.0));
//! assert!((feed.rate_bps.mbit() - 48.5).abs() < 0.1);
//!
//! let results = sim::run(&network, sim::Options::default(), |_progress| {})?;
//! assert!(results.packets > 5_000 && results.failures().is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An error in a file has its line and the fix:
//!
//! ```
//! let error = tcpslice_core::network::Network::parse("host = ['a']").unwrap_err();
//! assert_eq!(error.to_string(), "line 1: unknown key `host`; did you mean `hosts`?");
//! ```
//!
//! # Bound
//!
//! A burst of 10 kbit waits for a server's latency of 1 ms, and takes 10 ms at 1 Mbit/s:
//!
//! ```
//! let bounds = tcpslice_core::calculus::saihu::bounds(br#"{
//!     "network": { "multiplexing": "FIFO" },
//!     "servers": [{ "name": "s", "service_curve": { "latencies": ["1ms"], "rates": ["1Mbps"] } }],
//!     "flows": [{ "name": "f", "path": ["s"], "arrival_curve": { "bursts": [10000], "rates": [1000] } }]
//! }"#)?;
//! assert!((bounds.flows[0].delay_bound_s.millis() - 11.0).abs() < 1e-9);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

// What is hidden serves the daemons and the lab. Its released functions keep working.
#[doc(hidden)]
pub mod agent;
#[doc(hidden)]
pub mod allocate;
pub mod calculus;
#[doc(hidden)]
pub mod controller;
mod model;
pub mod network;
#[doc(hidden)]
pub mod parity;
pub mod plan;
#[doc(hidden)]
pub mod protocol;
pub mod results;
pub mod sim;
pub mod units;
