//! Logs each change of a flow's state or reason at debug level, as `status` would show it then.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;
use tcpslice_common::units::Nanos;
use tracing::{Level, debug, enabled};

use super::Shown;
use crate::controller::flows::flow::{Flow, name_of};
use crate::controller::flows::reason::Reason;
use crate::controller::ids::FlowId;
use crate::controller::tunables::LOG_SWEEP_PERIOD;
use crate::controller::view::View;

/// It changes nothing that the controller does, and so needs no exclusive access.
#[derive(Default)]
pub(crate) struct StateLog {
    logged: RefCell<FxHashMap<FlowId, (Shown, Reason)>>,
    swept_at: Cell<Nanos>,
}

impl StateLog {
    pub fn note(&self, view: &View<'_>, id: FlowId) {
        if enabled!(Level::DEBUG)
            && let Some(flow) = view.flows.get(id)
            && let new = view.assess(flow, view.bound(flow))
            && self.logged.borrow_mut().insert(id, new.clone()).as_ref() != Some(&new)
        {
            let (name, (state, reason)) = (name_of(Some(&flow.key)), new);
            debug!("{name} is {}: {}", state.word(), view.explain(flow, &reason));
        }
    }

    pub fn sweep(&self, view: &View<'_>) {
        if enabled!(Level::DEBUG) && view.now.since(self.swept_at.get()) >= LOG_SWEEP_PERIOD {
            self.swept_at.set(view.now);
            view.flows.iter().for_each(|flow| self.note(view, flow.id));
        }
    }

    pub fn forget(&self, flow: &Flow) {
        if self.logged.borrow_mut().remove(&flow.id).is_some() {
            debug!("{} has closed, or begins anew on another path", name_of(Some(&flow.key)));
        }
    }
}
