//! Every type that is stored. This module imports nothing else of the engine.
//!
//! Each later release must read what is written here, so only add to the format. A Rust name may change if
//! `#[serde(rename)]` keeps the stored one.

mod entry;
mod ids;
mod shared;
mod values;

pub use self::{
    entry::{Entry, Event},
    ids::{FrameId, GroupId, ObjectHeader, RunHeader, StepId, StepRef, TriggerHeader, Unit},
    shared::{Firing, SharedEntry, TriggerState, Window},
    values::{
        Arguments, Attempt, Consumed, Ending, ExternalEvent, InBatch, InheritedStep, Isolation, Location, Memo,
        MemoResult, StepResult, Templates, UnbindReason,
    },
};
