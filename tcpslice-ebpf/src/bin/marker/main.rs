//! The marker: runs [`tcpslice_common::marker::hop`] on the egress of a rated link.
#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]
#![expect(clippy::needless_borrows_for_generic_args, reason = "a copied key costs BPF stack")]

mod borrowed_queue;
mod bursts;
mod entering;
mod fragments;
mod labels;
mod lending;
mod lock;
mod matching;
mod names;
mod requests;

use core::mem::MaybeUninit;
use core::ptr;

use aya_ebpf::bindings::{__sk_buff, BPF_F_MMAPABLE, BPF_NOEXIST, TC_ACT_SHOT};
use aya_ebpf::btf_maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf};
use aya_ebpf::helpers::{bpf_get_prandom_u32, bpf_ktime_get_ns};
use aya_ebpf::macros::{btf_map, classifier};
use aya_ebpf::programs::TcContext;
use tcpslice_common::abi::{
    AllowanceRecord, BorrowerKey, Carries, LevelKey, LinkRecord, PolicyKey, PolicyRecord, PoolKey,
    PoolRecord, Skipped, VERDICT_SLOTS, class_id,
};
use tcpslice_common::marker::crossing::{Crossing, Stray, Unpaced};
use tcpslice_common::marker::ecn::Relabel;
use tcpslice_common::marker::far_queue::{Entry, Outcome};
use tcpslice_common::marker::hop::{self, Hop, Kind, Packet};
use tcpslice_common::marker::lending::{Backlogs, Borrower, Loan, Pool, PoolUse};
use tcpslice_common::marker::network_control::Purpose;
use tcpslice_common::marker::{Class, Meter, Reason, Role, Surroundings};
use tcpslice_common::packet::flow::FlowKey;
use tcpslice_common::packet::{Ecn, Framing, Part, Segment, Skip, WireSize};
use tcpslice_common::slice::level::PriorityLevel;
use tcpslice_common::units::Nanos;
use tcpslice_ebpf::skb::{NEXT_PROGRAM, Skb};
use tcpslice_ebpf::{NO_PREALLOC, object_boilerplate};

use self::fragments::Fate;

object_boilerplate!();

// The agent sets the size of these two. Only it adds entries, so no traffic can fill them.
#[btf_map(name = "ts_prices")]
static PRICES: HashMap<PolicyKey, PolicyRecord, 1, NO_PREALLOC> = HashMap::new();
#[btf_map(name = "ts_meters")]
static METERS: Array<Meter, 1, { BPF_F_MMAPABLE as usize }> = Array::new();

/// By interface index.
#[btf_map(name = "ts_allowances")]
static ALLOWANCES: HashMap<u32, AllowanceRecord, 4096, NO_PREALLOC> = HashMap::new();
#[btf_map(name = "ts_links")]
static LINKS: HashMap<u32, LinkRecord, 4096, NO_PREALLOC> = HashMap::new();

#[btf_map(name = "ts_levels")]
static LEVELS: HashMap<LevelKey, AllowanceRecord, { 4096 * PriorityLevel::COUNT }, NO_PREALLOC> =
    HashMap::new();
#[btf_map(name = "ts_pools")]
static POOLS: HashMap<PoolKey, PoolRecord, 65_536, NO_PREALLOC> = HashMap::new();
/// Traffic fills this one. A connection that is pushed out loses only its packets' order.
#[btf_map(name = "ts_borrowers")]
static BORROWERS: LruHashMap<BorrowerKey, Borrower, 32_768> = LruHashMap::new();

/// Traffic fills it too. A connection that is pushed out is only announced again.
#[btf_map(name = "ts_crossings")]
static CROSSINGS: LruHashMap<FlowKey, Crossing, 65_536> = LruHashMap::new();
#[btf_map(name = "ts_strays")]
static STRAYS: RingBuf<Stray, { 1 << 18 }> = RingBuf::new();

#[btf_map(name = "ts_skipped")]
static SKIPPED: PerCpuArray<Skipped, 1> = PerCpuArray::new();
/// Segments, by [`Reason`].
#[btf_map(name = "ts_verdicts")]
static VERDICTS: PerCpuArray<u64, VERDICT_SLOTS> = PerCpuArray::new();

#[classifier]
pub fn ts_marker(context: TcContext) -> i32 {
    run(&Skb::new(&context), Framing::Ethernet)
}

#[classifier]
pub fn ts_marker_bare(context: TcContext) -> i32 {
    run(&Skb::new(&context), Framing::Bare)
}

