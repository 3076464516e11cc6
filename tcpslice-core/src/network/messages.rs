//! Messages: what a slice declares of them, and what a flow of the file writes.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::path::rated_links_of;
use super::table::{Result, Table, Value};
use super::{Control, Keyword, LinkId, Path, keys};
use crate::units::{Data, Rate, Time};

const SIZES: RangeInclusive<Data> = Data(8.0)..=Data(8e8);
const AT_ONCE: RangeInclusive<u32> = 1..=1_000_000;
const PER_SECOND: RangeInclusive<f64> = 1e-3..=1e8;

/// Ethernet with a VLAN tag, IPv6, and TCP with all the options that it has room for.
const LONGEST_HEADERS: Data = Data(118.0 * 8.0);

/// What Ethernet's usual MTU leaves beside those headers. A path seldom carries more, whatever
/// `max_packet` allows.
const USUAL_MSS: Data = Data(1_400.0 * 8.0);
const LEAST_MSS: Data = Data(8.0 * 8.0);

/// The payload that one frame is sure to have room for.
pub(super) fn largest_datagram(control: &Control) -> Data {
    control.max_packet - LONGEST_HEADERS.min(control.max_packet * 0.5)
}

/// The most that a policer charges for the frames of `payload`.
pub(crate) fn on_the_wire(payload: Data, control: &Control) -> Data {
    in_segments(payload, segment(USUAL_MSS, control), control)
}

/// The payload and the headers that are counted for each frame.
fn segment(mss: Data, control: &Control) -> [Data; 2] {
    [mss.min(largest_datagram(control)), control.max_packet - largest_datagram(control)]
}

fn in_segments(payload: Data, [segment, headers]: [Data; 2], control: &Control) -> Data {
    let &Control { max_packet, overhead, .. } = control;
    // Each frame's charge is rounded up to a byte.
    let rounding = Data::from_bytes(u32::from(overhead > Data::ZERO));
    let frames = (payload / segment).ceil();
    (payload + (headers + overhead) * frames) * (max_packet / (max_packet + overhead))
        + rounding * frames
}

/// A flow that writes messages, and nothing between them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Writes {
    /// Payload.
    pub size: Data,
    /// Infinite for a flow that writes only one.
    pub every: Time,
    /// Each message has a connection of its own.
    pub reconnect: bool,
}

impl Writes {
    pub(super) fn parse(flow: Table<'_>) -> Result<Option<Self>> {
        let Some(size) = flow.optional("message", |value| value.data(SIZES))? else {
            let stray = flow.get("every").or(flow.get("reconnect"));
            return stray.map_or(Ok(None), |key| {
                Err(key.error("it needs a `message`, such as message = \"4kB\""))
            });
        };
        if let Some(demand) = flow.get("demand") {
            return Err(demand.error("`message` and `every` say what the flow offers; remove it"));
        }
        let every = flow.optional("every", |value| value.time(Time(1e-5)..=Time(1e8)))?;
        Ok(Some(Self {
            size: Data::from_bytes(size.bytes()),
            every: every.unwrap_or(Time::INFINITE),
            reconnect: flow.optional("reconnect", Value::flag)?.unwrap_or(false),
        }))
    }

    pub(super) fn demand(&self, control: &Control) -> Rate {
        on_the_wire(self.size, control) / self.every
    }
}

/// The most that a slice's connections write, together, across one link in one direction: in any
/// time t, `at_once` + `per_second` × t messages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Messages {
    /// Payload.
    pub size: Data,
    pub at_once: u32,
    pub per_second: f64,
    /// The least payload of a full segment.
    #[doc(hidden)]
    pub mss: Data,
}

impl Messages {
    /// Keeps a pool within what a kernel's bucket and queue can hold.
    const MOST_AT_ONCE: Data = Data(8.0 * 250e6);

    /// One a second, of the nearest size that a file can give.
    pub(crate) fn single(size: Data) -> Self {
        Self {
            size: size.max(*SIZES.start()).min(*SIZES.end()),
            at_once: 1,
            per_second: 1.0,
            mss: USUAL_MSS,
        }
    }

    /// With the nearest counts that a file can give.
    pub(crate) fn counted(self, at_once: f64, per_second: f64) -> Self {
        let most = (Self::MOST_AT_ONCE / self.size).min((*AT_ONCE.end()).into());
        let per_second = per_second.clamp(*PER_SECOND.start(), *PER_SECOND.end());
        Self { at_once: at_once.clamp(1.0, most) as u32, per_second, ..self }
    }

