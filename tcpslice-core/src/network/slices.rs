//! The `[slices]` table: promises and presets.

use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::Ipv4Net;
use rustc_hash::{FxHashMap, FxHashSet};
use tcpslice_common::host::messages::Declared;
use tcpslice_common::slice::rules::{Prefix, Rule};
use tcpslice_common::slice::terms::Terms;
use tcpslice_common::units::Bps;
use tcpslice_common::units::{BILLION, Price};

use super::addresses::mapped;
use super::matching::{self, MAX_RULES, too_many_rules};
use super::path::rated_links_of;
use super::shadowing::Earlier;
use super::table::{Result, Value};
use super::{Control, Declaration, Keyword, LinkId, Messages, Path, PriorityLevel, Writers, keys};
use crate::units::{Data, Rate, Time};

const MAX_SLICES: usize = 10_000;
/// Of the slices that leave another nothing to match.
const MOST_NAMED: usize = 4;
/// The default `min_rate`: a full frame in under half a second, well before any application gives up.
const LEAST_THAT_SERVES: Rate = Rate(32e3);
/// What a bulk slice's queues are held to, unless another slice has nearly as much.
const BULK_DELAY: Time = Time(1.0);
/// A promise that fails more often than this is none.
const MOST_RISK: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tcp,
    Udp,
}

impl Keyword for Protocol {
    const WORDS: &[(&str, Self)] = &[("tcp", Self::Tcp), ("udp", Self::Udp)];
}

/// What each connection of a slice is promised.
#[derive(Clone, Debug, PartialEq)]
pub struct Slice {
    pub name: String,
    pub delay: Time,
    /// The file gives no `delay`. The one here only keeps its queues finite, and is no promise.
    pub is_bulk: bool,
    pub min_rate: Rate,
    /// Without a limit in the file, it is the highest rate that a map can hold.
    pub max_rate: Rate,
    pub has_min_rate: bool,
    pub has_max_rate: bool,
    /// The file's, or else one frame, from which it grows with a transfer's need.
    pub burst: Data,
    pub has_burst: bool,
    pub weight: f64,
    /// With this, `delay` is promised to whole messages, from `write` to arrival. Where
    /// clients and servers declare their own, it has the greater of each figure.
    pub messages: Option<Messages>,
    #[doc(hidden)]
    pub declarations: Vec<Declaration>,
    /// Of its connections together, on each rated link. Zero and infinite where the file has none.
    pub total_min_rate: Rate,
    pub total_max_rate: Rate,
    /// The accepted probability that a packet is late. Zero asks for the worst case.
    pub risk: f64,
    pub level: PriorityLevel,
    /// The paths that its connections can take. Empty for a slice that reserves nothing.
    pub ways: Vec<Arc<Path>>,
    /// Empty for a slice without `match`.
    pub rules: Vec<Rule>,
    /// By rule. One that has none here is for all of `protocols`, and any socket.
    #[doc(hidden)]
    pub scopes: Vec<Scope>,
    /// What its rules apply to. Never empty.
    pub protocols: Vec<Protocol>,
    /// UDP or an unmanaged host can be in it, so routers serve its packets that have no ECN.
    pub is_open: bool,
}

/// What a rule asks beyond a connection's addresses, ports and DSCP.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scope {
    pub(super) protocol: Option<Protocol>,
    /// Each name has a slash before it.
    pub(super) cgroup: Option<Arc<str>>,
}

impl Slice {
    /// The price that this share of marked packets carries, as `plan` and `status` give prices: in
    /// utility for each Mbit/s. Marks and maps count in a unit of the slice's own, in which `min_rate`
    /// costs 3.
    #[doc(hidden)]
    pub fn price_of_marks(&self, share: f64) -> f64 {
        let at_min_rate = f64::from(Price::AT_MIN_RATE.0) / BILLION as f64;
        -(-share).ln_1p() / at_min_rate * self.weight / (1.0 + self.min_rate.mbit())
    }

    pub fn takes(&self, protocol: Protocol) -> bool {
        self.protocols.contains(&protocol)
    }

