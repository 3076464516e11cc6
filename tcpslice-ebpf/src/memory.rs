//! Kernel memory that the verifier lets only a helper read.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel;

#[inline(always)]
pub fn copy(from: *const u8, into: &mut [u8]) -> Option<()> {
    let (into, bytes) = (into.as_mut_ptr().cast(), into.len() as u32);
    // SAFETY: the helper survives any source address, and writes only so many bytes.
    (unsafe { bpf_probe_read_kernel(into, bytes, from.cast()) } == 0).then_some(())
}

#[inline(always)]
pub fn read<const N: usize>(from: *const u8) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    copy(from, &mut bytes).map(|()| bytes)
}

/// One that the loader has put into read-only data.
#[inline(always)]
pub fn offset(field: &u32) -> usize {
    // SAFETY: it is a reference. Volatile, or the compiler would fold in the zero that it sees.
    unsafe { core::ptr::read_volatile(field) as usize }
}

/// The pointer in a `field` of the struct at `address`.
#[inline(always)]
pub fn follow(address: u64, field: &u32) -> Option<u64> {
    read(address.wrapping_add(offset(field) as u64) as *const u8).map(u64::from_ne_bytes)
}

#[inline(always)]
pub fn number(address: u64, field: &u32) -> Option<u32> {
    read(address.wrapping_add(offset(field) as u64) as *const u8).map(u32::from_ne_bytes)
}
