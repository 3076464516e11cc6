//! Gives the algorithm to both ends of a connection that matches a slice.
//!
//! A client gets it before its SYN. A server has no socket of its own until the handshake ends,
//! so it agrees to ECN on the SYN and takes the algorithm before any data arrives. A client
//! that hears of its slice only from the server takes it then, and has no ECN.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{
    BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB, BPF_SOCK_OPS_HDR_OPT_LEN_CB, BPF_SOCK_OPS_NEEDS_ECN,
    BPF_SOCK_OPS_PARSE_HDR_OPT_CB, BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB,
    BPF_SOCK_OPS_TCP_CONNECT_CB, BPF_SOCK_OPS_TCP_LISTEN_CB, BPF_SOCK_OPS_WRITE_HDR_OPT_CB,
};
use aya_ebpf::helpers::bpf_setsockopt;
use aya_ebpf::macros::sock_ops;
use aya_ebpf::programs::SockOpsContext;
use tcpslice_common::abi::{ALGORITHM, ALGORITHM_WITHOUT_ECN, is_for_containers};
use tcpslice_common::packet::flow::{Address, FlowKey, map_ipv4};
use tcpslice_common::packet::traffic_class_of;
use tcpslice_common::slice::index::UNKNOWN_DSCP;
use tcpslice_common::slice::name::Choice;
use tcpslice_common::slice::rules::Rule;
use tcpslice_ebpf::fault;

use crate::registry::{self, Selection, names_slices, needs_ecn};
use crate::socket::{AF_INET6, SOL_TCP, Socket, TCP_CONGESTION, algorithm_name, is_ipv6};
use crate::{choice, naming};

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
        BPF_SOCK_OPS_TCP_CONNECT_CB => connect(context),
        BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB | BPF_SOCK_OPS_PARSE_HDR_OPT_CB => hear_server(context),
        BPF_SOCK_OPS_TCP_LISTEN_CB => names_slices(choice::owner(context))
            .then(|| naming::set(context, naming::WRITING, true)),
        BPF_SOCK_OPS_NEEDS_ECN if state == STATE_NEW_SYN_RECV => agree_to_ecn(context),
        BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB => accept(context),
        BPF_SOCK_OPS_HDR_OPT_LEN_CB | BPF_SOCK_OPS_WRITE_HDR_OPT_CB => name_slice(context),
        _ => None,
    }
}

#[inline(never)]
fn connect(context: &SockOpsContext) -> Option<()> {
    let (request, socket, owner) =
        (flow(context)?, Socket::of_operation(context)?, choice::owner(context));
    if names_slices(owner) {
        naming::set(context, naming::LISTENING, true);
    }
    let choice = choice::own(context, owner, &request, socket.dscp(is_ipv6(&request.source)));
    settle(context, socket, Selection { owner, choice })?;
    take_algorithm(context, const { algorithm_name(ALGORITHM) });
    Some(())
}

/// A server names its slice in its SYN-ACK, or in its first segments if its listener is older than
/// the slices.
#[inline(never)]
fn hear_server(context: &SockOpsContext) -> Option<()> {
    let socket =
        Socket::of_operation(context).filter(|_| context.cb_flags() & naming::LISTENING != 0)?;
    let before = registry::selection(socket.address());
    let owner = before.map_or_else(|| choice::owner(context), |it| it.owner);
    let choice = naming::heard(context, owner);
    let is_news = choice < before.map_or(Choice::NONE, |it| it.choice);
    let slice_id = is_news.then(|| settle(context, socket, Selection { owner, choice }))??;
    // Only a change of algorithm ends the connection's record in its old slice.
    if before.is_some() {
        set_option(context, SOL_TCP, TCP_CONGESTION, const { algorithm_name("reno") });
    }
    take_algorithm_late(context, socket, owner, slice_id);
    Some(())
}

/// The option that would name a slice cannot be read here.
#[inline(never)]
fn agree_to_ecn(context: &SockOpsContext) -> Option<()> {
    let (request, owner) = (flow(context)?.reversed(), choice::owner(context));
    let may_match = names_slices(owner) || registry::rule(owner, &request, UNKNOWN_DSCP).is_some();
    may_match.then(|| context.set_reply(1))
}

#[inline(never)]
fn accept(context: &SockOpsContext) -> Option<()> {
    let (socket, owner) = (Socket::of_operation(context)?, choice::owner(context));
    if names_slices(owner) {
        naming::set(context, naming::WRITING, false);
    }
    let request = flow(context)?.reversed();
    let over_ipv6 = is_ipv6(&request.source);
    let dscp = socket.client_dscp(over_ipv6);
    let choice = choice::own(context, owner, &request, dscp).min(naming::heard(context, owner));
    let slice_id = settle(context, socket, Selection { owner, choice })?;
    if socket.dscp(over_ipv6) != dscp
        && registry::rule(owner, &request, dscp).is_some_and(|it| it.dscp_set != Rule::ANY_DSCP)
    {
        reply_with(context, dscp, over_ipv6);
    }
    take_algorithm_late(context, socket, owner, slice_id);
    Some(())
}

/// Linux first asks how much room the options need, and then has them written.
#[inline(never)]
fn name_slice(context: &SockOpsContext) -> Option<()> {
    let is_asking = context.op() == BPF_SOCK_OPS_HDR_OPT_LEN_CB;
    let slice_id = match Socket::of_operation(context) {
        Some(socket) => registry::selection(socket.address())?.choice.to_name()?,
        None => name_for_request(context)?,
    };
    match is_asking {
        true if naming::is_over(context) => naming::set(context, naming::WRITING, false),
        true => naming::reserve(context),
        false => naming::write(context, slice_id),
    }
    Some(())
}

/// `None` if the client can find the slice by itself.
#[inline(always)]
fn name_for_request(context: &SockOpsContext) -> Option<u32> {
    let (request, owner) = (flow(context)?.reversed(), choice::owner(context));
    let choice = choice::own(context, owner, &request, 0);
    if is_for_containers(owner) { choice.to_name() } else { choice.beyond_rules() }
}

/// Returns the id of the slice, if there is one.
#[inline(always)]
fn settle(context: &SockOpsContext, socket: Socket, selection: Selection) -> Option<u32> {
    let slice_id = selection.choice.slice_id()?;
    if is_for_containers(selection.owner) || names_slices(selection.owner) {
        registry::keep_selection(socket.address(), selection)?;
    }
    if selection.choice.to_name().is_some() {
        naming::set(context, naming::WRITING, true);
    }
    Some(slice_id)
}

/// After the handshake. The algorithm cannot change to the other itself, as Linux allows no change
/// within another.
#[inline(always)]
fn take_algorithm_late(context: &SockOpsContext, socket: Socket, owner: u64, slice_id: u32) {
    if socket.has_ecn() || needs_ecn(owner, slice_id) {
        take_algorithm(context, const { algorithm_name(ALGORITHM) });
    } else {
        take_algorithm(context, const { algorithm_name(ALGORITHM_WITHOUT_ECN) });
    }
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
