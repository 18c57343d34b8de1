//! Limpet's workflow engine: a state machine that decides what runs where. It does no I/O and reads no clock.
//!
//! ```text
//! Input, Heartbeat, Report ──▶ Engine::decide(now) ──▶ history entries, to commit first
//!                                                      orders, to send afterwards
//! ```
//!
//! [`Engine`] only connects these parts. Each imports only those that are listed after it.
//!
//! | Module | Job |
//! |---|---|
//! | `reporting` | Statuses, Kubernetes Events and measurements |
//! | `agents` | What a heartbeat or a report from an agent means |
//! | `rules` | What one run does next: retries, timeouts, waits, loops, cleanup and state loss |
//! | `scheduler` | Which waiting step gets which worker. Its header describes the algorithm |
//! | `triggers`, `event_router` | Schedules and external events |
//! | `memos` | Which units can take the result of an equal one |
//! | `fleet`, `limits` | Workers and their capacity; concurrency limits, rate limits and idempotency keys |
//! | `run` | The state of one run, which is built from its history and nothing else |
//! | `plan`, `expression` | A spec, validated and compiled |
//! | `history` | Every type that is stored |
//!
//! `docs/architecture.md` has a glossary.

mod agents;
mod deprecated;
mod engine;
mod event_router;
mod expression;
mod fleet;
mod history;
mod index;
mod invariant;
mod limits;
mod memos;
mod plan;
mod purpose;
mod reporting;
mod resume;
mod rules;
mod run;
mod scheduler;
#[cfg(test)]
mod tests;
mod text;
mod timers;
mod triggers;

pub use deprecated::*;
pub use engine::{Changes, Decisions, Engine, Input, Load, Submission};
pub use fleet::{ContainerExit, ExitCause, GpuSeconds, HEARTBEAT_TIMEOUT_PULSES, WorkerFacts, WorkerKey, WorkerView};
pub use history::{
    Entry, Event, ExternalEvent, Firing, Memo, MemoResult, ObjectHeader, RunHeader, SharedEntry, Templates,
    TriggerHeader, UnbindReason,
};
pub use memos::{MemoQuery, MemoRequest};
pub use plan::{AdmissionError, Amounts, Needs, Plan};
pub use reporting::{Backlog, Measurement, Notice, Stats, WorkerStats, details, failed_status};
pub use resume::{ResumeError, ResumeState};
pub use rules::Controls;
pub use run::HistoryError;
pub use scheduler::{Candidate, Settings};
pub use text::clip;
pub use triggers::{TriggerPlan, TriggerView};
