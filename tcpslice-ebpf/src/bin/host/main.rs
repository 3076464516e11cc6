//! The host's programs: the congestion control, and the selector that gives it to connections.
//!
//! An algorithm's name is global to the kernel, so the agents of all network namespaces share
//! these maps. Entries name their owner by its namespace's cookie.
#![cfg_attr(target_arch = "bpf", no_std, no_main)]

mod cgroup;
mod choice;
mod congestion;
mod naming;
mod registry;
mod selector;
mod socket;

tcpslice_ebpf::object_boilerplate!();
