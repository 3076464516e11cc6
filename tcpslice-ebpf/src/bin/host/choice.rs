//! Which agent a socket belongs to, and which of its slices.

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::bpf_get_netns_cookie;
use aya_ebpf::programs::SockOpsContext;
use tcpslice_common::abi::ANY_NETNS;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::slice::name::Choice;

use crate::cgroup::Cgroup;
use crate::registry;

#[inline(always)]
pub fn owner(context: &SockOpsContext) -> u64 {
    // SAFETY: the helper is given this program's context.
    match registry::owner_of(unsafe { bpf_get_netns_cookie(context.as_ptr()) }) {
        ANY_NETNS => ts_container_owner(Cgroup::of(context).0),
        own => own,
    }
}

/// The agent whose `--cgroup` is nearest above it. These functions are global, so that the verifier
/// walks their loops only once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ts_container_owner(cgroup: u64) -> u64 {
    let owners = Cgroup(cgroup).paths().map(|path| registry::owner_of(path.0));
    owners.fold(ANY_NETNS, |outer, inner| if inner == ANY_NETNS { outer } else { inner })
}

/// By all that this end knows. `request` runs from the client to the server.
#[inline(always)]
pub fn own(context: &SockOpsContext, owner: u64, request: &FlowKey, dscp: u8) -> Choice {
    // SAFETY: the request is a reference.
    let by_rule = u32::try_from(unsafe { ts_slice_by_rule(owner, request, dscp.into()) })
        .map_or(Choice::NONE, |id| Choice::by_rule(id, registry::ranked(owner, id)));
    if !registry::names_slices(owner) {
        return by_rule;
    }
    // SAFETY: as above.
    by_rule.min(Choice(unsafe { ts_by_cgroup(owner, Cgroup::of(context).0, request, dscp.into()) }))
}

/// Returns the slice's id, or −1.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_slice_by_rule(owner: u64, request: *const FlowKey, dscp: u32) -> i64 {
    // SAFETY: its caller passes a reference.
    let rule = unsafe { request.as_ref() }.and_then(|it| registry::rule(owner, it, dscp as u8));
    rule.map_or(-1, |rule| rule.terms.slice_id.into())
}

/// Returns a [`Choice`].
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_by_cgroup(
    owner: u64,
    cgroup: u64,
    request: *const FlowKey,
    dscp: u32,
) -> u64 {
    let choices = Cgroup(cgroup).paths().map(|path| {
        // SAFETY: its caller passes a reference.
        let found = unsafe { ts_slice_by_rule(path.rules_of(owner), request, dscp) };
        Choice::by_name(u32::try_from(found).ok().and_then(|id| registry::ranked(owner, id)))
    });
    choices.fold(Choice::NONE, Choice::min).0
}
