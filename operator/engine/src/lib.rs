//! Decides what runs where. It does no I/O and reads no clock.
//!
//! ```text
//! Input, Heartbeat, Report ──▶ Engine::decide(now) ──▶ history entries, to commit first
//!                                                      orders, to send afterwards
//! ```
//!
//! A run's state is a fold of its history and nothing else. What workers and limits hold is derived from the runs, and
//! what workers are is told again after every restart.

mod engine;
mod expression;
mod fleet;
mod history;
mod legacy;
mod limits;
mod plan;
mod queue;
mod run;
mod status;
pub mod story;
#[cfg(test)]
mod tests;
mod timers;
mod triggers;

pub use engine::{
    Backlog, Candidate, Census, Changes, Controls, Decisions, Engine, Input, Notice, Observation, Settings, Submission,
    WorkerCensus,
};
pub use fleet::{ContainerExit, ExitCause, GpuSeconds, SILENT_AFTER_PULSES, WorkerFacts, WorkerKey, WorkerView};
pub use history::{Delivery, Departure, Entry, Event, Note};
pub use legacy::Legacy;
pub use plan::{Amounts, Needs, Plan, Refusal, RunHeader, Templates};
pub use status::{clip, refusal};
pub use triggers::{Firing, TriggerPlan, TriggerView};
