//! A cgroup's path as a hash, which the selector works out for each new socket. Unlike a cgroup's id,
//! it is known before the cgroup is made, and is the same when that is made again.

/// Deeper cgroups count as their ancestor at this depth.
pub const MOST_DEPTH: u32 = 12;

/// One name of a path, padded with zeros. Only its first 127 bytes count.
pub type Name = [u64; 16];

#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathHash(pub u64);

/// No network namespace's cookie has it, so a hash can own entries in the same maps.
const TOP_BIT: u64 = 1 << 63;

/// The factor is 2⁶⁴ over the golden ratio.
#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 29
}

impl PathHash {
    pub const ROOT: Self = Self(TOP_BIT);

    pub fn of(path: &[u8]) -> Self {
        let names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.fold(Self::ROOT, |parent, name| {
            let (mut padded, bytes) =
                ([0; size_of::<Name>()], name.len().min(size_of::<Name>() - 1));
            padded[..bytes].copy_from_slice(&name[..bytes]);
            parent.child(&zerocopy::transmute!(padded))
        })
    }

    #[inline(always)]
    #[must_use]
    pub fn child(self, name: &Name) -> Self {
        Self(name.iter().copied().fold(self.0, mix) | TOP_BIT)
    }

    /// The owner of the rules that `owner` has for this cgroup.
    #[inline(always)]
    pub fn rules_of(self, owner: u64) -> u64 {
        mix(mix(0, owner), self.0) | TOP_BIT
    }

    /// Whether this owner stands for the containers under some cgroup.
    pub fn is_owner(owner: u64) -> bool {
        owner & TOP_BIT != 0
    }
}
