//! The custom resources of the `limpet.dev/v1alpha1` API, and their validation.
//!
//! Doc comments on the API types become the field descriptions in `kubectl explain` and `docs/api.md`. Do not put one
//! on a variant of an API enum, because that changes the shape of the schema.

#![expect(clippy::duplicated_attributes, reason = "printer columns of the same type look like duplicates")]

mod condition;
mod definitions;
mod gpu;
mod invisible;
pub mod labels;
mod pool;
mod quantity;
mod read;
mod reason;
mod resources;
mod schema;
mod step;
mod sticky;
mod template;
mod time;
mod trigger;
mod validate;
mod worker;
mod workflow;
mod workflow_status;

pub use condition::{Condition, Progress};
pub use definitions::{definitions, field_names};
pub use gpu::{Gpu, GpuSharing, GpuSource};
pub use invisible::name_invisible;
pub use pool::*;
pub use quantity::{InvalidQuantity, Quantity, format_bytes};
pub use read::{FieldError, did_you_mean, read};
pub use reason::Reason;
pub use resources::{GpuNeeds, Resources};
pub use step::*;
pub use sticky::Sticky;
pub use template::{WorkflowTemplate, WorkflowTemplateSpec};
pub use time::{Duration, InvalidDuration, Timestamp, format_duration};
pub use trigger::*;
pub use worker::*;
pub use workflow::*;
pub use workflow_status::{Phase, StepStatus, WorkflowStatus};
