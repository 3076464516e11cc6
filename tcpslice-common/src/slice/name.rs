//! How one end of a connection tells the other, and the markers between, which slice it is in.
//!
//! Only one host knows a socket's cgroup, and a container behind NAT sees other addresses and ports
//! than its peer does. So each end *names* its slice in a TCP option on its first three segments. Of
//! its own choice and the one that it hears, it takes the one that stands first in the file.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::terms::Terms;

/// An experimental option of RFC 6994: its kind, its length, "ts", and then the slice's id.
pub type NameOption = [u8; 8];
const HEAD: [u8; 4] = [254, size_of::<NameOption>() as u8, b't', b's'];

/// A client's SYN, its ACK and its first data. A middlebox that drops the option costs no more.
pub const NAMING_SEGMENTS: u32 = 3;

/// Stands for the DSCP in the record of a connection that no rule would put into its slice.
pub const NAMED: u8 = 65;

#[inline(always)]
pub fn option_for(slice_id: u32) -> NameOption {
    (u64::from(u32::from_be_bytes(HEAD)) << u32::BITS | u64::from(slice_id)).to_be_bytes()
}

#[inline(always)]
pub fn slice_in(option: NameOption) -> Option<u32> {
    let whole = u64::from_be_bytes(option);
    ((whole >> u32::BITS) as u32 == u32::from_be_bytes(HEAD)).then_some(whole as u32)
}

/// What a host knows of each slice, where any can be named.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
pub struct Ranked {
    pub terms: Terms,
    /// Its place in the file.
    pub rank: u32,
    pub is_nameable: u32,
}

/// A slice for one socket, in one register. Of two, the lesser wins.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Choice(pub u64);

impl Choice {
    pub const NONE: Self = Self(u64::MAX);
    // From the top: its rank, these two, and its slice's id.
    const RANK_SHIFT: u32 = 34;
    const NOT_BY_RULE: u64 = 1 << 33;
    const NAMEABLE: u64 = 1 << 32;

    /// By the connection's addresses, ports and DSCP. `ranked` is `None` where no slice can be named.
    #[inline(always)]
    pub fn by_rule(slice_id: u32, ranked: Option<&Ranked>) -> Self {
        let top = ranked.map_or(0, |it| {
            u64::from(it.rank) << Self::RANK_SHIFT | (u64::from(it.is_nameable) * Self::NAMEABLE)
        });
        Self(top | u64::from(slice_id))
    }

    /// By the socket's cgroup, or on its peer's word.
    #[inline(always)]
    pub fn by_name(ranked: Option<&Ranked>) -> Self {
        let ranked = ranked.filter(|it| it.is_nameable != 0);
        ranked.map_or(Self::NONE, |it| {
            Self(Self::by_rule(it.terms.slice_id, ranked).0 | Self::NOT_BY_RULE)
        })
    }

    #[inline(always)]
    pub fn slice_id(self) -> Option<u32> {
        (self != Self::NONE).then_some(self.0 as u32)
    }

    /// Its slice, if its peer is to be told of that.
    #[inline(always)]
    pub fn to_name(self) -> Option<u32> {
        self.slice_id().filter(|_| self.0 & Self::NAMEABLE != 0)
    }

    /// Its slice, if the rules would not find that.
    #[inline(always)]
    pub fn beyond_rules(self) -> Option<u32> {
        self.slice_id().filter(|_| self.0 & Self::NOT_BY_RULE != 0)
    }
}
