//! Logs each change of a flow's state or reason at debug level, as `status` would show it then.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;
use tcpslice_common::units::Nanos;
use tracing::{Level, debug, enabled};

use super::connections::{Connection, name_of};
use super::ids::ConnectionId;
use super::reason::Reason;
use super::status::Shown;
use super::survey::Survey;

/// A transition is logged at once. What the agents report, such as lateness, is looked for this often.
const LOG_SWEEP_PERIOD: Nanos = Nanos::from_millis(100);

/// It changes nothing that the controller does, and so needs no exclusive access.
#[derive(Default)]
pub(super) struct StateLog {
    logged: RefCell<FxHashMap<ConnectionId, (Shown, Reason)>>,
    swept_at: Cell<Nanos>,
}

impl StateLog {
    pub fn note(&self, survey: &Survey<'_>, id: ConnectionId) {
        if enabled!(Level::DEBUG)
            && let Some(flow) = survey.connections.get(id)
            && let new = survey.assess(flow, survey.bound(flow))
            && self.logged.borrow_mut().insert(id, new.clone()).as_ref() != Some(&new)
        {
            let (name, (state, reason)) = (name_of(Some(&flow.key)), new);
            debug!("{name} is {}: {}", state.word(), survey.explain(flow, &reason));
        }
    }

    pub fn sweep(&self, survey: &Survey<'_>) {
        if enabled!(Level::DEBUG) && survey.now.since(self.swept_at.get()) >= LOG_SWEEP_PERIOD {
            self.swept_at.set(survey.now);
            survey.connections.iter().for_each(|flow| self.note(survey, flow.id));
        }
    }

    pub fn forget(&self, flow: &Connection) {
        if self.logged.borrow_mut().remove(&flow.id).is_some() {
            debug!("{} has closed, or begins anew on another path", name_of(Some(&flow.key)));
        }
    }
}