    /// Each with the cgroup that it is for, if not for any.
    pub(crate) fn all_rules_for(
        &self,
        protocol: Protocol,
    ) -> impl Iterator<Item = (&Rule, Option<&Arc<str>>)> {
        static ANY: Scope = Scope { protocol: None, cgroup: None };
        let rules = self.rules.iter().zip(self.scopes.iter().chain(std::iter::repeat(&ANY)));
        let own = rules.filter(move |(_, scope)| {
            scope.protocol.map_or(self.takes(protocol), |it| it == protocol)
        });
        own.map(|(rule, scope)| (rule, scope.cgroup.as_ref()))
    }

    /// Those that any node can apply.
    pub(crate) fn rules_for(&self, protocol: Protocol) -> impl Iterator<Item = &Rule> {
        self.all_rules_for(protocol).filter(|(_, cgroup)| cgroup.is_none()).map(|(rule, _)| rule)
    }

    pub(crate) fn matches_cgroup(&self) -> bool {
        self.scopes.iter().any(|scope| scope.cgroup.is_some())
    }

    /// One end of a connection may tell the other, and the markers, that it is in this slice.
    pub(crate) fn is_nameable(&self, control: &Control) -> bool {
        control.names_slices || self.matches_cgroup()
    }

    /// No connection has a client of one IP version and a server of the other.
    fn mixes_ip_versions(&self) -> bool {
        let ipv4 = mapped(Ipv4Net::default().into());
        let is_mixed =
            |a: Prefix, b: Prefix| a.mask >= ipv4.mask && ipv4.overlaps(&a) && !ipv4.overlaps(&b);
        let mixes =
            |it: &Rule| is_mixed(it.clients, it.servers) || is_mixed(it.servers, it.clients);
        !self.rules.is_empty() && self.rules.iter().all(mixes)
    }

    /// Why it gets no connection, for a file that earlier releases took and that must go on opening.
    #[doc(hidden)]
    pub fn idle_cause(&self) -> Option<&'static str> {
        if self.rules.is_empty() {
            return Some("it has no `match`, so no connection will get it");
        }
        self.mixes_ip_versions()
            .then_some("it can never match, as its `clients` and `servers` differ in IP version")
    }

    /// Infinite for a bulk slice.
    pub fn promised_delay(&self) -> Time {
        if self.is_bulk { Time::INFINITE } else { self.delay }
    }

    pub fn terms(&self) -> Terms {
        Terms {
            min_rate_bps: self.min_rate.bps().0,
            max_rate_bps: self.max_rate.bps().0,
            burst_bytes: self.burst.bytes(),
            slice_id: super::text::hash(&self.name),
        }
    }

    /// A connection can then join it after its handshake, with no ECN and no agent to pace it.
    pub(crate) fn matches_dscp(&self) -> bool {
        self.rules.iter().any(|rule| rule.dscp_set != Rule::ANY_DSCP)
    }

    pub(crate) fn takes_unpaced(&self) -> bool {
        self.is_open || self.matches_dscp()
    }

    /// Neither a link nor the slice puts a limit on a connection along this path.
    pub(crate) fn is_unlimited_on(&self, path: &Path) -> bool {
        !self.has_max_rate && path.rated.is_empty()
    }

    pub fn has_totals(&self) -> bool {
        self.total_min_rate > Rate::ZERO || self.total_max_rate.is_finite()
    }

    /// Its `total_min_rate` is also for senders that no grant speaks for.
    pub(crate) fn has_unpaced_total(&self) -> bool {
        self.is_open && self.total_min_rate > Rate::ZERO
    }

    /// It holds room on its ways before any connection opens.
    pub(crate) fn reserves(&self) -> bool {
        self.messages.is_some() || self.total_min_rate > Rate::ZERO
    }

    /// What it promises its delay to on this path.
    pub(crate) fn messages_along(&self, path: &Path) -> Option<Messages> {
        let has_path = |it: &&Declaration| it.from == Writers::Both || it.has_way_like(path);
        self.declarations.iter().filter(has_path).map(|it| it.messages).reduce(Messages::and)
    }

    /// Neither end sends what no declaration speaks for.
    pub(crate) fn declares_both_ends(&self) -> bool {
        let declares = |end: Writers| self.declarations.iter().any(|it| it.from.overlap(end));
        declares(Writers::Clients) && declares(Writers::Servers)
    }

    pub(crate) fn tells_ends_apart(&self) -> bool {
        self.declarations.iter().any(|it| it.from != Writers::Both)
    }

    /// The clients and the servers of its rules, each pair once.
    pub(super) fn prefix_pairs(&self) -> Vec<[Prefix; 2]> {
        let (pairs, mut seen) =
            (self.rules.iter().map(|rule| [rule.clients, rule.servers]), FxHashSet::default());
        pairs.filter(|pair| seen.insert(pair.map(|it| (it.address, it.mask)))).collect()
    }

    /// Each with the end that sends along it.
    pub(crate) fn add_ways(&mut self, ways: Vec<(Arc<Path>, Writers)>) {
        for declaration in &mut self.declarations {
            let from = declaration.from;
            let own = ways.iter().filter(|(_, senders)| from.overlap(*senders));
            declaration.add_ways(own.map(|(way, _)| Arc::clone(way)));
        }
        self.ways.extend(ways.into_iter().map(|(way, _)| way));
    }

    /// Drops the ways for which `replace` gives `None`.
    pub(crate) fn replace_ways(&mut self, mut replace: impl FnMut(Arc<Path>) -> Option<Arc<Path>>) {
        self.ways = std::mem::take(&mut self.ways).into_iter().filter_map(&mut replace).collect();
        for declaration in &mut self.declarations {
            let old = std::mem::take(&mut declaration.ways);
            declaration.add_ways(old.into_iter().filter_map(&mut replace));
        }
    }

    /// The rated links of its ways.
    pub(crate) fn reserved_links(&self) -> FxHashSet<LinkId> {
        rated_links_of(&self.ways)
    }

    pub(crate) fn declared(&self, control: &Control) -> Declared {
        self.messages.map_or(Declared::NONE, |messages| Declared {
            message_bytes: messages.frames(control).bytes(),
            at_once: messages.at_once,
            interval_ns: Time(1.0 / messages.per_second).nanos().0,
        })
    }

    pub(super) fn rule(&self, ports: &RangeInclusive<u32>) -> Rule {
        Rule {
            dscp_set: Rule::ANY_DSCP,
            first_port: *ports.start(),
            last_port: *ports.end(),
            terms: self.terms(),
            ..Rule::default()
        }
    }
}