/// Every packet gets its priority here, so the one that its sender chose counts for nothing.
///
/// Linux 6.1 rounds each function's stack up to 32 bytes, and allows 512 along a chain of calls. So
/// each step that needs much is a function of its own.
#[inline(always)]
fn run(skb: &Skb, framing: Framing) -> i32 {
    if skb.can_be_disowned() && is_switch(skb) {
        return skb.disown();
    }
    let mut segment = Segment::default();
    let mut skip = skb.parse(framing, &mut segment);
    if skip == Some(Skip::Fragment) {
        match fragments::follow(&mut segment) {
            Fate::Passed => skip = None,
            Fate::Dropped => {
                count_verdict(Reason::OverTotal, 1);
                return TC_ACT_SHOT;
            }
            Fate::Unknown => {}
        }
    }
    let Some(skip) = skip else {
        if segment.is_udp {
            count(Skip::NotTcp);
        }
        let mut facts = MaybeUninit::uninit();
        let record = describe(skb, &segment, &mut facts);
        let policy = policy_of(&segment, record.as_deref());
        // SAFETY: `describe` has filled them.
        let facts = unsafe { facts.assume_init_mut() };
        if policy.is_none() {
            // SAFETY: the segment is a reference.
            facts.stray_slice_id = unsafe {
                match names::ts_named_slice(skb.context(), &segment) {
                    ..0 => matching::ts_slice_of(skb.context(), &segment),
                    named => named,
                }
            };
        }
        lock(skb);
        let record = record.map_or(ptr::null_mut(), ptr::from_mut);
        let policy = policy.map_or(ptr::null(), ptr::from_ref);
        // SAFETY: each is a reference, or null.
        let verdict = unsafe { ts_treat(skb.context(), &segment, facts, record, policy) };
        lock::unlock(skb.interface());
        if segment.part == Part::First {
            fragments::note_first(&segment, verdict == TC_ACT_SHOT);
        }
        return verdict;
    };
    count(skip);
    skb.set_promised(false);
    lock(skb);
    skb.set_priority(class_id(treat_other(skb, framing).unwrap_or(Class::BestEffort)));
    lock::unlock(skb.interface());
    NEXT_PROGRAM
}

#[inline(never)]
fn is_switch(skb: &Skb) -> bool {
    shared(LINKS.get_ptr_mut(skb.interface())).is_some_and(|link| link.is_switch != 0)
}

#[inline(always)]
fn lock(skb: &Skb) {
    if lock::ts_lock(skb.interface()) != 0 {
        count_verdict(Reason::Unlocked, 1);
    }
}

/// An entry belongs to one link, whose [`mod@lock`] keeps other CPUs from changing it meanwhile.
/// A flow's entries can be raced for while it moves between links, which loses one packet's count.
#[inline(always)]
fn shared<T>(entry: Option<*mut T>) -> Option<&'static mut T> {
    // SAFETY: RCU keeps an entry alive until the program ends, and any bytes are a valid count.
    entry.map(|entry| unsafe { &mut *entry })
}

#[inline(always)]
fn now() -> Nanos {
    // SAFETY: the helper has no precondition.
    Nanos(unsafe { bpf_ktime_get_ns() })
}

/// For a packet of no flow.
#[inline(never)]
fn treat_other(skb: &Skb, framing: Framing) -> Option<Class> {
    let (link, bytes, now) = (shared(LINKS.get_ptr_mut(skb.interface()))?, skb.bytes(), now());
    let purpose = Purpose::of(skb, framing, skb.is_own(link.is_switch != 0));
    let placed =
        purpose.map(|it| Reason::for_network_control(link.network_control.place(it, bytes, now)));
    let (mut class, reason) = placed.unwrap_or((Class::BestEffort, Reason::NoSlice));
    if purpose == Some(Purpose::Probe) && class != Class::BestEffort {
        let first = LevelKey { interface: skb.interface(), level: PriorityLevel::FIRST };
        if shared(LEVELS.get_ptr_mut(first)).is_some_and(|level| level.probes(bytes, now)) {
            class = Class::Guaranteed;
        }
    }
    count_verdict(reason, 1);
    let shaped_bytes = link.backlogs.shaped_bytes(WireSize { segments: 1, bytes });
    link.backlogs.enter(class, shaped_bytes, now);
    Some(class)
}

/// What is found out about a packet before its link is locked.
#[derive(Clone, Copy)]
struct Facts {
    packet: Packet,
    /// For a packet without a policy, the id of its slice, or −1.
    stray_slice_id: i64,
}

