//! The record of what is installed, and the changes to it that need no plan.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use tcpslice_common::marker::Policy;
use tcpslice_common::source::{self, Grant};
use tcpslice_common::units::{Bps, Nanos, Share};

use super::entries::{Allotment, Entries, Host, Policer, Routers, grant_of, plain_grant, publish};
use super::guests::Guests;
use super::link::Link;
use super::vouched::Vouched;
use crate::calculus::Envelope;
use crate::controller::agents::{Agents, Receipt};
use crate::controller::connections::{Connection, Connections};
use crate::controller::effort::Effort;
use crate::controller::file::File;
use crate::controller::ids::ConnectionId;
use crate::network::{LinkId, NodeId, Path, SHORTEST_FRAME, Slice};
use crate::units::{Data, Rate, Time};

/// After a host has begun to pace, its last free packets get this long to reach the routers.
const HANDOVER: Nanos = Nanos::from_millis(10);

static NO_ENTRIES: Entries = Entries { host: Host::Unanswered, routers: Routers::Nothing };

/// What the rollout works with.
pub struct Scene<'a> {
    pub file: &'a File,
    pub connections: &'a Connections,
    pub agents: &'a mut Agents,
    pub effort: &'a mut Effort,
    pub now: Nanos,
}

impl<'a> Scene<'a> {
    pub(super) fn slice_of(&self, connection: &Connection) -> Option<&'a Slice> {
        connection.slice.map(|slice| &self.file.network.slices[slice])
    }

    /// Goes on from `next` towards `count`, and returns true at the end. A short walk never waits.
    pub fn walk(
        &mut self,
        next: &mut usize,
        count: usize,
        mut visit: impl FnMut(&mut Self, usize),
    ) -> bool {
        let is_long = count >= self.file.network.control.large_domain;
        self.agents.holds_mail = is_long;
        while *next < count && (!is_long || self.effort.spend(1)) {
            visit(self, *next);
            *next += 1;
        }
        self.agents.holds_mail = false;
        *next == count
    }
}

/// Room that an open connection has lost, while its first router has yet to confirm that.
pub struct Leftover {
    pub id: ConnectionId,
    pub path: Arc<Path>,
    pub slice_id: u32,
    pub room: Envelope,
    pub receipt: Receipt,
    under_way: Time,
}

pub struct Ledger {
    pub(super) entries: FxHashMap<ConnectionId, Entries>,
    pub(super) links: Vec<Link>,
    pub vouched: Vouched,
    pub guests: Guests,
    leftovers: Vec<Leftover>,
    last_leftover: ConnectionId,
    /// Connections whose routers are to stop lending, and when.
    handovers: Vec<(Nanos, ConnectionId)>,
}

/// How long a packet that its first hop has let in can take to reach another.
pub(super) fn under_way(policer: &Policer, slice: Option<&Slice>) -> Time {
    let promise = slice.map(|slice| slice.delay);
    policer.bound.filter(|bound| bound.is_finite()).or(promise).unwrap_or_default()
}

pub(super) fn book(links: &mut [Link], path: &Path, rooms: [Envelope; 2], way: Time, now: Nanos) {
    for (hop, &link) in path.rated.iter().enumerate() {
        links[link].book(rooms[0], rooms[1], if hop == 0 { Time::ZERO } else { way }, now);
    }
}

impl Ledger {
    pub(super) fn new(file: &File) -> Self {
        Self {
            entries: FxHashMap::default(),
            links: (0..file.network.links.len()).map(|id| Link::new(id, file)).collect(),
            vouched: Vouched::default(),
            guests: Guests::default(),
            leftovers: Vec::new(),
            last_leftover: ConnectionId::FIRST_LEFTOVER,
            handovers: Vec::new(),
        }
    }

    pub fn entries(&self, id: ConnectionId) -> &Entries {
        self.entries.get(&id).unwrap_or(&NO_ENTRIES)
    }

    pub fn room(&self, id: ConnectionId) -> Option<Envelope> {
        self.entries(id).policer().map(|policer| policer.room)
    }

    pub fn link(&self, link: LinkId) -> &Link {
        &self.links[link]
    }

    pub fn leftovers(&self) -> &[Leftover] {
        &self.leftovers
    }

    /// Takes note of the grant that its host's first report shows.
    pub fn find_grant(&mut self, scene: &Scene<'_>, connection: &Connection) {
        use source::GrantMode::{Pooled, Starting};
        if let Some(source) = connection.source.filter(|it| !matches!(it.mode, Starting | Pooled)) {
            let plain = plain_grant(scene.slice_of(connection), source.mode);
            let entries = self.entries.entry(connection.id).or_default();
            if matches!(entries.host, Host::Told(_)) {
                return;
            }
            entries.host = Host::Found(Grant { rate_bps: source.granted.bps().0, ..plain });
            let granted = entries.granted();
            if let Some(policer) = entries.policer_mut().filter(|it| granted > Some(it.room.rate)) {
                (policer.is_outrun, policer.bound) = (true, None);
            }
        }
    }

