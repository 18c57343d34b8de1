//! Attempts that are running, and units that are suspected of using up a worker's memory.

use std::{sync::Arc, time::Duration};

use limpet_crds::Timestamp;

use crate::history::{Attempt, FrameId, GroupId};

/// How long a suspect waits for its worker to be ready again. A kubelet restarts a container within 5 minutes.
const MAX_SUSPECT_WAIT: Duration = Duration::from_mins(6);

/// An attempt that was sent to a worker, and has no result yet.
#[derive(Clone, Debug, PartialEq)]
pub struct RunningAttempt {
    pub attempt: Arc<Attempt>,
    pub started_at: Timestamp,
    /// The group whose binding it uses, if it is sticky.
    pub group: Option<GroupId>,
    /// The frame that it works for. For a replay this is the group's leader, since the step's own may have finished.
    pub frame: FrameId,
    /// Whether no other attempt has used its workspace at the same time.
    pub(super) is_alone: bool,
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
