//! Notices when what arrives at an interface does not reach its shaper, as when another tc or XDP
//! program takes it first.

use anyhow::{Result, ensure};

/// Fewer may be a few packets that were under way, or that a filter is right to drop.
const LEAST_JUDGED_BYTES: u64 = 200_000;

/// Running counts.
#[derive(Clone, Copy)]
pub struct Arrived {
    pub at_interface_bytes: u64,
    pub at_shaper_bytes: u64,
}

#[derive(Default)]
pub struct Bypass {
    before: Option<Arrived>,
    is_found: bool,
}

impl Bypass {
    pub fn check(&mut self, now: Arrived) -> Result<()> {
        let before = *self.before.get_or_insert(now);
        let arrived = now.at_interface_bytes.checked_sub(before.at_interface_bytes);
        match arrived.zip(now.at_shaper_bytes.checked_sub(before.at_shaper_bytes)) {
            Some((arrived, _)) if arrived < LEAST_JUDGED_BYTES => {}
            // The counts fall when a device or its queues are made anew.
            counts => {
                self.is_found = counts.is_some_and(|(arrived, shaped)| shaped < arrived / 2);
                self.before = Some(now);
            }
        }
        ensure!(
            !self.is_found,
            "most of what arrives does not reach its shaper, as another tc or XDP program takes it \
             first; `bpftool net` and `tc filter show dev NAME ingress` list those"
        );
        Ok(())
    }
}