    /// Takes over what an earlier controller left: `found` by hop, and the host's grant. Returns
    /// false if there is nothing.
    ///
    /// Only its first router can let it through, so that router's word decides. What it holds beyond
    /// the file is taken from it at once. Where routers differ, a change was under way, and the most
    /// counts. The host is believed only if no router answers, and only up to the file.
    pub fn inherit(
        &mut self,
        scene: &mut Scene<'_>,
        connection: &Connection,
        found: &[(usize, Policy)],
    ) -> bool {
        let (entries, network) = (self.entries(connection.id), &scene.file.network);
        let answers = |node: &NodeId| scene.agents.is_responsive(*node);
        let first = connection.routers(network).next().filter(answers);
        let is_policed = match first {
            Some(_) => found.iter().any(|(hop, _)| *hop == 0),
            None if connection.routers(network).any(|it| answers(&it)) => !found.is_empty(),
            None => !found.is_empty() || entries.grant().is_some_and(|it| it.mode.holds_a_rate()),
        };
        let Some(slice) = scene.slice_of(connection).filter(|_| is_policed) else { return false };
        let lends = found.iter().any(|(_, policy)| policy.role.lends());
        let borrows = connection.source.map_or(lends, |_| entries.host_borrows(connection));
        let control = &network.control;
        let burst = slice.wanted_burst(slice.max_rate, &connection.path) + control.tolerance;
        let allowed = Envelope { burst, rate: slice.max_rate };
        let told =
            Envelope { burst: slice.burst, rate: entries.granted().unwrap_or(slice.min_rate) };
        let held = found.iter().map(|(_, policy)| Envelope {
            burst: Data::from_bytes(policy.bucket.depth_bytes).max(SHORTEST_FRAME),
            rate: Bps(policy.bucket.rate_bps).into(),
        });
        let held = held.reduce(Envelope::greatest).unwrap_or(told.least(allowed));
        let room = if first.is_some() { held.least(allowed) } else { held };
        if let Some(first) = first.filter(|_| room != held) {
            // No more can be waiting than the first link's queue holds.
            let link = connection.path.rated[0];
            let most =
                Envelope { burst: network.guaranteed_buffer(link), rate: network.links[link].rate };
            let excess = Envelope { burst: held.burst - room.burst, rate: held.rate - room.rate }
                .least(most);
            book(
                &mut self.links,
                &connection.path,
                [Envelope::default(), excess],
                Time::ZERO,
                scene.now,
            );
            // The receipt must cover the update that is about to replace its maps.
            scene.agents.outbox(first);
            self.leftovers.push(Leftover {
                id: self.last_leftover.advance(),
                path: Arc::clone(&connection.path),
                slice_id: slice.terms().slice_id,
                room: excess,
                receipt: scene.agents.receipt(first),
                under_way: slice.delay,
            });
        }
        let mut policer = Policer {
            room,
            sender_borrows: lends && !borrows,
            is_outrun: told.rate > room.rate,
            ..Policer::default()
        };
        policer.set(network, (slice, connection), Allotment { bucket: room, borrows }, &[]);
        found.iter().for_each(|&(hop, policy)| policer.shares[hop] = Share(policy.share_ppb));
        book(&mut self.links, &connection.path, [Envelope::default(), room], Time::ZERO, scene.now);
        self.entries.entry(connection.id).or_default().routers = Routers::Policing(policer);
        self.follow_sender(scene, connection);
        true
    }

    /// Takes its promise away, or denies it one.
    pub fn demote(&mut self, scene: &mut Scene<'_>, connection: &Connection) {
        let slice_id = scene.slice_of(connection).map_or(0, |slice| slice.terms().slice_id);
        self.release(scene, connection, Routers::Demoting { slice_id });
        let grant = plain_grant(scene.slice_of(connection), source::GrantMode::BestEffort);
        self.entries.entry(connection.id).or_default().tell_host(scene.agents, connection, grant);
    }

    /// Leaves it to its slice's pool.
    pub fn pool(&mut self, scene: &mut Scene<'_>, connection: &Connection) {
        self.release(scene, connection, Routers::Nothing);
        // A new connection begins there, and awaits no answer.
        if let Some(entries) =
            self.entries.get_mut(&connection.id).filter(|it| it.grant().is_some())
        {
            let grant = plain_grant(scene.slice_of(connection), source::GrantMode::Pooled);
            entries.tell_host(scene.agents, connection, grant);
        }
    }

