//! Gives the algorithm to both ends of a connection that matches a slice.
//!
//! A client gets it before its SYN. A server has no socket of its own until the handshake ends,
//! so it agrees to ECN on the SYN and takes the algorithm before any data arrives.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{
    BPF_SOCK_OPS_NEEDS_ECN, BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB, BPF_SOCK_OPS_TCP_CONNECT_CB,
};
use aya_ebpf::helpers::{bpf_get_netns_cookie, bpf_setsockopt};
use aya_ebpf::macros::sock_ops;
use aya_ebpf::programs::SockOpsContext;
use tcpslice_common::abi::{ALGORITHM, ALGORITHM_WITHOUT_ECN};
use tcpslice_common::packet::flow::{Address, FlowKey, map_ipv4};
use tcpslice_common::packet::traffic_class_of;
use tcpslice_common::slice::index::UNKNOWN_DSCP;
use tcpslice_common::slice::rules::Rule;
use tcpslice_ebpf::fault;

use crate::registry::{self, needs_ecn, owner_of};
use crate::socket::{AF_INET6, SOL_TCP, Socket, TCP_CONGESTION, algorithm_name, is_ipv6};

const TCP_NODELAY: i32 = 1;
/// The options that hold DSCP and ECN, each as its level and name.
const IP_TOS: (i32, i32) = (0, 1);
const IPV6_TCLASS: (i32, i32) = (41, 67);
const STATE_NEW_SYN_RECV: u32 = 12;
/// What a sock_ops program returns when the operation may go on.
const PROCEED: u32 = 1;

#[sock_ops]
pub fn ts_selector(context: SockOpsContext) -> u32 {
    select(&context);
    PROCEED
}

#[inline(always)]
fn select(context: &SockOpsContext) -> Option<()> {
    // SAFETY: the context is valid while the program runs.
    let state = unsafe { (*context.ops).state };
    match context.op() {
        BPF_SOCK_OPS_TCP_CONNECT_CB => {
            let request = flow(context)?;
            let dscp = Socket::of_operation(context)?.dscp(is_ipv6(&request.source));
            registry::rule(owner(context), &request, dscp)?;
            take_algorithm(context, const { algorithm_name(ALGORITHM) });
        }
        BPF_SOCK_OPS_NEEDS_ECN if state == STATE_NEW_SYN_RECV => {
            let request = flow(context)?.reversed();
            registry::rule(owner(context), &request, UNKNOWN_DSCP)?;
            context.set_reply(1);
        }
        BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB => {
            let request = flow(context)?.reversed();
            let over_ipv6 = is_ipv6(&request.source);
            let socket = Socket::of_operation(context)?;
            let dscp = socket.client_dscp(over_ipv6);
            let rule = registry::rule(owner(context), &request, dscp)?;
            if rule.dscp_set != Rule::ANY_DSCP && socket.dscp(over_ipv6) != dscp {
                reply_with(context, dscp, over_ipv6);
            }
            // The algorithm cannot make this change itself, as Linux allows none within another.
            if socket.has_ecn() || needs_ecn(owner(context), rule) {
                take_algorithm(context, const { algorithm_name(ALGORITHM) });
            } else {
                take_algorithm(context, const { algorithm_name(ALGORITHM_WITHOUT_ECN) });
            }
        }
        _ => {}
    }
    Some(())
}

#[inline(always)]
fn owner(context: &SockOpsContext) -> u64 {
    // SAFETY: the helper is given this program's context.
    owner_of(unsafe { bpf_get_netns_cookie(context.as_ptr()) })
}

/// From this end to the other. A connection of a host to itself crosses no link, and is left out.
#[inline(always)]
fn flow(context: &SockOpsContext) -> Option<FlowKey> {
    // The verifier wants each context field read by itself, at a constant offset. Reads
    // under a branch would be merged into one at a computed offset, so all are read.
    macro_rules! word {
        ($($field:tt)+) => {
            // SAFETY: the context is valid while the program runs.
            unsafe { (&raw const (*context.ops).$($field)+).read_volatile() }
        };
    }
    let join = |[a, b, c, d]: [u32; 4]| -> Address {
        (u128::from(a) | u128::from(b) << 32 | u128::from(c) << 64 | u128::from(d) << 96)
            .to_le_bytes()
    };
    let ipv6 = (
        join([word!(local_ip6[0]), word!(local_ip6[1]), word!(local_ip6[2]), word!(local_ip6[3])]),
        join([
            word!(remote_ip6[0]),
            word!(remote_ip6[1]),
            word!(remote_ip6[2]),
            word!(remote_ip6[3]),
        ]),
    );
    let ipv4 =
        (map_ipv4(word!(local_ip4).to_ne_bytes()), map_ipv4(word!(remote_ip4).to_ne_bytes()));
    let (source, destination) = if context.family() == u32::from(AF_INET6) { ipv6 } else { ipv4 };
    (u128::from_ne_bytes(source) != u128::from_ne_bytes(destination)).then(|| FlowKey {
        source,
        destination,
        source_port: context.local_port() as u16,
        destination_port: u32::from_be(context.remote_port()) as u16,
    })
}

/// Routers know the replies that have no grant by their DSCP.
#[inline(always)]
fn reply_with(context: &SockOpsContext, dscp: u8, over_ipv6: bool) {
    let (level, name) = if over_ipv6 { IPV6_TCLASS } else { IP_TOS };
    if !set_option(context, level, name, i32::from(traffic_class_of(dscp))) {
        fault!(
            DscpRefused,
            "replies to an IPv4 client of an IPv6 socket lack its DSCP; set net.ipv4.tcp_reflect_tos=1"
        );
    }
}

#[inline(always)]
fn take_algorithm(context: &SockOpsContext, name: [u8; 16]) {
    // Nagle's algorithm would hold a second small write until the first one's delayed ACK.
    set_option(context, SOL_TCP, TCP_NODELAY, 1_i32);
    if !set_option(context, SOL_TCP, TCP_CONGESTION, name) {
        fault!(
            AlgorithmRefused,
            "a socket refused the congestion control; does its route lock one?"
        );
    }
}

/// A connection that cannot take an option goes on without it.
#[inline(always)]
fn set_option<T>(context: &SockOpsContext, level: i32, name: i32, mut value: T) -> bool {
    let bytes = size_of::<T>() as i32;
    // SAFETY: the helper reads `bytes` bytes from the stack.
    unsafe { bpf_setsockopt(context.as_ptr(), level, name, (&raw mut value).cast(), bytes) == 0 }
}