    /// Of one message.
    pub(crate) fn frames(&self, control: &Control) -> Data {
        in_segments(self.size, segment(self.mss, control), control)
    }

    /// The `mss` that a connection with this payload and these headers in each frame would need.
    /// `None` if it has no more on the wire than is counted.
    pub(crate) fn mss_to_cover(&self, own: [Data; 2], control: &Control) -> Option<Data> {
        let needed = in_segments(self.size, own, control);
        let smaller =
            (LEAST_MSS.bytes()..=own[0].min(self.mss).bytes()).rev().map(Data::from_bytes);
        let mut covering = smaller.filter(|&mss| Self { mss, ..*self }.frames(control) >= needed);
        (self.frames(control) < needed).then(|| covering.next().unwrap_or(LEAST_MSS))
    }

    /// The frames of all that may be written at once.
    pub(crate) fn burst(&self, control: &Control) -> Data {
        self.frames(control) * f64::from(self.at_once)
    }

    pub(crate) fn rate(&self, control: &Control) -> Rate {
        self.frames(control) / Time(1.0 / self.per_second)
    }

    /// Messages that stand for both of these.
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            size: self.size.max(other.size),
            at_once: self.at_once.max(other.at_once),
            per_second: self.per_second.max(other.per_second),
            mss: self.mss.min(other.mss),
        }
    }

    fn parse(value: Value<'_>) -> Result<Self> {
        let table = value.table(keys::MESSAGES)?;
        let messages = Self {
            size: Data::from_bytes(table.require("size")?.data(SIZES)?.bytes()),
            at_once: table.optional("at_once", |value| value.integer(AT_ONCE))?.unwrap_or(1),
            per_second: table.require("per_second")?.number(PER_SECOND)?,
            mss: table
                .optional("mss", |it| it.data(LEAST_MSS..=*SIZES.end()))?
                .unwrap_or(USUAL_MSS),
        };
        if messages.size * f64::from(messages.at_once) > Self::MOST_AT_ONCE {
            let most = Self::MOST_AT_ONCE;
            return Err(value.error(format!("`size` × `at_once` may be at most {most}")));
        }
        Ok(messages)
    }
}

/// The ends of a slice's connections that write its messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Writers {
    Clients,
    Servers,
    Both,
}

impl Keyword for Writers {
    const WORDS: &[(&str, Self)] =
        &[("clients", Self::Clients), ("servers", Self::Servers), ("both", Self::Both)];
}

impl Writers {
    pub fn overlap(self, other: Self) -> bool {
        self == other || self == Self::Both || other == Self::Both
    }
}

/// One entry of a slice's `messages`.
#[derive(Clone, Debug, PartialEq)]
pub struct Declaration {
    pub messages: Messages,
    pub from: Writers,
    /// Those of the slice's ways that its writers can take, in the order of their hops.
    pub ways: Vec<Arc<Path>>,
}

fn by_hops(a: &Path, b: &Path) -> Ordering {
    (&a.rated, &a.approaches).cmp(&(&b.rated, &b.approaches))
}

impl Declaration {
    pub(super) fn add_ways(&mut self, ways: impl Iterator<Item = Arc<Path>>) {
        self.ways.extend(ways);
        self.ways.sort_by(|a, b| by_hops(a, b));
    }

    pub(super) fn has_way_like(&self, path: &Path) -> bool {
        self.ways.binary_search_by(|way| by_hops(way, path)).is_ok()
    }

    pub(crate) fn reserved_links(&self) -> FxHashSet<LinkId> {
        rated_links_of(&self.ways)
    }

    /// One table, or a list with one for each end.
    pub(super) fn parse_all(value: Value<'_>) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for item in value.items() {
            let messages = Messages::parse(item)?;
            let from =
                item.open_table()?.optional("from", Value::keyword)?.unwrap_or(Writers::Both);
            if all.iter().any(|earlier| earlier.from.overlap(from)) {
                return Err(item.error(
                    "a list has one entry with from = \"clients\", and one with from = \"servers\"",
                ));
            }
            all.push(Self { messages, from, ways: Vec::new() });
        }
        if all.is_empty() {
            return Err(value.error("it is empty; give a `size` and `per_second`, or remove it"));
        }
        Ok(all)
    }
}
