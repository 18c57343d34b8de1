//! Earlier names of this crate's exports.

use limpet_crds::{Reason, Timestamp, WorkflowStatus};

#[deprecated(note = "renamed to `Stats`")]
pub type Census = crate::Stats;

#[deprecated(note = "renamed to `WorkerStats`")]
pub type WorkerCensus = crate::WorkerStats;

#[deprecated(note = "renamed to `Measurement`")]
pub type Observation = crate::Measurement;

#[deprecated(note = "renamed to `ExternalEvent`")]
pub type Delivery = crate::ExternalEvent;

#[deprecated(note = "renamed to `UnbindReason`")]
pub type Departure = crate::UnbindReason;

#[deprecated(note = "renamed to `SharedEntry`")]
pub type Note = crate::SharedEntry;

#[deprecated(note = "renamed to `ResumeState`")]
pub type Legacy = crate::ResumeState;

#[deprecated(note = "renamed to `AdmissionError`")]
pub type Refusal = crate::AdmissionError;

#[deprecated(note = "renamed to `HEARTBEAT_TIMEOUT_PULSES`")]
pub const SILENT_AFTER_PULSES: u32 = crate::HEARTBEAT_TIMEOUT_PULSES;

#[deprecated(note = "renamed to `failed_status`")]
pub fn refusal(reason: Reason, message: &str, generation: Option<i64>, at: Timestamp) -> WorkflowStatus {
    crate::failed_status(reason, message, generation, at)
}

#[deprecated(note = "renamed to `details`")]
pub mod story {
    pub use crate::details::{
        AttemptRecord, DeadLetter, RunDetails as Story, StepNode as Branch, of_run as tell, output,
    };
}
