//! tcpslice on the real kernel. These need root, so plain `cargo test` reports them as ignored;
//! `cargo xtask test` runs them, one at a time. Those named `unemulated` are left out of the VMs,
//! and those named `unshared` need a kernel in which no other lab keeps the hosts' programs loaded.

mod agent;
mod applications;
mod cgroups;
mod deployment;
mod dscp_switches;
mod ecn;
mod faults;
mod feedback;
mod isolation;
mod kernels;
mod lab_commands;
mod manual;
mod marker;
mod members;
mod messages;
mod nat;
mod network_control;
mod one_machine;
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
mod varying;
mod watch;
mod wire;
