//! A packet, as a tc program sees it.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::helpers::{
    bpf_clone_redirect, bpf_l3_csum_replace, bpf_redirect, bpf_skb_load_bytes, bpf_skb_store_bytes,
};
use aya_ebpf::programs::TcContext;
use tcpslice_common::marker::network_control::ETHERTYPE_PTP;
use tcpslice_common::packet::{
    Bytes, Ecn, Framing, IpHeader, Segment, Skip, WireSize, parse_into, traffic_class_of, tunnel,
};

/// Lets the interface's other programs and filters run, under tcx and clsact alike.
pub const NEXT_PROGRAM: i32 = -1;

const AF_PACKET: u32 = 17;
const IPV4_CHECKSUM_OFFSET: u32 = 10;
const FLOW_LABEL_OFFSET: u32 = 2;

/// Of the scratch words that the programs on one hook share.
const PROMISED_WORD: usize = 4;

const PARSED: u32 = u32::MAX;

pub struct Skb(*mut __sk_buff);

/// A global function: the verifier checks it once, and not its callers again for each of its paths.
/// So it takes only the context, numbers, and pointers that may be null.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_parse(context: *mut __sk_buff, is_bare: u32, segment: *mut Segment) -> u32 {
    let framing = if is_bare == 0 { Framing::Ethernet } else { Framing::Bare };
    // SAFETY: its caller passes a reference.
    let segment = unsafe { segment.as_mut() };
    let parsed = segment.map_or(Err(Skip::Unreadable), |it| parse_into(&Skb(context), framing, it));
    parsed.map_or_else(|skip| skip as u32, |()| PARSED)
}

impl Skb {
    pub fn of(context: *mut __sk_buff) -> Self {
        Self(context)
    }

    pub fn new(context: &TcContext) -> Self {
        Self(context.skb.skb)
    }

    fn fields(&self) -> &__sk_buff {
        // SAFETY: the context is valid while the program runs.
        unsafe { &*self.0 }
    }

    /// Fills `segment`, or says why it has none.
    #[inline(always)]
    pub fn parse(&self, framing: Framing, segment: &mut Segment) -> Option<Skip> {
        // SAFETY: the segment is a reference.
        match unsafe { ts_parse(self.0, (framing == Framing::Bare).into(), segment) } {
            PARSED => None,
            skip if skip == Skip::NotTcp as u32 => Some(Skip::NotTcp),
            skip if skip == Skip::Fragment as u32 => Some(Skip::Fragment),
            _ => Some(Skip::Unreadable),
        }
    }

    pub fn context(&self) -> *mut __sk_buff {
        self.0
    }

    pub fn interface(&self) -> u32 {
        self.fields().ifindex
    }

    /// Whether this node made it, and does not just pass it on. What a switch in user space passes
    /// on has come in by no interface, and has no socket once it is disowned.
    #[inline(always)]
    pub fn is_own(&self, is_switch: bool) -> bool {
        self.fields().ingress_ifindex == 0 && (!is_switch || self.socket().is_some())
    }

    #[inline(always)]
    fn socket(&self) -> Option<&bpf_sock> {
        // SAFETY: the field is null, or a socket that lives as long as the packet.
        unsafe { self.fields().__bindgen_anon_2.sk.as_ref() }
    }

    /// PTP's transmit timestamps come back through its socket.
    #[inline(always)]
    pub fn can_be_disowned(&self) -> bool {
        self.socket().is_some_and(|socket| socket.family == AF_PACKET)
            && self.fields().protocol != ETHERTYPE_PTP.to_be().into()
    }

    /// Sends the frame on as a copy that no socket owns, and returns the verdict on the original.
    /// Open vSwitch's userspace datapath sends on all ports through one packet socket. Frames that
    /// wait in any queue would fill its buffer, and it would drop those of every queue.
    #[inline(always)]
    pub fn disown(&self) -> i32 {
        // SAFETY: the helpers take this program's context. No interface has the index 0, so the
        // original is freed; a verdict to drop it would tell its sender to drop the rest of its batch.
        unsafe {
            bpf_clone_redirect(self.0, self.interface(), 0);
            bpf_redirect(0, 0) as i32
        }
    }

