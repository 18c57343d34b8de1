//! Limpet's operator: the host of the runtime on Kubernetes.
//!
//! [`kubernetes`] has the controllers, which send Workflows and workers to `limpet-runtime` and write back what it
//! decides. [`projection`] turns a pool and a Node into a worker, and is shared with the local mode.

mod deprecated;
pub mod kubernetes;
mod metrics;
pub mod projection;
mod security;
mod traces;

pub use limpet_runtime::now;
use limpet_runtime::{hex, lock};

#[expect(deprecated, reason = "these are the deprecated paths")]
pub use self::deprecated::{runtime, server};

/// Builds the async executor.
///
/// The engine is one task, so more threads than this would only cost memory on a large node.
pub fn executor() -> std::io::Result<tokio::runtime::Runtime> {
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
    tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()
}
