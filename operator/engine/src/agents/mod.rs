//! Interprets the heartbeats and reports of agents, and sends them their tasks.
//!
//! Agents are not trusted. A message counts only for the attempts that its sender was given, and its size is capped.

mod delivery;
mod heartbeat;
mod ownership;
mod report;
mod transfer;

pub use self::{
    delivery::{check_size, may_skip_queue, task_to_send},
    heartbeat::on_heartbeat,
    ownership::{checkpoint_key, namespace_of, running_attempt},
    report::{must_store, on_report, shrink_after_loss},
    transfer::on_transfer,
};

/// The most that is kept of a message from an agent.
const MAX_MESSAGE_BYTES: usize = 700;