    /// For a connection that is known under a new id, and holds no room.
    pub fn start_afresh(
        &mut self,
        scene: &mut Scene<'_>,
        connection: &Connection,
        mode: source::GrantMode,
    ) {
        let slice = connection.source.and_then(|source| scene.file.slice_matching(&source));
        let grant = plain_grant(slice.map(|slice| &scene.file.network.slices[slice]), mode);
        self.entries.entry(connection.id).or_default().tell_host(scene.agents, connection, grant);
    }

    /// Adds the entries for its ACKs, or removes them.
    pub fn publish_acks(&self, scene: &mut Scene<'_>, connection: &Connection, are_wanted: bool) {
        let entries = self.entries(connection.id).for_acks(&scene.file.network, connection);
        let entries = entries.filter(|(.., policy)| policy.is_some());
        publish(
            scene.agents,
            entries.map(|(node, key, it)| (node, key, it.filter(|_| are_wanted))),
        );
    }

    /// The links that have `changed` begin anew. No connection crosses them any more.
    pub fn follow(&mut self, file: &File, changed: &[bool], now: Nanos) {
        for leftover in &mut self.leftovers {
            // Where its policer's link has gone, nothing lets it through any more.
            let is_gone = changed[leftover.path.rated[0]];
            let (lost, rated): (Vec<LinkId>, _) =
                leftover.path.rated.iter().partition(|&&it| is_gone || changed[it]);
            for link in lost {
                self.links[link].book(leftover.room, Envelope::default(), leftover.under_way, now);
            }
            leftover.path = Arc::new(Path { rated, ..Path::clone(&leftover.path) });
        }
        self.leftovers.retain(|leftover| !leftover.path.rated.is_empty());
        for link in (0..changed.len()).filter(|&link| changed[link]) {
            match self.links.get_mut(link) {
                Some(known) => *known = Link::new(link, file),
                None => self.links.push(Link::new(link, file)),
            }
        }
    }

    /// Takes their grants from the flows that the new model puts in another queue than `old` did.
    /// Their hosts are told at once, as a sender that goes on missing marks would give up for good.
    pub fn withdraw_moved(&mut self, scene: &mut Scene<'_>, old: &File) {
        for connection in scene.connections.iter() {
            let Some(policer) = self.entries(connection.id).policer() else { continue };
            let level = scene.slice_of(connection).map(|slice| slice.level);
            let id = policer.policy.slice_id;
            let has_moved =
                level != Some(old.level_of(id)) || level != Some(scene.file.level_of(id));
            if has_moved
                && connection.can_borrow
                && connection.can_be_lent_to(&scene.file.network, scene.agents)
            {
                self.pool(scene, connection);
            } else if has_moved {
                self.demote(scene, connection);
            }
        }
    }

    /// It sends no more, so its room needs no confirmation to come free.
    pub fn close(&mut self, scene: &mut Scene<'_>, connection: &Connection) {
        if let Routers::Policing(old) = self.replace(scene, connection, Routers::Nothing) {
            let way = under_way(&old, scene.slice_of(connection));
            book(
                &mut self.links,
                &connection.path,
                [old.room, Envelope::default()],
                way,
                scene.now,
            );
        }
        self.entries.remove(&connection.id);
    }

    /// For one that may still send.
    pub fn forget(&mut self, scene: &mut Scene<'_>, connection: &Connection) {
        self.release(scene, connection, Routers::Nothing);
        self.entries.remove(&connection.id);
    }

    fn release(&mut self, scene: &mut Scene<'_>, connection: &Connection, routers: Routers) {
        if let Routers::Policing(old) = self.replace(scene, connection, routers)
            && let Some(first) = connection.routers(&scene.file.network).next()
        {
            self.leftovers.push(Leftover {
                id: self.last_leftover.advance(),
                path: Arc::clone(&connection.path),
                slice_id: old.policy.slice_id,
                room: old.room,
                receipt: scene.agents.receipt(first),
                under_way: under_way(&old, scene.slice_of(connection)),
            });
        }
    }

    fn replace(&mut self, scene: &mut Scene<'_>, connection: &Connection, new: Routers) -> Routers {
        self.guests.remove(connection.id);
        let (network, entries) =
            (&scene.file.network, self.entries.entry(connection.id).or_default());
        let old =
            Entries { routers: std::mem::replace(&mut entries.routers, new), ..Entries::default() };
        let pairs = entries.all(network, connection).zip(old.all(network, connection));
        publish(scene.agents, pairs.filter(|(new, old)| new != old).map(|(new, _)| new));
        old.routers
    }

