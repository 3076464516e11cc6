//! The maps through which connections and their agent talk.

use core::ffi::c_void;
use core::ptr;

use aya_ebpf::bindings::{
    BPF_NOEXIST, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, BPF_SK_STORAGE_GET_F_CREATE,
};
use aya_ebpf::btf_maps::{Array, HashMap, HashOfMaps, RingBuf, SkStorage};
use aya_ebpf::helpers::generated::bpf_sk_storage_get;
use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_ktime_get_ns, bpf_map_update_elem};
use aya_ebpf::macros::btf_map;
use tcpslice_common::abi::{ANY_NETNS, ANY_SLICE, MAX_SOURCES, Overflows, SliceKey, SourceRecord};
use tcpslice_common::host::messages::Declared;
use tcpslice_common::host::promise::Promise;
use tcpslice_common::host::source::Grant;
use tcpslice_common::host::watch::Watch;
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::sender::News;
use tcpslice_common::slice::name::{Choice, Ranked};
use tcpslice_common::slice::rules::Rule;
use tcpslice_ebpf::rules::{Nodes, Rules, Table};
use tcpslice_ebpf::{NO_PREALLOC, fault};

const MAX_OWNERS: usize = 4096;

#[btf_map(name = "ts_rules")]
static RULES: Rules = Rules::new();
#[btf_map(name = "ts_rule_index")]
static RULE_INDEX: Nodes = Nodes::new();

/// The slices whose connections may borrow, with their `messages`.
#[btf_map(name = "ts_slices")]
static SLICES: HashMap<SliceKey, Declared, 65_536, NO_PREALLOC> = HashMap::new();

#[btf_map(name = "ts_promises")]
static PROMISES: HashMap<SliceKey, Promise, 65_536, NO_PREALLOC> = HashMap::new();

#[btf_map(name = "ts_ranks")]
static RANKS: HashMap<SliceKey, Ranked, 65_536, NO_PREALLOC> = HashMap::new();

/// What the selector has found for a socket, where the congestion control could not find it again.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Selection {
    pub owner: u64,
    pub choice: Choice,
}

#[btf_map(name = "ts_selections")]
static SELECTIONS: SkStorage<Selection> = SkStorage::new();

/// Written by the kernel, by source id. It is no LRU: a flood must not evict an admitted flow.
#[btf_map(name = "ts_sources")]
static SOURCES: HashMap<u64, SourceRecord, MAX_SOURCES, NO_PREALLOC> = HashMap::new();

#[btf_map(name = "ts_watches")]
static WATCHES: HashMap<u64, Watch, MAX_SOURCES, NO_PREALLOC> = HashMap::new();

/// Written by agents, by source id.
#[btf_map(name = "ts_grants")]
static GRANTS: HashMap<u64, Grant, MAX_SOURCES, NO_PREALLOC> = HashMap::new();

/// An entry here makes an owner of a namespace, or of the containers under a cgroup.
#[btf_map(name = "ts_overflows")]
static OVERFLOWS: HashMap<u64, Overflows, MAX_OWNERS, NO_PREALLOC> = HashMap::new();

/// Each owner's ring of the ids of sources that have news. The size here is only that of a template,
/// which must still be whole pages, and those are up to 64 kB.
#[btf_map(name = "ts_events")]
static EVENTS: HashOfMaps<u64, RingBuf<u64, { 1 << 16 }>, MAX_OWNERS> = HashOfMaps::new();

/// A record is too large to build on the stack, so a new one starts as a copy of this.
#[btf_map(name = "ts_blank")]
static BLANK: Array<SourceRecord, 1> = Array::new();

const _: () = assert!(size_of::<Watch>() <= size_of::<SourceRecord>());

#[inline(always)]
pub fn owner_of(netns: u64) -> u64 {
    if OVERFLOWS.get_ptr(netns).is_some() { netns } else { ANY_NETNS }
}

/// `request` runs from the client to the server.
#[inline(always)]
pub fn rule(owner: u64, request: &FlowKey, dscp: u8) -> Option<&'static Rule> {
    Table { rules: &RULES, nodes: &RULE_INDEX, netns: owner }.find(request, dscp)
}

#[inline(always)]
pub fn names_slices(owner: u64) -> bool {
    RANKS.get_ptr(SliceKey { netns: owner, slice_id: ANY_SLICE }).is_some()
}

#[inline(always)]
pub fn ranked(owner: u64, slice_id: u32) -> Option<&'static Ranked> {
    // SAFETY: RCU keeps an entry readable until the program ends.
    unsafe { RANKS.get(SliceKey { netns: owner, slice_id: slice_id.into() }) }
}

#[inline(always)]
fn selection_slot(socket: *mut c_void, flags: u32) -> Option<&'static mut Selection> {
    let map = (&raw const SELECTIONS).cast_mut().cast();
    // SAFETY: the verifier checks the socket, which keeps its entry alive and is locked.
    unsafe {
        bpf_sk_storage_get(map, socket, ptr::null_mut(), flags.into()).cast::<Selection>().as_mut()
    }
}

