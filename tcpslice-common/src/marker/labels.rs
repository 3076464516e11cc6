//! The DSCPs that a sender sets for a switch which runs no agent, and serves them in strict priority.
//!
//! The analysis counts only what a grant or a reserved pool covers, so only that gets its level's
//! label. No other packet may keep such a label, whoever has set it.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::verdict::Class;
use crate::slice::level::PriorityLevel;

/// The switch's queues above its default one: the levels', and one for signalling.
pub const QUEUES: usize = PriorityLevel::COUNT + 1;
pub const SIGNALLING_QUEUE: usize = PriorityLevel::COUNT;

/// By queue, from the first that is served. One that is not used has 0.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Labels(pub [u8; QUEUES]);

/// `None` for the default queue. `class` is the number of the packet's [`Class`] on its sender's link.
#[inline(always)]
pub fn queue_of(class: u32, is_promised: bool) -> Option<usize> {
    let level = PriorityLevel::ALL.iter().position(|&it| Class::of_level(it) as u32 == class);
    let is_signal = class == Class::Signalling as u32 || class == Class::NetworkControl as u32;
    level.filter(|_| is_promised).or((level.is_some() || is_signal).then_some(SIGNALLING_QUEUE))
}

impl Labels {
    /// For a packet that came with the DSCP `own`. A routing protocol keeps the one that it has chosen.
    #[inline(always)]
    pub fn dscp_of(&self, class: u32, is_promised: bool, own: u8) -> u8 {
        let own = if self.0.contains(&own) { 0 } else { own };
        let keeps_own = class == Class::NetworkControl as u32 && own != 0;
        let queue = queue_of(class, is_promised).filter(|_| !keeps_own);
        queue.and_then(|queue| self.0.get(queue)).copied().unwrap_or(own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_promised_packet_leaves_with_the_label_of_a_level() {
        let labels = Labels([46, 34, 0, 0, 10]);
        let cases = [
            (Class::Guaranteed, true, 0, 46),
            (Class::SecondLevel, true, 46, 34),
            (Class::Guaranteed, false, 46, 10),
            (Class::Signalling, false, 0, 10),
            (Class::NetworkControl, false, 48, 48),
            (Class::NetworkControl, false, 46, 10),
            (Class::Borrowed, false, 46, 0),
            (Class::BestEffort, false, 10, 0),
            (Class::BestEffort, false, 8, 8),
        ];
        for (class, is_promised, own, dscp) in cases {
            assert_eq!(labels.dscp_of(class as u32, is_promised, own), dscp, "{class:?} {own}");
        }
    }
}
