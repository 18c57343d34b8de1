//! When a soft group must leave its worker, and what `onStateLoss` makes of lost state.
//!
//! The scheduler also moves soft groups, for a step that is waiting (`reason_to_move`) and to make room for another
//! group (`soft_group_to_evict`).

use limpet_crds::{OnStateLoss, Reason, format_duration};
use limpet_protocol::StateKinds;

use super::{conclusion::conclude, review::Review};
use crate::{
    fleet::ExitCause,
    history::{Ending, Event, GroupId, UnbindReason},
    run::Run,
    scheduler::Snapshot,
};

/// How often a group may start again. This ends a run that loses its state at the same point every time.
const MAX_RESTARTS: u32 = 3;

/// Ends the first soft binding that must end, whether or not another worker is free.
pub fn expire_binding(review: Review<'_>) -> Option<Event> {
    review.run.bindings.keys().find_map(|&group| expire(review.snapshot, review.run, group))
}

fn expire(snapshot: Snapshot<'_>, run: &Run, group: GroupId) -> Option<Event> {
    let sticky_until = run.sticky_until(group)?;
    if run.has_running_attempt(group) {
        return None;
    }
    let unbind = |reason, cause| Some(Event::Unbound { group, reason, cause });
    if sticky_until <= snapshot.now {
        let ttl = format_duration(run.graph(group.leader()).sticky_ttl);
        unbind(UnbindReason::Expired, format!("the run did not use it for its stickyTTL of {ttl}"))
    } else if snapshot.fleet.bound_worker(run, group).is_some_and(|worker| worker.is_past_drain_deadline(snapshot.now))
    {
        unbind(UnbindReason::OwnerDraining, "it reached its pool's drainTimeout".into())
    } else if run.bindings.get(&group)?.has_progressed && snapshot.is_affinity_off(run, group) {
        unbind(UnbindReason::AffinityOff, "soft affinity is turned off".into())
    } else {
        None
    }
}

/// Fails a group whose next step would fail for lost state on any worker, so that it does not wait for one.
pub fn fail_early(review: Review<'_>, group: GroupId) -> Option<Event> {
    let Review { snapshot, run, .. } = review;
    let lost = run.local_state(group).missing_everywhere();
    if !lost.any() || !run.ready_work(snapshot.now).into_iter().any(|unit| run.group_of(unit) == Some(group)) {
        return None;
    }
    match apply_policy(snapshot, run, group, lost) {
        Event::StateLost { .. } | Event::Restarted { .. } => None,
        failure => Some(failure),
    }
}

/// Returns what a group does when its next sticky step would not find the state that earlier ones left.
pub fn apply_policy(snapshot: Snapshot<'_>, run: &Run, group: GroupId, lost: StateKinds) -> Event {
    if !run.frame(group.leader()).is_undecided() {
        // Nothing is rebuilt just to be cleaned up.
        return Event::StateLost { group, lost, replay: false };
    }
    let local_state = run.local_state(group);
    let not_rebuilt = local_state.not_rebuilt_by_replay(lost);
    let fail = |why: &str| fail(snapshot, run, group, lost, why);
    match run.graph(group.leader()).on_state_loss {
        None if run.is_hard(group) && not_rebuilt.any() => {
            fail(&format!("no step marked replay rebuilds the {not_rebuilt}"))
        }
        None | Some(OnStateLoss::Continue) => Event::StateLost { group, lost, replay: true },
        Some(OnStateLoss::Restart) if local_state.restarts < MAX_RESTARTS => Event::Restarted { group, lost },
        Some(OnStateLoss::Restart) => fail(&format!("it has already restarted {MAX_RESTARTS} times")),
        Some(OnStateLoss::Fail) => fail("onStateLoss is fail"),
    }
}

fn fail(snapshot: Snapshot<'_>, run: &Run, group: GroupId, lost: StateKinds, why: &str) -> Event {
    let mut message = run.describe_loss(group, lost);
    if let Some(worker) = snapshot.fleet.bound_worker(run, group)
        && let Some(session) = run.local_state(group).memory_session()
        && let Some(cause) = worker.exit_cause(session).and_then(ExitCause::describe_memory_kill)
    {
        message = format!("{message}, which {cause}");
    }
    conclude(run, group.leader(), Ending::failed(Reason::StateLost, format!("{message}; {why}")))
}
