//! The agent.

pub mod sampling;