    pub fn bytes(&self) -> u32 {
        self.fields().len
    }

    /// The payload of each segment of a super-packet, or 0.
    pub fn segment_bytes(&self) -> u32 {
        self.fields().gso_size
    }

    #[inline(always)]
    pub fn wire_size(&self, segment: &Segment) -> WireSize {
        WireSize::of(self.bytes(), segment.header_bytes, self.segment_bytes())
    }

    pub fn priority(&self) -> u32 {
        self.fields().priority
    }

    pub fn set_priority(&self, priority: u32) {
        // SAFETY: the context is valid, and tc programs may write this field.
        unsafe { (*self.0).priority = priority };
    }

    /// Tells the programs that run after the marker whether a grant or a reserved pool covers it.
    pub fn set_promised(&self, is_promised: bool) {
        // SAFETY: the context is valid, and tc programs may write this field.
        unsafe { (*self.0).cb[PROMISED_WORD] = is_promised.into() };
    }

    pub fn is_promised(&self) -> bool {
        self.fields().cb[PROMISED_WORD] != 0
    }

    /// Returns false if it could not.
    #[inline(always)]
    pub fn set_dscp(&self, outer: &IpHeader, dscp: u8) -> bool {
        self.write_traffic_class(outer, !Ecn::MASK, traffic_class_of(dscp), false)
    }

    /// Has the receiver see `ecn`. Returns false if it could not.
    #[inline(always)]
    pub fn set_ecn(&self, segment: &Segment, ecn: Ecn) -> bool {
        let (outer, inner) = tunnel::headers_to_mark(segment, ecn);
        let keeps_sum = segment.has_outer_checksum;
        (!outer || self.write_traffic_class(&segment.outer, Ecn::MASK, ecn.0, false))
            && (!inner || self.write_traffic_class(&segment.ip, Ecn::MASK, ecn.0, keeps_sum))
    }

    /// `bpf_skb_ecn_set_ce` cannot write ECT(1), and does nothing to a packet that a capture has
    /// cloned. A tunnel's checksum may be unfinished, so what it covers must keep its sum: where
    /// IPv4 has its own checksum, IPv6's flow label makes up for the change.
    #[inline(always)]
    fn write_traffic_class(&self, ip: &IpHeader, mask: u8, bits: u8, keeps_sum: bool) -> bool {
        let Some(old) = self.read(ip.offset).map(u16::from_be_bytes) else { return false };
        let shift = if ip.is_ipv6 { 4 } else { 0 };
        let new = (old & !(u16::from(mask) << shift) | u16::from(bits) << shift).to_be();
        // SAFETY: the helper checks the offset, and reads two bytes from the stack.
        let failed =
            unsafe { bpf_skb_store_bytes(self.0, ip.offset, (&raw const new).cast(), 2, 0) } != 0;
        if failed || (ip.is_ipv6 && !keeps_sum) {
            return !failed;
        }
        let balance = ip.offset + if ip.is_ipv6 { FLOW_LABEL_OFFSET } else { IPV4_CHECKSUM_OFFSET };
        // SAFETY: the helper checks the offset.
        unsafe { bpf_l3_csum_replace(self.0, balance, old.to_be().into(), new.into(), 2) == 0 }
    }

    /// The kernel's own `sk_buff`, of which the verifier lets only helpers read.
    pub fn address(&self) -> *const u8 {
        self.0.cast()
    }
}

impl Bytes for Skb {
    /// The helper also reaches headers outside the packet's linear area.
    #[inline(always)]
    fn read<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        let mut bytes = MaybeUninit::<[u8; N]>::uninit();
        // SAFETY: the helper fills all N bytes when it returns 0.
        unsafe {
            let into = bytes.as_mut_ptr().cast();
            (bpf_skb_load_bytes(self.0.cast(), offset, into, N as u32) == 0)
                .then(|| bytes.assume_init())
        }
    }

    #[inline(always)]
    fn read_into<const N: usize>(&self, offset: u32, bytes: &mut [u8; N]) -> Option<()> {
        let into = bytes.as_mut_ptr().cast();
        // SAFETY: the helper writes N bytes.
        (unsafe { bpf_skb_load_bytes(self.0.cast(), offset, into, N as u32) } == 0).then_some(())
    }
}