    /// A step of the descent, which passes through no checked state.
    pub fn steer(
        &mut self,
        scene: &mut Scene<'_>,
        id: ConnectionId,
        [rate, peak]: [Rate; 2],
        weights: &[f32],
    ) -> Option<()> {
        let (network, connection) = (&scene.file.network, scene.connections.get(id)?);
        let (slice, entries) = (scene.slice_of(connection)?, self.entries.get_mut(&id)?);
        let policer = entries.policer_mut()?;
        let bucket = Envelope { rate, ..policer.allotment.bucket };
        let old = std::mem::replace(&mut policer.room, bucket);
        book(&mut self.links, &connection.path, [old, bucket], Time::ZERO, scene.now);
        policer.peak = peak;
        let allotment = Allotment { bucket, ..policer.allotment };
        policer.set(network, (slice, connection), allotment, weights);
        publish(scene.agents, entries.for_data(network, connection));
        if !connection.is_marked(network) {
            let grant = grant_of(network, (slice, connection), allotment);
            entries.tell_host(scene.agents, connection, grant);
        }
        Some(())
    }

    /// Routers lend to a sender for as long as it is not paced. Call it on each report of its host.
    pub fn follow_sender(&mut self, scene: &mut Scene<'_>, connection: &Connection) -> Option<()> {
        let (network, entries) = (&scene.file.network, self.entries.get_mut(&connection.id)?);
        let (source, policer) = (connection.source?, entries.policer_mut()?);
        if !source.mode.borrows() {
            let at = scene.now + HANDOVER + (connection.path.latency * 2.0).nanos();
            self.handovers.extend(policer.sender_borrows.then_some((at, connection.id)));
        } else if !policer.lends() && connection.can_be_lent_to(network, scene.agents) {
            policer.sender_borrows = true;
            publish(scene.agents, entries.for_data(network, connection));
        }
        Some(())
    }

    /// Its transfer has ended. The next one must get a grant that is new to it, even at the same
    /// rate, or it could not tell that from one which nobody has planned for it.
    pub fn end_transfer(&mut self, scene: &mut Scene<'_>, connection: &Connection) {
        use source::GrantMode::{Borrowing, Told, Unmarked};
        if let Some(entries) = self.entries.get_mut(&connection.id)
            && let Host::Told(grant @ Grant { mode: Told | Unmarked, .. }) = entries.host
            && connection.source.is_some_and(|source| source.mode.borrows())
            && connection.can_be_lent_to(&scene.file.network, scene.agents)
        {
            entries.tell_host(scene.agents, connection, Grant { mode: Borrowing, ..grant });
        }
    }

    pub(super) fn advance(&mut self, scene: &mut Scene<'_>) {
        let (agents, now) = (&mut *scene.agents, scene.now);
        for gone in self.leftovers.extract_if(.., |it| agents.has_confirmed(it.receipt)) {
            book(
                &mut self.links,
                &gone.path,
                [gone.room, Envelope::default()],
                gone.under_way,
                now,
            );
        }
        for (_, id) in self.handovers.extract_if(.., |(at, _)| *at <= now) {
            if let Some((connection, entries)) =
                scene.connections.get(id).zip(self.entries.get_mut(&id))
                && !entries.host_borrows(connection)
                && connection.source.is_some_and(|source| !source.mode.borrows())
                && entries.policer_mut().is_some_and(|it| std::mem::take(&mut it.sender_borrows))
            {
                publish(agents, entries.for_data(&scene.file.network, connection));
            }
        }
    }

    /// For a file under which the old bounds say nothing.
    pub fn forget_bounds(&mut self) {
        self.entries.values_mut().filter_map(Entries::policer_mut).for_each(|it| it.bound = None);
        self.links.iter_mut().for_each(|link| link.pool_bounds.clear());
    }

    pub fn send_setup(&self, scene: &mut Scene<'_>, node: NodeId) {
        scene.agents.outbox(node).setup =
            Some(scene.file.setup(node, |link| self.links[link].rate));
    }

    /// Replaces whatever these nodes' maps hold.
    pub fn send_everything(&self, scene: &mut Scene<'_>, is_chosen: impl Fn(NodeId) -> bool) {
        let (network, agents) = (&scene.file.network, &mut *scene.agents);
        for node in (0..network.nodes.len()).filter(|&node| is_chosen(node)) {
            let outbox = agents.outbox(node);
            (outbox.is_complete, outbox.policies) = (true, Vec::new());
        }
        for connection in scene.connections.iter() {
            let entries = self.entries(connection.id);
            let all = entries.all(network, connection);
            publish(agents, all.filter(|(node, _, policy)| is_chosen(*node) && policy.is_some()));
            if let (Some(source), Host::Told(grant)) = (connection.source, entries.host)
                && is_chosen(connection.host)
            {
                agents.outbox(connection.host).grants.push((source.id, grant));
            }
        }
        for (link, _) in network.rated_links().filter(|(_, link)| is_chosen(link.from)) {
            self.links[link].send(network, agents);
        }
        self.vouched.send(scene, is_chosen);
    }
}