#[inline(always)]
pub fn selection(socket: *mut c_void) -> Option<Selection> {
    selection_slot(socket, 0).copied()
}

#[inline(always)]
pub fn keep_selection(socket: *mut c_void, selection: Selection) -> Option<()> {
    selection_slot(socket, BPF_SK_STORAGE_GET_F_CREATE).map(|slot| *slot = selection)
}

#[inline(always)]
fn count_overflow(owner: u64, count: impl FnOnce(&mut Overflows)) {
    if let Some(overflows) = OVERFLOWS.get_ptr_mut(owner) {
        // SAFETY: RCU keeps the entry alive. A race between CPUs can lose a count.
        count(unsafe { &mut *overflows });
    }
}

/// Makes a blank record, and returns its id.
#[inline(always)]
pub fn create(owner: u64) -> Option<u64> {
    let blank = BLANK.get_ptr(0)?;
    // SAFETY: the helpers have no precondition.
    let (now, cpu) = unsafe { (bpf_ktime_get_ns(), bpf_get_smp_processor_id()) };
    // No CPU opens two connections in one nanosecond.
    let id = now ^ u64::from(cpu) << 52;
    // SAFETY: both maps have this key, and zeroed values that are no longer than the blank.
    let insert = |map: *const ()| unsafe {
        let key = (&raw const id).cast();
        bpf_map_update_elem(map.cast_mut().cast(), key, blank.cast(), BPF_NOEXIST.into()) == 0
    };
    if !insert((&raw const SOURCES).cast()) {
        count_overflow(owner, |overflows| overflows.sources += 1);
        fault!(SourcesFull, "ts_sources has no room; new connections run as best effort");
        return None;
    }
    if !insert((&raw const WATCHES).cast()) {
        fault!(Unwatched, "ts_watches has no room; the delay of a connection goes unmeasured");
    }
    Some(id)
}

/// Id 0 stands for a connection of no slice.
#[inline(always)]
pub fn record(id: u64) -> Option<&'static mut SourceRecord> {
    // SAFETY: only its socket's callbacks write a record, and they hold the socket's lock.
    if id == 0 { None } else { SOURCES.get_ptr_mut(id).map(|record| unsafe { &mut *record }) }
}

#[inline(always)]
pub fn watch(id: u64) -> Option<&'static mut Watch> {
    // SAFETY: as for `record`.
    WATCHES.get_ptr_mut(id).map(|watch| unsafe { &mut *watch })
}

#[inline(always)]
pub fn promise(record: &SourceRecord) -> Option<&'static Promise> {
    let slice_id = record.law.grant.terms.slice_id.into();
    // SAFETY: RCU keeps an entry readable until the program ends.
    unsafe { PROMISES.get(SliceKey { netns: record.netns, slice_id }) }
}

/// Whether routers would give no priority to packets of this slice that lack ECT.
#[inline(always)]
pub fn needs_ecn(owner: u64, slice_id: u32) -> bool {
    let key = SliceKey { netns: owner, slice_id: slice_id.into() };
    // SAFETY: RCU keeps an entry readable until the program ends.
    unsafe { PROMISES.get(key) }.is_none_or(|promise| promise.serves_not_ect == 0)
}

#[inline(always)]
pub fn grant(id: u64) -> Option<&'static Grant> {
    // SAFETY: RCU keeps an entry readable until the program ends.
    unsafe { GRANTS.get(id) }
}

#[inline(always)]
pub fn declared(owner: u64, slice_id: u32) -> Option<&'static Declared> {
    // SAFETY: RCU keeps an entry readable until the program ends.
    unsafe { SLICES.get(SliceKey { netns: owner, slice_id: slice_id.into() }) }
}

#[inline(always)]
pub fn notify(owner: u64, id: u64, news: News) {
    let flags = match news {
        News::None => return,
        News::CanWait => BPF_RB_NO_WAKEUP,
        News::Urgent => BPF_RB_FORCE_WAKEUP,
    };
    // SAFETY: RCU keeps the ring alive until the program ends.
    if unsafe { EVENTS.get(&owner) }.is_some_and(|ring| ring.output(id, flags.into()).is_err()) {
        count_overflow(owner, |overflows| overflows.events += 1);
        fault!(EventLost, "an agent does not read its events; it will find new connections late");
    }
}

#[inline(always)]
pub fn remove(id: u64) {
    let Some(record) = record(id) else { return };
    let (owner, announced) = (record.netns, record.announced != 0);
    let _ = SOURCES.remove(id);
    let _ = WATCHES.remove(id);
    // Fails for a source that was never answered.
    let had_answer = GRANTS.remove(id).is_ok();
    if announced {
        // Others may be waiting for its room.
        notify(owner, id, if had_answer { News::Urgent } else { News::CanWait });
    }
}
