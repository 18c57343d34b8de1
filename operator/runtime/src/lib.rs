//! Runs the engine on NATS. This crate knows nothing of Kubernetes.
//!
//! ```text
//! Host ── Handle ──▶ Runtime (the event loop) ◀── heartbeats, reports ── agents
//!      ◀─ Update ───    │                     ─── orders ─────────────▶
//!                       ▼
//!                    Storage: history, events, logs, checkpoints and memos
//! ```
//!
//! A [`Host`] is whatever supplies Workflows and workers: the Kubernetes controllers, the local mode or a benchmark.
//! Start with that trait, which lists a host's duties, and then read `runtime.rs`.

mod artifacts;
mod background;
mod checkpoints;
mod events;
mod handle;
mod history;
mod host;
mod journal;
mod logs;
mod loop_health;
mod memos;
mod nats;
mod pulse;
mod queues;
mod rate_limiter;
mod reader;
mod records;
mod removal;
pub mod requests;
mod retry;
mod runtime;
mod scan;
mod shared_entries;
mod storage;
#[cfg(test)]
mod tests;
pub mod trace_ids;

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::SystemTime,
};

pub use limpet_artifacts::tls_provider;
use limpet_crds::Timestamp;

pub use self::{
    events::{EventLog, SendEventError},
    handle::Handle,
    history::{History, ReadError},
    host::{Completion, Host, Started, Update},
    logs::{LogPage, Logs},
    loop_health::LoopHealth,
    nats::{Login, Nats, NatsOptions},
    rate_limiter::RateLimiter,
    records::DamagedRecord,
    removal::{Owners, Remover},
    retry::{every, retry_with_deadline},
    runtime::{RecoveryError, Runtime},
    storage::Storage,
};

/// Reads the wall clock.
pub fn now() -> Timestamp {
    Timestamp::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Locks a mutex, even if it is poisoned. Use this only for data that is consistent after every statement.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Encodes bytes as lower-case hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
