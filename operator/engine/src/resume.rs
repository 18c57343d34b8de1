//! `resumeFrom`: the results that a new run takes over from a finished one.

use std::{collections::BTreeMap, sync::Arc};

use limpet_crds::Phase;
use limpet_protocol::Save;

use crate::{
    history::{Entry, Event, FrameId, GroupId, InheritedStep, StepId, StepResult},
    plan::Plan,
    run::{HistoryError, Run},
};

/// Why a Workflow cannot be resumed. The text completes "it cannot be resumed, because …".
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ResumeError {
    #[error("its history cannot be read: {0}")]
    History(HistoryError),
    #[error("it has not finished")]
    NotFinished,
}

/// The steps of a finished run that succeeded or were skipped.
#[derive(Clone, Debug)]
pub struct ResumeState {
    /// The name of the finished run's Workflow.
    from: String,
    steps: BTreeMap<String, InheritedStep>,
    /// The latest save of its workspace.
    save: Option<Save>,
}

impl ResumeState {
    pub fn of(history: &[Entry]) -> Result<Self, ResumeError> {
        let run = Run::from_history(history).map_err(ResumeError::History)?;
        if run.ending.is_none() {
            return Err(ResumeError::NotFinished);
        }
        let mut steps = BTreeMap::new();
        for (plan, step) in run.main_steps(FrameId::ROOT) {
            let result = match step.phase {
                Some(Phase::Succeeded) => StepResult::Succeeded(Arc::clone(&step.output)),
                Some(Phase::Skipped) => StepResult::Skipped { cause: None },
                _ => continue,
            };
            let inherited = InheritedStep {
                result,
                items: step.items.clone(),
                skipped: step.skipped.clone(),
                state_after: step.state_after,
                artifacts: step.artifacts.clone(),
            };
            steps.insert(plan.name.clone(), inherited);
        }
        Ok(Self { from: run.plan.header.name.clone(), steps, save: run.local_state(GroupId::ROOT).save })
    }

    /// Returns the events by which a run with this plan takes over the steps.
    ///
    /// A step is taken over only together with all that it depends on, so it never rests on an output that changes.
    pub(crate) fn into_events(mut self, plan: &Plan) -> Vec<Event> {
        let graph = plan.root();
        let save = self.save.filter(|_| graph.persists_workspace);
        let mut events = Vec::from_iter(save.map(Event::WorkspaceInherited));
        let mut is_inherited = vec![false; graph.main_count];
        loop {
            let can_inherit = |step: &StepId| {
                let plan = graph.step(*step);
                plan.depends_on.iter().all(|other| is_inherited[other.0]) && self.steps.contains_key(&plan.name)
            };
            let Some(step) = graph.main_ids().find(can_inherit) else { return events };
            is_inherited[step.0] = true;
            if let Some(inherited) = self.steps.remove(&graph.step(step).name) {
                events.push(Event::Inherited { step, from: self.from.clone(), inherited: Box::new(inherited) });
            }
        }
    }
}
