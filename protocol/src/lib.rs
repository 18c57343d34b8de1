//! The wire protocol between the operator and its agents.
//!
//! ```text
//! operator ── Order, on STICKY_TASKS ─────────────▶ agent
//!          ◀─ Heartbeat, Report, Checkpoint ──────  (requests, answered once history is written)
//! ```
//!
//! Any message may be lost or duplicated. Heartbeats repair losses, and tokens make duplicates harmless.

mod batches;
mod config;
mod content;
mod files;
mod ids;
mod limits;
mod orders;
pub mod parts;
mod reference;
mod reports;
pub mod store;
pub mod subjects;
mod telemetry;

pub use batches::*;
pub use config::*;
pub use content::*;
pub use files::*;
pub use ids::*;
pub use limits::*;
pub use orders::*;
pub use reference::*;
pub use reports::*;
pub use telemetry::*;

/// Encodes a message as JSON. This cannot fail for the types of this crate, because their maps have only string keys.
pub fn encode(message: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(message).unwrap_or_default()
}

#[deprecated(note = "renamed to `BindingId`")]
pub type Tenancy = BindingId;
