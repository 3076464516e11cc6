//! [`Lender::place`], with a link's maps.

use aya_ebpf::bindings::BPF_NOEXIST;
use tcpslice_common::abi::{BorrowerKey, LevelKey, PoolKey, PoolRecord};
use tcpslice_common::marker::lending::{Borrower, Lender, Loan};
use tcpslice_common::marker::{Class, Reason};
use tcpslice_common::packet::Segment;
use tcpslice_common::units::Nanos;

use crate::{BORROWERS, LEVELS, LINKS, POOLS, shared};

/// Linux 6.1 leaves no room for one on the stack.
// SAFETY: it has only counts and times.
static BLANK: Borrower = unsafe { core::mem::zeroed() };

const NO_POOL: u32 = 0;
const REASON_BITS: u32 = 8;

#[inline(always)]
pub fn lend(
    segment: &Segment,
    interface: u32,
    slice_id: u32,
    loan: &Loan,
    now: Nanos,
) -> Option<(Class, Reason)> {
    // SAFETY: it gets references, and returns a class and a reason, or `NO_POOL`.
    unsafe {
        let placed =
            Some(ts_lend(segment, interface, slice_id, loan, now.0)).filter(|it| *it != NO_POOL)?;
        let class = core::mem::transmute::<u32, Class>(placed >> REASON_BITS);
        Some((class, core::mem::transmute::<u8, Reason>(placed as u8)))
    }
}

/// As a global function it is verified once, and not for each way in which a packet can come to it.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn ts_lend(
    segment: *const Segment,
    interface: u32,
    slice_id: u32,
    loan: *const Loan,
    now_ns: u64,
) -> u32 {
    // SAFETY: its caller passes references.
    let (Some(segment), Some(loan)) = (unsafe { (segment.as_ref(), loan.as_ref()) }) else {
        return NO_POOL;
    };
    let lender = lender(&BorrowerKey { flow: segment.flow, interface }, slice_id);
    let placed = lender.map(|lender| lender.place(*loan, Nanos(now_ns)));
    placed.map_or(NO_POOL, |(class, reason)| (class as u32) << REASON_BITS | reason as u32)
}

#[inline(always)]
fn lender(key: &BorrowerKey, slice_id: u32) -> Option<Lender<'static>> {
    let interface = key.interface;
    let PoolRecord { pool, used } = shared(POOLS.get_ptr_mut(PoolKey { interface, slice_id }))?;
    let spare = shared(LEVELS.get_ptr_mut(LevelKey { interface, level: pool.level }))?;
    let borrower = shared(BORROWERS.get_ptr_mut(key).or_else(|| {
        // It fails if another CPU was first, whose entry then serves.
        let _ = BORROWERS.insert(key, &BLANK, BPF_NOEXIST.into());
        BORROWERS.get_ptr_mut(key)
    }))?;
    let backlogs = &shared(LINKS.get_ptr_mut(interface))?.backlogs;
    let spare = (&spare.allowance.guaranteed, &mut spare.used.guaranteed);
    Some(Lender { pool, used, spare, backlogs, borrower })
}
