//! The receiver's law: every ACK covers segments that were all marked or all unmarked, and its ECE
//! flag says which. The scheme is DCTCP's (RFC 8257, section 3.2), so a DCTCP receiver serves too.

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Echo {
    marked: u32,
}

impl Echo {
    /// The ECE flag that the next ACK carries.
    pub fn ece(&self) -> bool {
        self.marked != 0
    }

    /// Notes an arriving segment. If earlier ones are still `unacked` and differ from it, returns
    /// the ECE flag of an ACK that must go out for them first.
    pub fn on_segment(&mut self, marked: bool, unacked: bool) -> Option<bool> {
        let before = self.ece();
        self.marked = marked.into();
        (unacked && before != marked).then_some(before)
    }
}
