//! tcpslice on the real kernel. These need root, so plain `cargo test` reports them as ignored;
//! `cargo xtask test` runs them, one at a time. Those named `unemulated` are left out of the VMs.

mod agent;
mod applications;
mod deployment;
mod faults;
mod feedback;
mod isolation;
mod kernels;
mod lab_commands;
mod marker;
mod messages;
mod nat;
mod network_control;
mod operating;
mod paths;
mod ports;
mod selection;
mod shapes;
mod sharing;
mod standbys;
mod switches;
mod tables;
mod tunnels;
mod unmanaged;
mod upgrade;
mod watch;
mod wire;