#[inline(never)]
fn describe(
    skb: &Skb,
    segment: &Segment,
    facts: &mut MaybeUninit<Facts>,
) -> Option<&'static mut LinkRecord> {
    let record = shared(LINKS.get_ptr_mut(skb.interface()));
    let is_own = skb.is_own(record.as_ref().is_some_and(|record| record.is_switch != 0));
    let kind = match Purpose::of_segment(segment, is_own) {
        Some(purpose) => Kind::NetworkControl(purpose),
        None if segment.has_payload || segment.is_udp => Kind::Data,
        None if segment.is_fin => Kind::End,
        None => Kind::Bare,
    };
    let size = skb.wire_size(segment);
    let packet = Packet {
        kind,
        size,
        shaped_bytes: record.as_ref().map_or(size.bytes, |it| it.backlogs.shaped_bytes(size)),
        tunnel_bytes: segment.tunnel_bytes(),
        overhead: record.as_ref().map(|record| record.overhead).unwrap_or_default(),
        part: segment.part,
        // UDP's bits are its application's own.
        ecn: if segment.is_udp { Ecn::NOT_ECT } else { segment.ecn() },
    };
    facts.write(Facts { packet, stray_slice_id: -1 });
    record
}

/// Returns the verdict. As a global function it is verified once, and not for each kind of packet.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_treat(
    context: *mut __sk_buff,
    segment: *const Segment,
    facts: *const Facts,
    record: *mut LinkRecord,
    policy: *const PolicyRecord,
) -> i32 {
    // SAFETY: its caller passes references, or null for the last two.
    let (Some(segment), Some(facts), record, policy) =
        (unsafe { (segment.as_ref(), facts.as_ref(), record.as_mut(), policy.as_ref()) })
    else {
        return NEXT_PROGRAM;
    };
    let (skb, packet) = (&Skb::of(context), facts.packet);
    let entry =
        policy.and_then(|it| Some((&it.policy, shared(METERS.get_ptr_mut(it.meter as u32))?)));
    let mut link = Link {
        skb,
        segment,
        facts,
        interface: skb.interface(),
        now: now(),
        record,
        is_borrowed_queue_empty: false,
    };
    let now = link.now;
    if let Some(backlogs) =
        link.backlogs().filter(|it| packet.kind != Kind::Bare && it.has_borrowed(now))
    {
        // SAFETY: they are a reference.
        let is_empty = unsafe { borrowed_queue::ts_correct(context, backlogs, now.0) };
        link.is_borrowed_queue_empty = is_empty != 0;
    }
    let verdict = hop::decide(&mut link, entry, packet);
    count_verdict(verdict.reason, packet.size.segments);
    if verdict.is_dropped() {
        return TC_ACT_SHOT;
    }
    if verdict.ecn != packet.ecn {
        set_ecn(skb, segment, verdict.ecn);
    }
    skb.set_priority(class_id(verdict.class));
    skb.set_promised(verdict.is_promised);
    NEXT_PROGRAM
}

/// Returns the packet's [`Relabel`]. It is a global function, as the parser is.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_note_stray(segment: *const Segment, slice_id: u32, interface: u32) -> u32 {
    // SAFETY: its caller passes a reference.
    let segment = unsafe { segment.as_ref() };
    segment.and_then(|it| note_stray(it, slice_id, interface)).unwrap_or_default() as u32
}

#[inline(always)]
fn note_stray(segment: &Segment, slice_id: u32, interface: u32) -> Option<Relabel> {
    // Linux 6.1 takes a map's key only from the stack.
    let flow = &{ segment.flow };
    let link = shared(LINKS.get_ptr_mut(interface))?;
    let crossing = shared(CROSSINGS.get_ptr_mut(flow).or_else(|| {
        // It fails if another CPU was first, whose entry then serves.
        let _ = CROSSINGS.insert(flow, Crossing::default(), BPF_NOEXIST.into());
        CROSSINGS.get_ptr_mut(flow)
    }))?;
    crossing.tunnel_bytes = segment.tunnel_bytes() as u16;
    // One that finds the ring full is announced again later.
    if crossing.pass(link.port, segment.is_syn, &mut link.announced, now())
        && let Some(mut event) = STRAYS.reserve(0)
    {
        event.write(Stray {
            flow: *flow,
            slice_id,
            port: link.port,
            is_tunnelled: (crossing.tunnel_bytes > 0).into(),
            unpaced: match segment.ecn() {
                _ if segment.is_udp => Unpaced::Udp,
                Ecn::NOT_ECT => Unpaced::Tcp,
                _ => Unpaced::No,
            },
        });
        event.submit(0);
    }
    Some(crossing.relabel_on(link.is_only_way != 0))
}

#[inline(never)]
fn set_ecn(skb: &Skb, segment: &Segment, ecn: Ecn) {
    // It is not logged, as aya-log's loop can make Linux 7.3 verify the whole marker thirty times.
    if !skb.set_ecn(segment, ecn) {
        count_verdict(Reason::EcnUnwritten, 1);
    }
}

