//! What a line adds to each frame, such as Ethernet's preamble, checksum and gap.
//!
//! Rates and bursts count frames without it. A link's rate is therefore what its line carries in
//! full frames, and a shorter frame is charged for the greater share that its overhead takes.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::segment::WireSize;

/// Zeroed memory adds nothing.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Overhead {
    pub bytes: u16,
    pub max_packet_bytes: u16,
}

impl Overhead {
    /// The bytes of full frames that would take as long on the line.
    #[inline(always)]
    pub fn charge(self, size: WireSize) -> u32 {
        if self.bytes == 0 {
            return size.bytes;
        }
        let (added, full) = (u64::from(self.bytes), u64::from(self.max_packet_bytes));
        let on_line = u64::from(size.bytes) + u64::from(size.segments) * added;
        (on_line * full).div_ceil((full + added).max(1)).min(u32::MAX.into()) as u32
    }

    #[inline(always)]
    pub fn charge_frame(self, bytes: u32) -> u32 {
        self.charge(WireSize { segments: 1, bytes })
    }
}
