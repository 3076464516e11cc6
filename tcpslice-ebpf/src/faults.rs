//! Faults of the kernel programs, which the agent writes to its log.

use aya_ebpf::btf_maps::Array;
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::btf_map;
use tcpslice_common::units::Nanos;

/// Traffic can cause a fault over and over, and must not flood the log with it.
const SILENCE: Nanos = Nanos::from_millis(10_000);

/// By [`Fault`]: when it may next be logged.
#[btf_map(name = "ts_log_times")]
static LOG_TIMES: Array<u64, 8> = Array::new();

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    SourcesFull,
    Unwatched,
    EventLost,
    AlgorithmRefused,
    DscpRefused,
}

impl Fault {
    /// Two CPUs can race to log it twice.
    #[inline(always)]
    pub fn is_news(self) -> bool {
        let Some(next_ns) = LOG_TIMES.get_ptr_mut(self as u32) else { return false };
        // SAFETY: the helper has no precondition, and an array's entries last as long as it does.
        let (now, next_ns) = unsafe { (Nanos(bpf_ktime_get_ns()), &mut *next_ns) };
        let is_news = now.0 >= *next_ns;
        if is_news {
            *next_ns = (now + SILENCE).0;
        }
        is_news
    }
}

/// The message is built in a function of its own, so that its stack is not its caller's.
#[macro_export]
macro_rules! fault {
    ($kind:ident, $text:literal) => {{
        // Not `cold`: aya links a call into `.text.unlikely` to the wrong function.
        #[inline(never)]
        fn log() {
            if $crate::faults::Fault::$kind.is_news() {
                aya_log_ebpf::warn!(&(), target: "tcpslice_user::kernel", $text);
            }
        }
        log()
    }};
}
