//! A socket's cgroup, and the [`PathHash`] of each of its ancestors.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use aya_ebpf::programs::SockOpsContext;
use tcpslice_common::abi::CgroupOffsets;
use tcpslice_common::slice::cgroup::{MOST_DEPTH, Name, PathHash};
use tcpslice_ebpf::memory::{follow, number, offset, read};

#[unsafe(no_mangle)]
static CGROUP: CgroupOffsets = CgroupOffsets {
    socket: 0,
    listener: 0,
    cgroup: 0,
    level: 0,
    ancestors: 0,
    directory: 0,
    name: 0,
};

/// Its address in the kernel, or 0.
#[derive(Clone, Copy)]
pub struct Cgroup(pub u64);

/// The verifier sees that this is constant, and so loads the program where no memory may be read.
#[inline(always)]
fn can_be_read() -> bool {
    offset(&CGROUP.cgroup) != 0
}

impl Cgroup {
    /// For a request, that of its listener. No helper gives a sock_ops program either.
    #[inline(always)]
    pub fn of(context: &SockOpsContext) -> Self {
        let find = || {
            let place = context.ops.cast::<u8>().wrapping_add(offset(&CGROUP.socket));
            let own = u64::from_ne_bytes(read(can_be_read().then_some(place)?)?);
            // SAFETY: the context is valid while the program runs.
            let is_request = unsafe { (*context.ops).is_fullsock } == 0;
            follow(if is_request { follow(own, &CGROUP.listener)? } else { own }, &CGROUP.cgroup)
        };
        Self(find().unwrap_or_default())
    }

    /// From the root's child down to itself.
    #[inline(always)]
    pub fn paths(self) -> impl Iterator<Item = PathHash> {
        (1..=MOST_DEPTH).scan(PathHash::ROOT, move |path, level| {
            *path = PathHash(ts_path_at(self.0, level, path.0));
            (path.0 != 0).then_some(*path)
        })
    }
}

/// Returns 0 below the cgroup itself. As a global function it is verified once, and not for each level.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ts_path_at(cgroup: u64, level: u32, parent: u64) -> u64 {
    let path = || {
        let own_level = number(can_be_read().then_some(cgroup)?, &CGROUP.level)?;
        let slot = cgroup.wrapping_add(u64::from(level) * size_of::<u64>() as u64);
        let ancestor = follow((level <= own_level).then_some(slot)?, &CGROUP.ancestors)?;
        let text = follow(follow(ancestor, &CGROUP.directory)?, &CGROUP.name)?;
        let (mut name, bytes) = (Name::default(), size_of::<Name>() as u32);
        // SAFETY: the helper survives any source address, and writes only so many bytes.
        unsafe { bpf_probe_read_kernel_str(name.as_mut_ptr().cast(), bytes, text as *const _) };
        Some(PathHash(parent).child(&name).0)
    };
    path().unwrap_or_default()
}