/// A 5G service class. The paper gives the delays of eMBB and uRLLC; the rest are our choice.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Preset {
    delay: Time,
    min_rate: Rate,
    max_rate: Rate,
}

impl Keyword for Preset {
    const WORDS: &[(&str, Self)] = &[
        (
            "embb",
            Self { delay: Time::from_millis(4.0), min_rate: Rate(1e6), max_rate: Rate(100e6) },
        ),
        (
            "urllc",
            Self { delay: Time::from_millis(1.0), min_rate: Rate(1e6), max_rate: Rate(10e6) },
        ),
        (
            "mmtc",
            Self { delay: Time::from_millis(100.0), min_rate: Rate(100e3), max_rate: Rate(1e6) },
        ),
    ];
}

pub(super) fn parse(value: Value<'_>, max_packet: Data) -> Result<Vec<Slice>> {
    let mut slices: Vec<Slice> = Vec::new();
    let mut ids = FxHashMap::default();
    let (mut earlier, mut rules) = (Earlier::default(), 0);
    for entry in value.open_table()?.entries() {
        if slices.len() == MAX_SLICES {
            return Err(entry.error(format!("too many slices; the limit is {MAX_SLICES}")));
        }
        let slice = slice(entry, max_packet)?;
        if let Some(twin) = ids.insert(slice.terms().slice_id, slices.len()) {
            let twin = &slices[twin].name;
            return Err(entry.error(format!(
                "the name has the same hash as `{twin}`, so the kernel programs cannot tell them \
                 apart; rename one"
            )));
        }
        rules += slice.rules.len();
        if rules > MAX_RULES {
            return Err(too_many_rules(entry));
        }
        if let Some(takers) = earlier.add(&slice, slices.len()) {
            let names = takers.iter().take(MOST_NAMED).map(|&it| format!("`{}`", slices[it].name));
            return Err(entry.error(format!(
                "it can never match, as the first slice that matches wins, and all its connections \
                 go to {}; move it up, or change a `match`",
                names.collect::<Vec<_>>().join(" or ")
            )));
        }
        slices.push(slice);
    }
    let loosest =
        slices.iter().filter(|it| !it.is_bulk).map(|it| it.delay).fold(Time::ZERO, Time::max);
    for slice in slices.iter_mut().filter(|slice| slice.is_bulk) {
        slice.delay = slice.delay.max(loosest * 2.0);
    }
    Ok(slices)
}

