//! Status, previews and suggestions have the same fields on the wire as in the core.

use tcpslice_core::controller::status::{
    AgentStatus, FlowStatus, LinkStatus, MemberStatus, ObservedMessages, PoolStatus, SliceStatus,
    Status, TotalStatus,
};
use tcpslice_core::controller::{PreviewedFlow, SuggestedMessages, Suggestion};
use tcpslice_core::network::text::is_invisible;
use tcpslice_core::units::{Rate, Time};

use super::proto;

/// Text from a peer is bound for a terminal.
pub(super) fn clean(text: String) -> String {
    if text.contains(is_invisible) { text.replace(is_invisible, "\u{fffd}") } else { text }
}

trait Carry<To> {
    fn carry(self) -> To;
}

macro_rules! carry {
    ($($from:ty => $to:ty: $how:expr;)*) => {$(
        impl Carry<$to> for $from {
            fn carry(self) -> $to { $how(self) }
        }
    )*};
}

carry! {
    bool => bool: std::convert::identity;
    u64 => u64: std::convert::identity;
    f64 => f64: std::convert::identity;
    String => String: clean;
    f64 => Rate: Rate;
    f64 => Time: Time;
    Rate => f64: |rate: Rate| rate.0;
    Time => f64: |time: Time| time.0;
}

impl<A: Carry<B>, B> Carry<Option<B>> for Option<A> {
    fn carry(self) -> Option<B> {
        self.map(A::carry)
    }
}

impl<A: Carry<B>, B> Carry<Vec<B>> for Vec<A> {
    fn carry(self) -> Vec<B> {
        self.into_iter().map(A::carry).collect()
    }
}

macro_rules! mirror {
    ($($name:ident $fields:tt)*) => {$(
        mirror!(@one $name => proto::$name, $fields);
        mirror!(@one proto::$name => $name, $fields);
    )*};
    (@one $from:ty => $to:ty, { $($field:ident)* }) => {
        impl From<$from> for $to {
            fn from(from: $from) -> Self {
                Self { $($field: from.$field.carry()),* }
            }
        }
        carry! { $from => $to: Into::into; }
    };
}

mirror! {
    Status { healthy recovering mode bound untracked slices flows links agents members pools totals leader term standbys warnings }
    TotalStatus { slice link total_min_rate_bps total_max_rate_bps rate_bps measured_bps dropped_bytes }
    SliceStatus { name state delay_s min_rate_bps max_rate_bps flows at_risk rate_bps measured_bps delay_bound_s message_bound_s level measured_delay_s problems risk observed_messages }
    ObservedMessages { size_bytes at_once per_second }
    Suggestion { slice messages min_rate_bps max_rate_bps reason }
    SuggestedMessages { from size_bytes at_once per_second }
    PoolStatus { slice link reserved rate_bps burst_bytes used_bps excess_bps used_bytes excess_bytes exceeded }
    FlowStatus { slice source destination state reason because rate_bps measured_bps delay_bound_s price mark_share measured_rtt_s measured_delay_s path way_back leaves_file file_path risk limited_by }
    LinkStatus { name interface rate_bps top_rate_bps capacity_bps load_bps measured_bps flows price problem measured_delay_s }
    AgentStatus { node state problems overflows skipped_packets outdated }
    MemberStatus { name state addresses interface out_bps in_bps }
    PreviewedFlow { name slice admitted_now rate_now_bps admitted reason rate_bps delay_bound_s risk }
}
