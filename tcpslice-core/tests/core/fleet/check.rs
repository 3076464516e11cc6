//! The invariant, checked against what the datapaths hold and not what the controller believes.

use std::collections::BTreeMap;
use std::sync::Arc;

use tcpslice_common::host::source::GrantMode;
use tcpslice_common::marker::{self, Policy};
use tcpslice_core::allocate::{Analysis, Reservation};
use tcpslice_core::calculus::Envelope;
use tcpslice_core::network::{Path, PriorityLevel, Slice};
use tcpslice_core::protocol::Levels;
use tcpslice_core::units::{Data, Rate, Time};

use super::Fleet;

fn bucket(installed: marker::TokenBucket) -> Envelope {
    Envelope {
        burst: Data::from_bytes(installed.depth_bytes),
        rate: Rate(installed.rate_bps as f64),
    }
}

impl Fleet {
    pub fn check(&mut self) {
        if self.violation.is_none() {
            self.violation =
                self.find_violation().map(|it| format!("at {} ms, {it}", self.now.0 / 1_000_000));
        }
    }

    /// The bounds of all that is installed, by key, if every link had `levels`.
    fn installed_bounds(&self, levels: &Levels) -> BTreeMap<u64, Time> {
        let mut network = self.controller.network().clone();
        for (link, port) in network.links.iter_mut().zip(&self.ports) {
            link.rate = port.rate.unwrap_or(link.rate);
        }
        // A slice for each level, and again with the `risk`. Pools and unknown slices have none.
        let risky: Vec<_> = network.slices.iter().filter(|it| it.risk > 0.0).cloned().collect();
        let risks = [0.0, risky.first().map_or(0.0, |slice| slice.risk)];
        let at = |risk| {
            PriorityLevel::ALL.map(|level| Slice { level, risk, ..network.slices[0].clone() })
        };
        network.slices = risks.map(at).concat();
        let reservation =
            |key: u64, level: PriorityLevel, path: &Arc<Path>, installed: marker::TokenBucket| {
                let Envelope { burst, rate } = bucket(installed);
                let reservation = Reservation::new(key, &network.slices, level.index(), path);
                Reservation { burst, min_rate: rate, max_rate: rate, ..reservation }
            };
        let policed = self.sources.iter().filter_map(|(&id, source)| {
            // From its first link without a policy on, it has no priority.
            let end = self
                .hops(id)
                .into_iter()
                .find(|hop| !hop.2.is_some_and(|it| it.role.is_for_admitted_data()))
                .map(|hop| hop.0);
            let links = source.path.links.iter().copied().take_while(|&it| Some(it) != end);
            let path = Arc::new(Path::along(&network, links.collect()));
            let Policy { slice_id, bucket, .. } = self.policer(id)?;
            let mut own = reservation(id, levels.of(slice_id), &path, bucket);
            if risky.iter().any(|slice| slice.terms().slice_id == slice_id) {
                own.slice += PriorityLevel::COUNT;
            }
            Some(own)
        });
        let mut reservations: Vec<Reservation> = policed.collect();
        for (link, _) in network.rated_links() {
            let (port, path) = (&self.ports[link], Arc::new(Path::along(&network, vec![link])));
            for &(id, pool) in &port.pools {
                reservations.push(reservation(pool_key(link, id), levels.of(id), &path, pool));
            }
            for (level, spare) in PriorityLevel::ALL.into_iter().zip(port.levels.allowances) {
                let both = [spare.guaranteed, spare.signalling].into_iter();
                reservations.extend(
                    both.filter(|it| it.depth_bytes > 0).map(|it| reservation(0, level, &path, it)),
                );
            }
        }
        let analysis = Analysis::new(&network, &reservations);
        let bounds = analysis.bounds(&analysis.min_rates());
        reservations
            .iter()
            .zip(bounds)
            .map(|(reservation, bound)| (reservation.key, bound.time))
            .collect()
    }

    /// What is installed must pass the analysis for every connection that is called `guaranteed`,
    /// `likely` or `pooled`, under the levels of each of its links, and none may be faster than its policer.
    fn find_violation(&self) -> Option<String> {
        let (status, network) = (self.controller.status(), self.controller.network());
        let mut analyses = BTreeMap::new();
        self.sources.iter().find_map(|(&id, source)| {
            let name = source.key.from().to_string();
            let flow = status.flows.iter().find(|flow| flow.source == name)?;
            let slice = network.slices.iter().find(|slice| slice.name == flow.slice)?;
            let is_pooled = flow.state == "pooled";
            // What its grant covers is promised, even while it borrows the rest.
            let is_guest = flow.state == "borrowing" && flow.price.is_some();
            (is_pooled || is_guest || ["guaranteed", "likely"].contains(&&*flow.state))
                .then_some(())?;
            // Nothing is promised of a path that the controller is yet to hear of.
            flow.path
                .iter()
                .cloned()
                .eq(source.path.rated.iter().map(|&it| network.link_name(it)))
                .then_some(())?;
            let paced = source.grant.filter(|it| it.mode == GrantMode::Told && !is_pooled);
            if paced
                .zip(self.policer(id))
                .is_some_and(|(grant, it)| grant.rate_bps > it.bucket.rate_bps)
            {
                return Some(format!("source {id} is faster than its policer"));
            }
            let hops = source.path.rated.iter().map(|&link| {
                let levels = &self.ports[link].levels;
                let bounds =
                    analyses.entry(&levels.slices).or_insert_with(|| self.installed_bounds(levels));
                let key = if is_pooled { pool_key(link, slice.terms().slice_id) } else { id };
                bounds.get(&key).copied().unwrap_or(Time::INFINITE)
            });
            let bound: Time = if is_pooled { hops.sum() } else { hops.fold(Time::ZERO, Time::max) };
            // A statistical bound rests on a grid of windows that follows the rates, so it can come out
            // a little higher for less traffic. The planned one holds for less traffic too.
            let rounding = if slice.risk > 0.0 { 1.005 } else { 1.000_01 };
            (bound > slice.delay * rounding).then(|| {
                format!(
                    "source {id} has the bound {bound}, where {} is promised: {flow:?}",
                    slice.delay
                )
            })
        })
    }
}

fn pool_key(link: usize, slice_id: u32) -> u64 {
    (link as u64 + 1) << 32 | u64::from(slice_id)
}
