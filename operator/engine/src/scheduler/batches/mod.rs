//! Batches: steps of any runs that a worker's handler takes in one call, and that share one slot.
//!
//! The cycle places a request as it does any other. If the chosen worker takes that task in batches, the request
//! *leads* a batch, and [`gather`] fills it with the waiting units that have the same batch key. Each item is an
//! attempt of its own. [`lanes`] then keeps the next batch ready on the worker.

pub mod gather;
pub mod joining;
pub mod lanes;
