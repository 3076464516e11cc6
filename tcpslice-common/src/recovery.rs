//! What a sender remembers of TCP's latest recovery from loss.

const CUTS: u8 = 0x0f;
const UNDER_WAY: u8 = 0x10;
const HOLDS_WINDOW: u8 = 0x20;

/// One byte, as the kernel has no more room for a congestion control.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recovery(u8);

impl Recovery {
    /// A timeout within a recovery is part of it.
    pub fn begin(&mut self, holds_window: bool) {
        let cuts = if self.is_under_way() { self.0 & CUTS } else { 0 };
        self.0 = cuts | UNDER_WAY | if holds_window { HOLDS_WINDOW } else { 0 };
    }

    /// Its cuts are kept, since TCP may learn only later that nothing was lost.
    pub fn end(&mut self) {
        self.0 &= CUTS;
    }

    pub fn is_under_way(self) -> bool {
        self.0 & UNDER_WAY != 0
    }

    pub fn holds_window(self) -> bool {
        self.0 & HOLDS_WINDOW != 0
    }

    /// The rate is at its floor before the count is at its limit.
    pub fn count_cut(&mut self) {
        self.0 += u8::from(self.0 & CUTS < CUTS);
    }

    pub fn take_cuts(&mut self) -> u8 {
        let cuts = self.0 & CUTS;
        self.0 &= !CUTS;
        cuts
    }
}
