//! Trying a new file, and putting it in force.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::paths::Detached;
use super::{Controller, Planning};
use crate::controller::agents::Contact;
use crate::controller::flows::flow::Flow;
use crate::controller::flows::state::{Event, FlowState};
use crate::controller::plan::domains::{Need, Place};
use crate::controller::view::View;
use crate::controller::view::preview::{Preview, Rehearsal};
use crate::model::Model;
use crate::network::{Network, NodeId, Path};

impl Controller {
    /// The model in force. A new one must be its [`Model::successor`].
    pub fn file(&self) -> &Arc<Model> {
        &self.model
    }

    /// Fails for a file that no reload can apply.
    pub fn rehearse(&self, new: &Arc<Model>) -> Result<Rehearsal, String> {
        Rehearsal::new(&View { model: new, steering: None, ..self.view() }, &self.model)
    }

    /// [`Self::rehearse`], run at once.
    pub fn preview(&self, new: &Network) -> Result<Preview, String> {
        Ok(self.rehearse(&self.model.successor(new.clone()))?.run())
    }

    /// Applies the file unless it breaks a promise and is not forced. Returns whether it did.
    pub fn reload(&mut self, new: Network, force: bool) -> Result<(bool, Preview), String> {
        let new = self.model.successor(new);
        let preview = self.rehearse(&new)?.run();
        Ok(((force || !preview.breaks_a_promise()) && self.apply(new), preview))
    }

    /// Puts a model in force whatever it does to promises. Returns false if it is no successor.
    pub fn apply(&mut self, new: Arc<Model>) -> bool {
        if !new.network.is_numbered_after(self.network()) {
            return false;
        }
        let impact = new.impact_since(&self.model);
        let changed = new.network.links_changed_since(self.network());
        let moved = self.flows.ids_where(|it| {
            it.state != FlowState::Untraced && !it.keeps_its_hops(&self.model, &new, &changed)
        });
        let detached: Vec<Detached> = moved.into_iter().filter_map(|id| self.detach(id)).collect();
        let cut_off =
            self.flows.ids_where(|it| it.trace.way_back.links.iter().any(|&link| changed[link]));
        cut_off.iter().for_each(|&id| _ = self.move_acks(id, Arc::default()));

        let retimed = self.swap_model(new, &changed);
        let reopened: Vec<_> = detached.into_iter().filter_map(|it| self.reopen(it)).collect();
        reopened.into_iter().chain(cut_off).for_each(|id| self.query_path(id, None));
        self.readmit(impact.as_ref().map(|impact| {
            let links = impact.links.iter().copied().map(Place::of_link);
            links.chain(retimed.iter().map(|path| Place::first_of(path)))
        }));
        for event in impact.iter().flat_map(|impact| &impact.events) {
            tracing::info!("{}", event.describe(self.network()));
        }
        let is_concerned = |node: &NodeId| impact.as_ref().is_none_or(|it| it.nodes.contains(node));
        for node in (0..self.network().nodes.len()).filter(is_concerned) {
            // A setup holds every rule, and an agent that is away gets its own when it connects.
            if self.agents.all()[node].contact != Contact::Absent {
                self.send_setup(node);
            }
        }
        if !matches!(self.planning, Planning::Recovering(_)) {
            // A node that had no marker has kept nothing that it was sent.
            let mut is_new = vec![false; self.network().nodes.len()];
            self.network()
                .rated_links()
                .for_each(|(id, link)| is_new[link.shaper()] |= changed[id]);
            self.ledger(|ledger, context| {
                ledger.send_everything(context, |node| is_new[node]);
                ledger.vouched.send(context, |node| is_concerned(&node));
            });
        }
        true
    }

    /// Voids the plans of the domains around these places, or else of all, and has their flows
    /// admitted again.
    fn readmit(&mut self, touched: Option<impl Iterator<Item = Place>>) {
        let every_link = (0..self.network().links.len()).map(Place::of_link);
        let places: FxHashSet<Place> = match touched {
            Some(touched) => self.view().domains().around(touched),
            None => every_link.chain([Place::UNRATED]).collect(),
        };
        self.rollout.drop_at(|place| places.contains(&place), &mut self.needs);
        self.rollout.drop_stuck(&self.agents, &mut self.needs);
        self.needs
            .mark(Place::all(&self.model.network).filter(|it| places.contains(it)), Need::Retry);
        for id in self.flows.ids_where(|it| places.contains(&Place::first_of(&it.path))) {
            let has_slice = self.flows.get(id).is_some_and(|it| it.slice.is_some());
            self.handle(id, if has_slice { Event::ModelChanged } else { Event::Unmatched });
        }
        if let Planning::JobIsOut(outdated) = &mut self.planning {
            outdated.extend(places);
        }
    }

    /// No flow crosses a link that has `changed`. Returns the flows' paths whose latency has changed.
    fn swap_model(&mut self, new: Arc<Model>, changed: &[bool]) -> Vec<Arc<Path>> {
        if !new.has_analysis_of(&self.model) {
            self.rollout.ledger.forget_bounds();
        }
        for node in 0..self.network().nodes.len() {
            if self.network().nodes[node].name != new.network.nodes[node].name {
                self.ledger(|ledger, context| ledger.vouched.set(context, node, None));
                self.agents.forget(node);
                self.watch.forget(node);
            }
        }
        self.agents.make_room_for(new.network.nodes.len());
        self.queries.adopt(&new, changed, &mut self.agents);
        self.learned.adopt(changed);
        let retimed = self.flows.adopt(&self.model, &new, &mut self.queries.paths);
        self.rollout.ledger.adopt(&new, changed, self.now);
        self.uses.adopt(&new, changed);
        self.watch.adopt(changed);
        self.delays.adopt(&new.network);
        self.last_plans.retain(|_, _| !changed.contains(&true));
        if let Planning::Recovering(recovery) = &mut self.planning {
            recovery.traces.retain(|_, trace| !trace.path.links.iter().any(|&link| changed[link]));
        }
        let old = std::mem::replace(&mut self.model, new);
        self.steering = None;
        for id in self.flows.ids_where(|it| self.changes_level(it, &old)) {
            let may_borrow =
                self.flows.get(id).is_some_and(|it| it.may_borrow(self.network(), &self.agents));
            self.handle(id, Event::LevelChanged { may_borrow });
        }
        self.note_paths_in_use();
        retimed
    }

    /// Its policies pass from its old slice to its new one, and its routers from the old levels to
    /// the new ones, in either order.
    fn changes_level(&self, flow: &Flow, old: &Model) -> bool {
        let installed = self.rollout.ledger.entries(flow.id).policer().map(|it| it.policy.slice_id);
        let wanted = flow.slice.map(|slice| self.network().slices[slice].terms().slice_id);
        installed.zip(wanted).is_some_and(|(installed, wanted)| {
            let levels =
                [old, &self.model].map(|model| [installed, wanted].map(|id| model.level_of(id)));
            levels.as_flattened().iter().any(|&level| level != levels[0][0])
        })
    }
}
