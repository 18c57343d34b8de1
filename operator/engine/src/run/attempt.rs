//! Attempts that are running, and units that are suspected of using up a worker's memory.

use std::{sync::Arc, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::BatchId;

use crate::history::{Attempt, FrameId, GroupId};

/// How long a suspect waits for its worker to be ready again. A kubelet restarts a container within 5 minutes.
const MAX_SUSPECT_WAIT: Duration = Duration::from_mins(6);

/// How long an attempt that has fetched its files waits for a slot. The step that took it may run for hours, while
/// other workers are idle or other runs wait for the attempt's permits.
const MAX_SLOT_WAIT: Duration = Duration::from_secs(5);

/// An attempt that was sent to a worker, and has no result yet.
#[derive(Clone, Debug, PartialEq)]
pub struct RunningAttempt {
    pub attempt: Arc<Attempt>,
    pub started_at: Timestamp,
    /// The group whose binding it uses, if it is sticky.
    pub group: Option<GroupId>,
    /// The frame that it works for. For a replay this is the group's leader, since the step's own may have finished.
    pub frame: FrameId,
    pub stage: AttemptStage,
    pub memo_key: Option<Arc<str>>,
    /// The sequence of the save that came with its latest checkpoint.
    pub checkpoint_sequence: Option<u64>,
    /// How many checkpoints it has put into the history.
    pub checkpoint_count: u64,
    /// Whether no other attempt has used its workspace at the same time.
    pub(super) is_alone: bool,
}

/// How far an attempt has come. Most begin as `Started`, and stay so until they end.
///
/// | From | To | When | Decided in |
/// |---|---|---|---|
/// | `Ahead` | `Started` | The batch before its own has ended | `scheduler::batches::lanes` |
/// | `Ahead` | The queue | Its batch is recalled, or its worker is lost | `agents::report`, `rules::attempt_loss` |
/// | `Started` | `Fetching` | Its download takes more than a moment | `agents::transfer` |
/// | `Fetching` | `Fetched` | Its download is complete | `agents::transfer` |
/// | `Fetched` | `Admitted` | Its worker has room | `scheduler::placement` |
/// | `Fetched` | The queue | It has waited for [`MAX_SLOT_WAIT`] | `rules::attempt_loss` |
/// | `Started`, `Admitted` | `Saving` | Its upload takes more than a moment | `agents::transfer` |
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AttemptStage {
    /// In a batch that was sent ahead, and has not started.
    Ahead,
    Started,
    Fetching,
    /// Waiting for a slot.
    Fetched {
        since: Timestamp,
    },
    Admitted,
    Saving,
}

impl RunningAttempt {
    /// Returns whether it has a slot, and its share of the worker's resources. The items of a batch have one together.
    pub fn holds_slot(&self) -> bool {
        matches!(self.stage, AttemptStage::Started | AttemptStage::Admitted)
    }

    pub fn is_ahead(&self) -> bool {
        self.stage == AttemptStage::Ahead
    }

    /// Returns whether it is an item of this batch.
    pub fn is_in(&self, batch: BatchId) -> bool {
        self.attempt.batch.is_some_and(|own| own.id == batch)
    }

    /// Returns when it stops waiting for a slot on the worker that has its files, if it is waiting for one.
    pub fn slot_wait_ends_at(&self) -> Option<Timestamp> {
        if let AttemptStage::Fetched { since } = self.stage { Some(since + MAX_SLOT_WAIT) } else { None }
    }
}

/// A unit that was running when its worker's container was killed.
#[derive(Clone, Debug, PartialEq)]
pub struct Suspect {
    /// The attempt that was lost.
    pub attempt: Arc<Attempt>,
    /// When the unit's latest attempt ended.
    pub since: Timestamp,
}

impl Suspect {
    /// Returns when the unit stops waiting for the worker to come back.
    pub fn wait_ends_at(&self) -> Timestamp {
        self.since + MAX_SUSPECT_WAIT
    }
}
