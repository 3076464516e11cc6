//! How much of the work that grows with a domain may be done before the caller has its turn again.

/// In steps, each of which is about one flow or link.
#[derive(Debug, Default)]
pub(crate) struct WorkBudget {
    /// `None` if there is no limit.
    left: Option<usize>,
    is_short: bool,
}

impl WorkBudget {
    pub fn of(steps: usize) -> Self {
        Self { left: Some(steps), is_short: false }
    }

    /// Returns false if none is left. The last may be overdrawn.
    pub fn spend(&mut self, steps: usize) -> bool {
        self.is_short |= self.left == Some(0);
        self.left = self.left.map(|left| left.saturating_sub(steps));
        !self.is_short
    }

    /// Something has had to wait.
    pub fn is_short(&self) -> bool {
        self.is_short
    }
}