fn slice(entry: Value<'_>, max_packet: Data) -> Result<Slice> {
    let table = entry.table(keys::SLICE)?;
    let preset: Option<Preset> = table.optional("preset", Value::keyword)?;
    let delay = table.optional("delay", |v| v.time(Time(1e-9)..=Time(3600.0)))?;
    let delay = delay.or(preset.map(|preset| preset.delay));
    if let Some(key) = table.get("messages").or(table.get("risk")).filter(|_| delay.is_none()) {
        return Err(key.error(
            "this key needs a `delay`, which the slice lacks; add one, or remove this key",
        ));
    }
    let (own_min, own_max) =
        (table.optional("min_rate", Value::rate)?, table.optional("max_rate", Value::rate)?);
    // A preset's rate gives way to the slice's own other rate, which it could contradict.
    let preset_min = preset.map(|preset| preset.min_rate.min(own_max.unwrap_or(Rate::INFINITE)));
    let preset_max = preset.map(|preset| preset.max_rate.max(own_min.unwrap_or_default()));
    let (min_rate, max_rate) = (own_min.or(preset_min), own_max.or(preset_max));
    let most = max_rate.unwrap_or(Bps::MAX.into());
    let total_max_rate = table.optional("total_max_rate", Value::rate)?.unwrap_or(Rate::INFINITE);
    let burst =
        table.optional("burst", |v| v.data(Data(8.0)..=Data::from_bytes(100_000_000_u32)))?;
    let declarations = table.optional("messages", Declaration::parse_all)?.unwrap_or_default();
    let mut slice = Slice {
        name: entry.checked_name(entry.key)?,
        delay: delay.unwrap_or(BULK_DELAY),
        is_bulk: delay.is_none(),
        min_rate: min_rate.unwrap_or(LEAST_THAT_SERVES.min(most).min(total_max_rate)),
        max_rate: most,
        has_min_rate: min_rate.is_some(),
        has_max_rate: max_rate.is_some(),
        burst: burst.unwrap_or(max_packet),
        has_burst: burst.is_some(),
        weight: table.optional("weight", |v| v.number(1e-6..=1e9))?.unwrap_or(1.0),
        messages: declarations.iter().map(|it| it.messages).reduce(Messages::and),
        declarations,
        total_min_rate: table.optional("total_min_rate", Value::rate)?.unwrap_or_default(),
        total_max_rate,
        risk: table.optional("risk", |v| v.number(0.0..=MOST_RISK))?.unwrap_or(0.0),
        level: PriorityLevel::FIRST,
        ways: Vec::new(),
        rules: Vec::new(),
        scopes: Vec::new(),
        protocols: vec![Protocol::Tcp],
        is_open: false,
    };
    if slice.min_rate > slice.max_rate {
        let (min, max) = (slice.min_rate, slice.max_rate);
        return Err(table.require("min_rate")?.error(format!("{min} is above max_rate, {max}")));
    }
    for (key, least) in [("min_rate", slice.min_rate), ("total_min_rate", slice.total_min_rate)] {
        if slice.total_max_rate < least {
            let message = format!("{} is below {key}, {least}", slice.total_max_rate);
            return Err(table.require("total_max_rate")?.error(message));
        }
    }
    if slice.burst < max_packet {
        let message =
            format!("it must hold one whole packet; raise it to max_packet, {max_packet}");
        return Err(table.require("burst")?.error(message));
    }
    table.optional("match", |value| matching::parse(value, &mut slice))?;
    Ok(slice)
}
