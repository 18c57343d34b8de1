//! An attempt's files: what it fetches from the artifact store before its step, and what it stores afterwards.
//!
//! - `inputs` turns the references in a task into local paths and values.
//! - `results` turns a step's artifacts, and its large values, into references.
//! - `slot` gives an attempt's slot back to the engine while a transfer lasts.

pub mod inputs;
pub mod results;
pub mod slot;