/// A FIN goes with its connection's data if that is best effort, and else with the ACKs.
#[inline(never)]
fn policy_of(segment: &Segment, link: Option<&LinkRecord>) -> Option<&'static PolicyRecord> {
    if segment.is_udp {
        return None;
    }
    let mut key = PolicyKey { flow: segment.flow, carries: Carries::Data };
    let is_refused = |key: &PolicyKey| {
        shared(PRICES.get_ptr_mut(key)).is_some_and(|record| record.policy.role == Role::BestEffort)
    };
    if !(segment.has_payload || segment.is_fin && is_refused(&key)) {
        key.carries = Carries::Acks;
    }
    let record = shared(PRICES.get_ptr_mut(&key))?;
    record.policy.port.allows(link.map(|link| link.port).unwrap_or_default()).then_some(record)
}

struct Link<'a> {
    skb: &'a Skb,
    segment: &'a Segment,
    facts: &'a Facts,
    interface: u32,
    now: Nanos,
    record: Option<&'static mut LinkRecord>,
    is_borrowed_queue_empty: bool,
}

impl Hop for Link<'_> {
    #[inline(always)]
    fn is_borrowed_queue_empty(&self) -> bool {
        self.is_borrowed_queue_empty
    }

    #[inline(always)]
    fn stray(&mut self) -> Option<(u32, Relabel)> {
        let slice_id = u32::try_from(self.facts.stray_slice_id).ok()?;
        // SAFETY: the segment is a reference, and the function returns a `Relabel`.
        let relabel = unsafe {
            let relabel = ts_note_stray(self.segment, slice_id, self.interface);
            core::mem::transmute::<u8, Relabel>(relabel as u8)
        };
        Some((slice_id, relabel))
    }

    #[inline(always)]
    fn backlogs(&mut self) -> Option<&mut Backlogs> {
        self.record.as_deref_mut().map(|record| &mut record.backlogs)
    }

    #[inline(always)]
    fn enter(&mut self, entry: Entry) -> Outcome {
        entering::enter(self.interface, entry, self.now)
    }

    #[inline(always)]
    fn borrower(&mut self) -> Option<Borrower> {
        let key = BorrowerKey { flow: self.segment.flow, interface: self.interface };
        shared(BORROWERS.get_ptr_mut(key)).copied()
    }

    #[inline(always)]
    fn pool(&mut self, slice_id: u32) -> Option<(&Pool, &mut PoolUse)> {
        let key = PoolKey { interface: self.interface, slice_id };
        shared(POOLS.get_ptr_mut(key)).map(|record| (&record.pool, &mut record.used))
    }

    #[inline(always)]
    fn lend(&mut self, slice_id: u32, loan: Loan) -> Option<(Class, Reason)> {
        lending::lend(self.segment, self.interface, slice_id, &loan, self.now)
    }

    #[inline(always)]
    fn may_signal(&mut self, bytes: u32) -> bool {
        shared(ALLOWANCES.get_ptr_mut(self.interface)).is_some_and(|it| it.signals(bytes, self.now))
    }

    #[inline(always)]
    fn may_hurry(&mut self, level: PriorityLevel, bytes: u32) -> bool {
        let record = shared(LEVELS.get_ptr_mut(LevelKey { interface: self.interface, level }));
        record.is_some_and(|record| record.signals(bytes, self.now))
    }

    #[inline(always)]
    fn place_network_control(&mut self, purpose: Purpose, bytes: u32) -> Class {
        let (record, now) = (self.record.as_deref_mut(), self.now);
        record.map_or(Class::BestEffort, |record| record.network_control.place(purpose, bytes, now))
    }

    #[inline(always)]
    fn measure(&mut self, slice_id: u32, bytes: u32) {
        // SAFETY: the segment is a reference.
        let result = unsafe {
            bursts::ts_measure(self.skb.context(), self.segment, slice_id, bytes, self.now.0)
        };
        // Or the compiler would have it return nothing.
        core::hint::black_box(result);
    }
}

#[inline(always)]
fn count(skip: Skip) {
    let Some(skipped) = SKIPPED.get_ptr_mut(0) else { return };
    // SAFETY: the entry is this CPU's own.
    let skipped = unsafe { &mut *skipped };
    skipped.not_tcp += u64::from(skip == Skip::NotTcp);
    skipped.fragments += u64::from(skip == Skip::Fragment);
    skipped.unreadable += u64::from(skip == Skip::Unreadable);
}

#[inline(never)]
fn count_verdict(reason: Reason, segments: u32) {
    if let Some(count) = shared(VERDICTS.get_ptr_mut(reason as u32)) {
        *count += u64::from(segments);
    }
}

impl Surroundings for Link<'_> {
    fn now(&mut self) -> Nanos {
        self.now
    }

    fn random(&mut self) -> u32 {
        // SAFETY: the helper has no precondition.
        unsafe { bpf_get_prandom_u32() }
    }
}
