//! What the controller hands out, to be done off its event loop.

use super::planner::{Planned, Round};
use super::ways::{Trial, Tried};

pub struct Job(pub(super) Task);
pub struct Outcome(pub(super) Done);

pub(super) enum Task {
    Plan(Box<Round>),
    Reserve(Trial),
}

pub(super) enum Done {
    Planned(Box<Planned>),
    Reserved(Tried),
}

impl Job {
    pub fn run(self) -> Outcome {
        Outcome(match self.0 {
            Task::Plan(round) => Done::Planned(Box::new(round.run())),
            Task::Reserve(trial) => Done::Reserved(trial.run()),
        })
    }
}
