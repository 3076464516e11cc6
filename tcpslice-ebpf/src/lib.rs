//! What the kernel programs share. Each file under `bin/` becomes one BPF object.
//!
//! The crate also compiles for the host, so that clippy and editors see it; it runs only as BPF.
#![no_std]

pub mod faults;
pub mod memory;
pub mod nat;
pub mod rules;
pub mod skb;

/// The items that every object needs.
#[macro_export]
macro_rules! object_boilerplate {
    () => {
        // The kernel loads a congestion control only under a GPL-compatible licence.
        #[unsafe(link_section = "license")]
        #[unsafe(no_mangle)]
        static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

        // The verifier refuses a program that can reach this, so none that loads can panic.
        #[cfg(target_arch = "bpf")]
        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo) -> ! {
            loop {}
        }

        #[cfg(not(target_arch = "bpf"))]
        fn main() {}
    };
}

/// The flag of maps that take memory only for the entries they hold.
pub const NO_PREALLOC: usize = aya_ebpf::bindings::BPF_F_NO_PREALLOC as usize;
