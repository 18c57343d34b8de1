//! When a frame may start: `startAt`, and `concurrency` with its `onLimit`.

use std::collections::BTreeSet;

use limpet_crds::{OnLimit, Reason};
use limpet_protocol::RunId;

use super::{conclusion::conclude, review::Review};
use crate::{
    history::{Ending, Event, FrameId},
    limits::Gate,
    run::Run,
};

/// Admits a frame that has no limit, or skips one under `onLimit: skip`. The scheduler admits the others in turn.
pub fn next_event(review: Review<'_>, frame: FrameId) -> Option<Event> {
    let Review { snapshot, run, .. } = review;
    if !run.awaits_admission(frame, snapshot.now) {
        return None;
    }
    let Some(gate) = snapshot.limits.frame_gate(run, frame) else { return Some(Event::Admitted { frame }) };
    if on_limit(run, frame) == Some(OnLimit::Skip) && frames_ahead(review, frame, &gate).len() >= gate.limit as usize {
        return Some(conclude(run, frame, Ending::cancelled(Reason::ConcurrencyLimit, gate.to_string())));
    }
    None
}

/// The frames that one frame cancels under `onLimit: replace`.
pub struct Replacement {
    pub frames: Vec<(RunId, FrameId)>,
    ending: Ending,
}

impl Replacement {
    /// Returns the oldest frames that must go to make room for this one, if it replaces others.
    pub fn for_frame(review: Review<'_>, frame: FrameId) -> Option<Self> {
        let Review { snapshot, run, .. } = review;
        if !run.awaits_admission(frame, snapshot.now) || on_limit(run, frame) != Some(OnLimit::Replace) {
            return None;
        }
        let gate = snapshot.limits.frame_gate(run, frame)?;
        let mut frames = frames_ahead(review, frame, &gate);
        frames.truncate((frames.len() + 1).saturating_sub(gate.limit as usize));
        let message = format!("Workflow {} replaced it, because {gate}", run.plan.header.name);
        Some(Self { frames, ending: Ending::cancelled(Reason::ConcurrencyLimit, message) })
    }

    /// Returns the event that cancels one of the frames.
    pub fn cancel(&self, run: &Run, frame: FrameId) -> Event {
        conclude(run, frame, self.ending.clone())
    }
}

fn on_limit(run: &Run, frame: FrameId) -> Option<OnLimit> {
    run.graph(frame).concurrency.as_ref().map(|concurrency| concurrency.on_limit)
}

/// Returns the frames that have passed the gate or came to it earlier, and are not already ending. The oldest is first.
fn frames_ahead(review: Review<'_>, frame: FrameId, gate: &Gate) -> Vec<(RunId, FrameId)> {
    let Review { snapshot, run, .. } = review;
    let mut ahead = BTreeSet::new();
    for holder in snapshot.limits.holders(&gate.counter) {
        ahead.insert((holder.sequence, &holder.run, holder.frame));
    }
    for (key, request) in snapshot.queue.at_gate(gate) {
        if (key.sequence, key.frame) < (run.sequence, frame) {
            ahead.insert((key.sequence, &request.run, key.frame));
        }
    }
    // A child of the same run that has just been spawned is not in the queue yet.
    for &other in run.live_frames.range(..frame) {
        if run.awaits_admission(other, snapshot.now) && snapshot.limits.frame_gate(run, other).as_ref() == Some(gate) {
            ahead.insert((run.sequence, run.id(), other));
        }
    }
    ahead.retain(|(_, id, frame)| snapshot.runs.get(id).is_some_and(|run| run.frame(*frame).is_undecided()));
    ahead.into_iter().map(|(_, id, frame)| (id.clone(), frame)).collect()
}
