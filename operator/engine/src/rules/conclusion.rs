//! The events and results by which a frame or a unit is ended, which several rules share.

use std::fmt::Display;

use crate::{
    history::{Ending, Event, FrameId, StepResult, Unit},
    run::{Failure, Run},
    text::clip,
};

/// How much of an expression's error goes into a message.
pub const MAX_ERROR_BYTES: usize = 700;

/// Returns the event that decides a frame's outcome. If nothing must be cleaned up, it finishes the frame too.
pub fn conclude(run: &Run, frame: FrameId, ending: Ending) -> Event {
    let has_cleanup = run.graph(frame).finally_ids().next().is_some() || run.live_children(frame).next().is_some();
    if has_cleanup { Event::Concluded { frame, ending } } else { Event::frame_finished(frame, ending) }
}

/// Returns the result of a step or unit whose expressions cannot be evaluated.
pub fn cannot_start(error: impl Display) -> StepResult {
    StepResult::failed(format!("cannot start: {}", clip(&error.to_string(), MAX_ERROR_BYTES)))
}

/// Returns the outcome of a group whose replay failed. The replay's own step has finished, so it cannot take the
/// failure.
pub fn failed_replay(run: &Run, unit: Unit, failure: Failure) -> Ending {
    Ending::failed(failure.reason, format!("the replay of step {} {}", run.path(unit), failure.message))
}
