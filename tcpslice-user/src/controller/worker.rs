//! All planning happens here, off the event loop, one task at a time.

use anyhow::Result;
use tcpslice_core::controller::{Outcome, Preview};
use tcpslice_core::units::Time;
use tokio::task::JoinSet;

use super::reloads::Configuration;
use crate::system::now;

pub enum Done {
    Planned(Box<Outcome>),
    /// The steps of a reload. The connections' snapshot is taken after the first.
    Read(Result<Configuration>),
    Rehearsed(Configuration, Preview),
    Stored(Result<(Configuration, Preview)>),
    /// The task panicked, with these words.
    Failed(String),
}

#[derive(Default)]
pub struct Worker(JoinSet<(Done, Time)>);

impl Worker {
    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    pub fn start(&mut self, task: impl FnOnce() -> Done + Send + 'static) {
        self.0.spawn_blocking(move || {
            let began = now();
            (task(), now().since(began).into())
        });
    }

    pub fn wait_for(&mut self, task: impl Future<Output = Done> + Send + 'static) {
        self.0.spawn(async { (task.await, Time::ZERO) });
    }

    /// With the time that it took. `None` at once if it is idle.
    pub async fn done(&mut self) -> Option<(Done, Time)> {
        let joined = self.0.join_next().await?;
        Some(joined.unwrap_or_else(|error| (Done::Failed(error.to_string()), Time::ZERO)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_is_reported_and_frees_the_worker() {
        let mut worker = Worker::default();
        worker.start(|| panic!("out of range"));
        let done = worker.done().await;
        assert!(matches!(done, Some((Done::Failed(why), _)) if why.contains("out of range")));
        assert!(worker.is_idle());
    }
}
