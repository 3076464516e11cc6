//! The marker: runs [`tcpslice_common::marker`] on the egress of a rated link.
#![cfg_attr(target_arch = "bpf", no_std, no_main)]

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, HashMap, PerCpuArray};
use aya_ebpf::helpers::{bpf_get_prandom_u32, bpf_ktime_get_ns};
use aya_ebpf::macros::{btf_map, classifier};
use aya_ebpf::programs::TcContext;
use tcpslice_common::abi::{
    AllowanceRecord, CONTROL_PORT, Carries, PolicyKey, PolicyRecord, Skipped, class_id,
};
use tcpslice_common::marker::{Class, Meter, Surroundings};
use tcpslice_common::packet::{Ecn, Framing, Segment, Skip, parse};
use tcpslice_common::units::Nanos;
use tcpslice_ebpf::rules::{self, Rules};
use tcpslice_ebpf::skb::{NEXT_PROGRAM, Skb};
use tcpslice_ebpf::{NO_PREALLOC, object_boilerplate};

object_boilerplate!();

// The agent sets the size of these two. Only it adds entries, so no traffic can fill them.
#[btf_map(name = "ts_prices")]
static PRICES: HashMap<PolicyKey, PolicyRecord, 1, NO_PREALLOC> = HashMap::new();
#[btf_map(name = "ts_meters")]
static METERS: Array<Meter, 1, { BPF_F_MMAPABLE as usize }> = Array::new();

/// By interface index.
#[btf_map(name = "ts_allowances")]
static ALLOWANCES: HashMap<u32, AllowanceRecord, 4096, NO_PREALLOC> = HashMap::new();
#[btf_map(name = "ts_link_rules")]
static RULES: Rules = Rules::new();
#[btf_map(name = "ts_skipped")]
static SKIPPED: PerCpuArray<Skipped, 1> = PerCpuArray::new();

#[classifier]
pub fn ts_marker(context: TcContext) -> i32 {
    run(&Skb::new(&context), Framing::Ethernet)
}

#[classifier]
pub fn ts_marker_bare(context: TcContext) -> i32 {
    run(&Skb::new(&context), Framing::Bare)
}

/// Every packet gets its priority here, so the one that its sender chose counts for nothing.
#[inline(always)]
fn run(skb: &Skb, framing: Framing) -> i32 {
    let class = match parse(skb, framing) {
        Ok(segment) => treat(skb, &segment),
        Err(skip) => {
            count(skip);
            Class::BestEffort
        }
    };
    skb.set_priority(class_id(class));
    NEXT_PROGRAM
}

#[inline(always)]
fn treat(skb: &Skb, segment: &Segment) -> Class {
    let carries = if segment.has_payload { Carries::Data } else { Carries::Acks };
    // SAFETY: RCU keeps an entry readable until the program ends.
    let Some(record) = (unsafe { PRICES.get(PolicyKey { flow: segment.flow, carries }) }) else {
        return treat_unknown(skb, segment).unwrap_or(Class::BestEffort);
    };
    let Some(meter) = METERS.get_ptr_mut(record.meter as u32) else { return Class::BestEffort };
    // SAFETY: array entries are never freed. Receive steering keeps a flow on one CPU; when it
    // moves, a race can lose one packet's count and nothing more.
    let meter = unsafe { &mut *meter };
    let verdict = record.policy.treat(meter, skb.wire_size(segment), segment.ecn(), &mut Kernel);
    if verdict.ecn != segment.ecn() {
        skb.set_ecn(segment, verdict.ecn);
    }
    verdict.class
}

#[inline(always)]
fn treat_unknown(skb: &Skb, segment: &Segment) -> Option<Class> {
    let flow = &segment.flow;
    let is_newcomer = segment.ecn() == Ecn::ECT_0 && rules::of_segment(&RULES, segment).is_some();
    if !is_newcomer && flow.source_port != CONTROL_PORT && flow.destination_port != CONTROL_PORT {
        return None;
    }
    // SAFETY: as for a meter; a race between CPUs can let one more packet through.
    let record = unsafe { &mut *ALLOWANCES.get_ptr_mut(skb.interface())? };
    let (bytes, is_data) = (skb.wire_size(segment).bytes, is_newcomer && segment.has_payload);
    Some(record.allowance.class(&mut record.used, bytes, is_data, Kernel.now()))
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

struct Kernel;

impl Surroundings for Kernel {
    fn now(&mut self) -> Nanos {
        // SAFETY: the helper has no precondition.
        Nanos(unsafe { bpf_ktime_get_ns() })
    }

    fn random(&mut self) -> u32 {
        // SAFETY: the helper has no precondition.
        unsafe { bpf_get_prandom_u32() }
    }
}
