//! A frame: one execution of a graph of steps, either the Workflow's own or a child's.

use std::{sync::Arc, time::Duration};

use limpet_crds::Timestamp;

use super::{local_state::LocalState, step::StepState};
use crate::{
    history::{Arguments, Ending, GroupId, StepId, Unit},
    plan::{GraphId, Plan},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub graph: GraphId,
    pub arguments: Arc<Arguments>,
    /// The unit of the `workflow` step that started it.
    pub parent: Option<Unit>,
    /// The key of the parent step's concurrency limit, whose permit is held until this frame finishes.
    pub permit: Option<Arc<str>>,
    /// The sticky group that it leads or lies within.
    pub group: Option<GroupId>,
    /// Whether its steps use the group's binding. If not, they may still borrow what the group has reserved.
    pub is_sticky: bool,
    pub stage: Stage,
    /// Whether it ever left [`Stage::Queued`] to run.
    pub is_admitted: bool,
    /// When it entered its stage.
    pub since: Timestamp,
    /// The earliest time at which it may start. Its timeout counts from here.
    pub starts_at: Timestamp,
    pub timeout: Option<Duration>,
    /// Indexed by [`StepId`].
    pub steps: Vec<StepState>,
    /// The local state of the group that it leads. Empty in any other frame.
    pub(super) local_state: LocalState,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Stage {
    /// Waiting for its start time or its concurrency limit.
    Queued,
    Running,
    /// Its outcome is decided. Its children are ending, or its `finally` steps are running.
    Finalizing(Ending),
    Finished,
}

impl Frame {
    pub(super) fn root(plan: &Plan) -> Self {
        let must_queue = plan.start_at.is_some();
        let frame = Self::new(plan, GraphId::ROOT, Arc::clone(&plan.arguments), plan.starts_at(), must_queue);
        Self { group: frame.is_sticky.then_some(GroupId::ROOT), ..frame }
    }

    /// Returns a frame with no parent and no group.
    pub(super) fn new(plan: &Plan, id: GraphId, arguments: Arc<Arguments>, at: Timestamp, must_queue: bool) -> Self {
        let graph = plan.graph(id);
        let is_admitted = !must_queue && arguments.concurrency_key.is_none();
        Self {
            graph: id,
            arguments,
            parent: None,
            permit: None,
            group: None,
            is_sticky: graph.is_sticky(),
            stage: if is_admitted { Stage::Running } else { Stage::Queued },
            is_admitted,
            since: at,
            starts_at: at,
            timeout: graph.timeout,
            steps: vec![StepState::default(); graph.steps.len()],
            local_state: LocalState::default(),
        }
    }

    pub fn step(&self, id: StepId) -> &StepState {
        &self.steps[id.0]
    }

    /// Returns when the frame times out. It has no deadline once its outcome is decided.
    pub fn deadline(&self) -> Option<Timestamp> {
        if self.is_undecided() { Some(self.starts_at + self.timeout?) } else { None }
    }

    /// Returns whether the frame's outcome is still open.
    pub fn is_undecided(&self) -> bool {
        matches!(self.stage, Stage::Queued | Stage::Running)
    }

    /// Returns the unit that must be replayed next for the group that this frame leads.
    pub fn next_replay(&self) -> Option<Unit> {
        self.local_state.pending_replays.front().copied()
    }
}
