//! `retry`, and the separate budget for lost workers.
//!
//! The delay before a retry is `StepPlan::backoff`, which `Run::record_failure` applies.

use crate::{
    history::Unit,
    run::{Failure, Run},
};

/// How often one unit may lose its worker. This ends a step that keeps killing its workers.
const MAX_LOSSES: u32 = 3;

/// Returns the unit's failure if it gets no further attempt. The message completes "step NAME …".
pub fn final_failure(run: &Run, unit: Unit) -> Option<Failure> {
    let state = run.unit(unit)?;
    let last = state.last_failure.as_ref()?;
    let has_no_retry = state.is_fatal || state.failures > run.step_plan(unit).retry_limit;
    let summary = if has_no_retry && state.failures == 1 {
        "failed".into()
    } else if has_no_retry {
        format!("failed {} times", state.failures)
    } else if state.losses > MAX_LOSSES {
        format!("lost its worker {} times", state.losses)
    } else {
        return None;
    };
    Some(Failure { reason: last.reason, message: format!("{summary}: {}", last.message) })
}
