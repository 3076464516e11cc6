//! Lets one CPU at a time decide on a link's packets, as they share its buckets and counts.
//!
//! `bpf_spin_lock` allows no map look-up while it is held. A tc program is not interrupted by another
//! on its CPU, so a holder is at most a microsecond from letting go, unless a hypervisor has paused it.
//! Those that wait for such a one go ahead after a while, and the first of them frees the lock.

use aya_ebpf::btf_maps::Array;
use aya_ebpf::macros::btf_map;

const SLOTS: usize = 256;
/// Some tens of microseconds.
const MOST_TRIES: u32 = 1_024;

/// By the low bits of the interface's index. Each has a cache line to itself.
#[btf_map(name = "ts_locks")]
static LOCKS: Array<[u64; 8], SLOTS> = Array::new();

/// Returns whether it had to go ahead. As a global function, its loop is verified only once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn ts_lock(interface: u32) -> u32 {
    let Some(word) = word_of(interface) else { return 0 };
    // SAFETY: an array's entries are never freed.
    (0..MOST_TRIES).all(|_| unsafe { exchange(word, 1) } != 0).into()
}

#[inline(never)]
pub fn unlock(interface: u32) {
    if let Some(word) = word_of(interface) {
        // SAFETY: an array's entries are never freed.
        unsafe { exchange(word, 0) };
    }
}

#[inline(always)]
fn word_of(interface: u32) -> Option<*mut u64> {
    LOCKS.get_ptr_mut(interface % SLOTS as u32).map(<*mut _>::cast)
}

/// It is a full barrier. `core` offers no atomic exchange for BPF.
///
/// # Safety
/// `word` must be valid and aligned.
#[inline(always)]
unsafe fn exchange(word: *mut u64, mut value: u64) -> u64 {
    // SAFETY: by the caller's word.
    unsafe {
        #[cfg(target_arch = "bpf")]
        core::arch::asm!("{0} = xchg_64({1} + 0, {0})", inout(reg) value, in(reg) word);
        #[cfg(not(target_arch = "bpf"))]
        core::ptr::swap(word, &raw mut value);
    }
    value
}
