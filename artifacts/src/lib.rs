//! Moves files between a disk and the artifact store. The agent, the plugin and the operator all use it.
//!
//! ```text
//! a directory ── Capture ──▶ the Cache ── upload ──▶ blobs in the store
//! a directory ◀─ deliver ─── the Cache ◀─ fetch ────
//! ```
//!
//! Small files share blobs and large ones are cut into chunks, so the number of requests follows the number of bytes.
//! Everything that is read from the store is checked against its digest. All calls block, and no file is held in
//! memory.
//!
//! | Module | Job |
//! |---|---|
//! | `workspace`, `fingerprint` | Save what has changed in a workspace, and restore it |
//! | `select`, `pattern`, `walk` | Find the files to store, and follow no link out of their directory |
//! | `capture`, `upload` | Take private copies of them, and store those |
//! | `fetch`, `deliver` | Download content, and put it where a step or a user reads it |
//! | `cache` | Keeps content on the disk, by digest |
//! | `listing`, `chunks` | The stored formats of a directory and of a large file |
//! | `read`, `trace` | Read content with no cache, and find the blobs that a root keeps |
//! | `client`, `connection`, `monitor` | Requests to the store, their retries and their progress |

mod cache;
mod capture;
mod chunks;
mod client;
mod connection;
mod deliver;
mod error;
mod fetch;
mod fingerprint;
mod listing;
mod monitor;
mod parallel;
mod pattern;
mod read;
mod select;
mod shared_file;
mod trace;
mod upload;
mod walk;
mod workspace;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use self::{
    cache::{Cache, Loan},
    capture::Capture,
    client::{Client, Transfer},
    connection::{Call, Connection, HttpConnection, Reply, tls_provider},
    deliver::{deliver, load_values},
    error::{Error, Result},
    fingerprint::{Fingerprint, fingerprint},
    monitor::Monitor,
    read::{Blobs, read_bytes, read_value},
    select::Source,
    trace::trace,
    upload::{Lease, Uploaded, upload, upload_bytes},
    workspace::{CapturedWorkspace, SavedWorkspace},
};

/// Locks a mutex, even if it is poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
