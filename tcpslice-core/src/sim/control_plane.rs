//! Agents and the controller, a message's latency apart.

use std::collections::BTreeMap;

use tcpslice_common::abi::{Carries, PolicyKey, PoolRecord};
use tcpslice_common::crossing::Crossing;
use tcpslice_common::flow::FlowKey;
use tcpslice_common::marker::{Meter, Policy};
use tcpslice_common::sender::News;
use tcpslice_common::units::Nanos;

use super::connection::Law;
use super::events::{ControlEvent, Event};
use super::world::World;
use crate::agent::sampling::{MeterSampler, PoolSampler, SOURCE_PERIOD, Tracker};
use crate::network::NodeId;
use crate::parity::Trouble;
use crate::protocol::{Features, HEARTBEAT, Hello, Report, Setup, Sighting, Update};

impl World<'_> {
    /// The daemons are up before the run begins.
    pub(super) fn start_control_plane(&mut self) {
        for node in (0..self.network.nodes.len()).filter(|&it| !self.network.nodes[it].is_unmanaged)
        {
            self.control.controller.connect_with(node, Hello::default(), Features::ALL, self.now);
        }
        while let updates = self.drive_controller()
            && !updates.is_empty()
        {
            for (node, update) in updates {
                self.apply(node, update);
                let report = Report { applied: self.control.applied[node], ..Report::default() };
                self.control.controller.report(node, report, self.now);
            }
        }
        if let Trouble::Away { daemon, at } = self.trouble {
            let node = daemon.node().and_then(|name| self.network.node_named(name));
            self.events.push(at.nanos(), Event::Control(ControlEvent::Death(node)));
        }
        for event in
            [ControlEvent::SamplePools, ControlEvent::SampleMeters, ControlEvent::Heartbeat]
        {
            self.events.push(self.now, Event::Control(event));
        }
    }

    pub(super) fn handle_control(&mut self, event: ControlEvent) {
        let again_in = match event {
            ControlEvent::Report(node, _) | ControlEvent::Update(node, _)
                if self.control.is_cut_off[node] =>
            {
                return;
            }
            ControlEvent::Death(None) => return self.control.is_cut_off.fill(true),
            ControlEvent::Death(Some(node)) => {
                self.control.is_cut_off[node] = true;
                return self.control.controller.disconnect(node);
            }
            ControlEvent::Report(node, report) => {
                self.control.controller.report(node, *report, self.now);
                return self.run_controller();
            }
            ControlEvent::Deadline => {
                self.control.wakes_at.take_if(|at| *at <= self.now);
                return self.run_controller();
            }
            ControlEvent::Update(node, update) => {
                let sightings =
                    update.questions.iter().filter_map(|&it| self.answer(node, it)).collect();
                self.apply(node, *update);
                return self.post(node, Report { sightings, ..Report::default() });
            }
            ControlEvent::Look(index) => return self.look_if_due(index),
            ControlEvent::SamplePools => {
                self.report_pools();
                SOURCE_PERIOD
            }
            ControlEvent::SampleMeters => {
                self.report_meters();
                self.control.meter_period
            }
            ControlEvent::Heartbeat => {
                (0..self.network.nodes.len()).for_each(|node| self.post(node, Report::default()));
                HEARTBEAT
            }
        };
        self.events.push(self.now + again_in, Event::Control(event));
    }

    /// Planning takes no simulated time.
    fn drive_controller(&mut self) -> Vec<(NodeId, Update)> {
        let controller = &mut self.control.controller;
        controller.advance(self.now);
        while let Some(job) = controller.take_job() {
            controller.finish(job.run(), self.now);
        }
        let deadline = controller.deadline();
        if self.control.wakes_at.is_none_or(|at| deadline < at) {
            self.control.wakes_at = Some(deadline);
            self.events.push(deadline, Event::Control(ControlEvent::Deadline));
        }
        controller.take_updates(self.now)
    }

    fn run_controller(&mut self) {
        for (node, update) in self.drive_controller() {
            self.send_message(ControlEvent::Update(node, Box::new(update)));
        }
    }

    fn apply(&mut self, node: NodeId, update: Update) {
        self.control.applied[node] = update.sequence;
        self.control.meter_period = update.meter_period.unwrap_or(self.control.meter_period);
        if let Some(setup) = update.setup {
            self.set_up(&setup);
        }
        for (key, policy) in update.policies {
            self.install(node, key, policy);
        }
        for (link, allowance) in update.allowances {
            self.ports[link].allowance.allowance = allowance;
        }
        for (link, reserved) in update.pools {
            for (slice_id, (record, _)) in &mut self.ports[link].pools {
                let found = reserved.iter().find(|(id, _)| id == slice_id);
                record.pool.reserved = found.map(|(_, bucket)| *bucket).unwrap_or_default();
            }
        }
        for (link, levels) in update.levels {
            let port = &mut self.ports[link];
            port.pools.iter_mut().for_each(|(&id, (record, _))| record.pool.level = levels.of(id));
            port.levels.iter_mut().zip(levels.allowances).for_each(|(it, new)| it.allowance = new);
        }
        for (id, grant) in update.grants {
            if let Some(sliced) = self.connections[id as usize].sliced() {
                sliced.grant = Some(grant);
            }
        }
    }

    /// The file never changes under a run, so this comes once for each node.
    fn set_up(&mut self, setup: &Setup) {
        for slice in &setup.slices {
            self.control.slices.insert(slice.slice_id, *slice);
            for port in &setup.ports {
                let mut record = PoolRecord::default();
                (record.pool.ceiling, record.pool.total) =
                    (slice.ceiling, slice.total.unwrap_or_default());
                record.pool.is_open = slice.is_open.into();
                let sampler = PoolSampler::new(port.link, slice, &record.used, self.now);
                self.ports[port.link].pools.insert(slice.slice_id, (record, sampler));
            }
        }
    }

    fn answer(&self, node: NodeId, flow: FlowKey) -> Option<Sighting> {
        let entries = &self.connections[*self.control.by_key.get(&flow)?].data_entries;
        let crossing = entries.iter().find(|entry| entry.node == node).and_then(|it| it.crossing);
        let crossed = crossing.map(|it| (it.port, self.now.since(Nanos(it.seen_ns))));
        Some(Sighting { arrives: flow, leaves: flow, tunnel_bytes: 0, crossed })
    }

    fn install(&mut self, node: NodeId, key: PolicyKey, policy: Option<Policy>) -> Option<()> {
        let flow = if key.carries == Carries::Data { key.flow } else { key.flow.reversed() };
        let connection = &mut self.connections[*self.control.by_key.get(&flow)?];
        let entry = connection.entry(key.carries, node);
        if entry.policy.is_none() {
            (entry.meter, entry.sampler) =
                (Meter::default(), MeterSampler::new(&Meter::default(), self.now));
        }
        if let Some(new) = policy.filter(|new| entry.policy.is_none_or(|old| old.port != new.port))
        {
            entry.crossing = Some(Crossing::policed(new.port, 0, self.now));
        } else if let Some(old) = entry.policy.filter(|_| policy.is_none()) {
            entry.crossing.take_if(|crossing| crossing.port == old.port);
        }
        entry.policy = policy;
        Some(())
    }

    /// An agent reads the events that can wait once in each period.
    pub(super) fn tell_agent(&mut self, index: usize, news: News) {
        let Some(sliced) = self.connections[index].sliced().filter(|_| news != News::None) else {
            return;
        };
        sliced.has_event = true;
        let at = if news == News::Urgent { self.now } else { Tracker::next_period(self.now) };
        self.plan_look(index, at);
    }

    fn plan_look(&mut self, index: usize, at: Nanos) {
        if let Some(sliced) = self.connections[index].sliced()
            && sliced.look_at.is_none_or(|planned| at < planned)
        {
            sliced.look_at = Some(at);
            self.events.push(at, Event::Control(ControlEvent::Look(index)));
        }
    }

    fn look_if_due(&mut self, index: usize) {
        let (connection, now) = (&mut self.connections[index], self.now);
        let (host, is_open) = (connection.host, !connection.is_closed);
        let Some(sliced) = connection.sliced().filter(|it| is_open && it.look_at == Some(now))
        else {
            return;
        };
        sliced.look_at = None;
        let (is_event, due_at) =
            (std::mem::take(&mut sliced.has_event), Tracker::due_at(&sliced.record, now));
        if sliced.tracker.is_none() && due_at > now {
            return self.plan_look(index, due_at);
        }
        let (mut record, watch, mut report) = (sliced.record, sliced.watch, Report::default());
        // A source takes its grant in only when it next sends.
        record.law.grant = sliced.grant.unwrap_or(record.law.grant);
        let tracker = sliced.tracker.get_or_insert_with(|| Tracker::new(&record, now));
        let next =
            tracker.look((index as u64, &record), || Some(watch), is_event, &mut report, now);
        next.into_iter().for_each(|at| self.plan_look(index, at));
        if report != Report::default() {
            self.post(host, report);
        }
    }

    fn report_pools(&mut self) {
        for link in 0..self.ports.len() {
            let pools = self.ports[link].pools.values_mut();
            let pools: Vec<_> = pools
                .filter_map(|(record, sampler)| sampler.look(&record.used, self.now))
                .collect();
            if !pools.is_empty() {
                self.post(self.network.links[link].from, Report { pools, ..Report::default() });
            }
        }
    }

    pub(super) fn report_closed(&mut self, index: usize) {
        if let Some(position) = self.control.open.iter().position(|&open| open == index) {
            self.control.open.swap_remove(position);
            self.post(
                self.connections[index].host,
                Report { closed: vec![index as u64], ..Report::default() },
            );
        }
    }

    fn report_meters(&mut self) {
        let mut reports: BTreeMap<NodeId, Report> = BTreeMap::new();
        for &index in &self.control.open {
            let connection = &mut self.connections[index];
            let Law::Sliced(sliced) = &connection.law else { continue };
            for entry in &mut connection.data_entries {
                let report = entry.policy.and_then(|policy| {
                    let was_silent = entry.sampler.is_silent();
                    let report = entry.sampler.look(sliced.record.flow, &entry.meter, self.now)?;
                    (policy.role.polices() || was_silent || report.is_silent).then_some(report)
                });
                report
                    .inspect(|&report| reports.entry(entry.node).or_default().meters.push(report));
            }
        }
        reports.into_iter().for_each(|(node, report)| self.post(node, report));
    }
}
