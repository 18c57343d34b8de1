//! Decides which waiting step gets which worker, and when.
//!
//! The scheduler owns the queue, the fleet and the usage of limits. It only reads runs: it returns a [`Placement`],
//! which the engine records as events. Every step takes the same path, whatever its sticky mode.
//!
//! # The scheduling cycle
//!
//! 1. **Queue.** When a run changes, each of its ready units becomes a placement request ([`queueing`]). Requests are
//!    ordered by priority, then runs that have started before new ones, then by age ([`queue`]).
//! 2. **Pick a starting point.** The queue is never scanned. [`Scheduler::next_placement`] starts from one thing that
//!    has changed: a worker, or else a limit that has room again, or else a request that is new.
//! 3. **Pick a request** ([`placement`]). A worker serves the runs that are bound to it first, and then picks from the
//!    queue ([`scoring::best_request`]). A limit picks its first request that can be placed. A request whose limit is
//!    full is skipped. Fairness keys take [`turns`].
//! 4. **Filter the workers.** A sticky request goes to its bound worker if that has room (`placement::sticky_action`).
//!    A hard run can only wait for that worker, and a soft run may move after its `stickyWait` ([`reason_to_move`]).
//!    For any other request, a worker must match and have room ([`filter`]).
//! 5. **Score the workers** ([`scoring::best_worker`]): the warmest, then the least loaded, of at most 32 that fit. A
//!    worker defers a request, and sets a timer, if a warm worker is worth waiting for ([`warmth`]) or if it is being
//!    kept free for a request that has been overtaken too often ([`overtaking`]).
//! 6. **Record.** The engine records the placement. That changes the run, and [`Scheduler::sync_run`] books its
//!    capacity and permits before the next cycle, so nothing is handed out twice. If the worker takes the step's task
//!    in [`batches`], other requests are placed together with this one.
//!
//! When an attempt ends, [`Scheduler::sync_run`] frees its slot and permit, which makes the worker and the limit
//! starting points. That is how a waiting step gets the worker of one that has finished.
//!
//! The cycle repeats until no starting point is left. A request that was not placed stays in the queue and costs
//! nothing until something changes. [`explain`] says why it waits, using the same filters.

mod batch_key;
pub mod batches;
mod cycle;
pub mod explain;
mod filter;
pub mod isolation;
mod lead;
mod overtaking;
mod placement;
mod queue;
mod queueing;
mod request;
mod scoring;
mod snapshot;
mod survey;
mod teardown;
mod turns;
mod warmth;

pub use self::{
    cycle::Scheduler,
    explain::Candidate,
    lead::Lead,
    placement::{Placement, PlacementAction},
    queueing::reason_to_move,
    request::{BindingMode, Class, QueueKey},
    snapshot::{Settings, Snapshot},
    survey::WaitReason,
    teardown::Teardown,
};
