//! What the controller hands out, to be done off its event loop.

use crate::controller::paths::learned::{ReserveJob, ReserveOutcome};
use crate::controller::plan::planner::{PlanInput, Planned};

pub struct Job(pub(super) Task);
pub struct Outcome(pub(super) Done);

pub(super) enum Task {
    Plan(Box<PlanInput>),
    Reserve(ReserveJob),
}

pub(super) enum Done {
    Planned(Box<Planned>),
    Reserved(ReserveOutcome),
}

impl Job {
    pub fn run(self) -> Outcome {
        Outcome(match self.0 {
            Task::Plan(input) => Done::Planned(Box::new(input.run())),
            Task::Reserve(reserve) => Done::Reserved(reserve.run()),
        })
    }
}
