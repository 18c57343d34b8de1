//! Decides which Workers a pool should create, retire and reinstate. It makes no requests itself.
//!
//! A pool never surges above its desired number of Workers, counting those that are draining, so a rollout needs no
//! spare GPU.

use limpet_crds::{Timestamp, WorkerPhase};

use crate::kubernetes::workers::nodes::CORDONED;

// The causes for retiring a Worker. They are stored in its annotation and shown in its status.
pub const SCALED_DOWN: &str = "its pool was scaled down";
pub const OUTDATED: &str = "its pool's spec or the agent has changed";

/// What the plan needs to know about one Worker of the pool.
#[derive(Clone, Debug)]
pub struct Member {
    pub ordinal: u32,
    /// Whether it has the pool's current revision.
    pub is_current: bool,
    pub phase: WorkerPhase,
    pub is_busy: bool,
    pub idle_since: Option<Timestamp>,
    /// Why the pool has retired it, if it has.
    pub retiring: Option<String>,
    /// Whether it is draining for any cause, such as a node that is about to be terminated.
    pub is_draining: bool,
    pub is_cordoned: bool,
    /// Whether its pod has a node.
    pub is_scheduled: bool,
}

/// A change to the Worker with the given ordinal.
#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    Create(u32),
    /// Marks the Worker to be drained and then deleted, for the given cause.
    Retire(u32, &'static str),
    /// Undoes `Retire`.
    Reinstate(u32),
}

impl Member {
    fn is_retiring_as(&self, cause: &str) -> bool {
        self.retiring.as_deref() == Some(cause)
    }

    /// Returns a sort key by which the member that is cheapest to lose comes first.
    fn retention_rank(&self) -> impl Ord + use<> {
        (
            !self.is_draining,
            !self.is_cordoned,
            self.is_busy,
            self.phase == WorkerPhase::Ready,
            self.is_current,
            self.idle_since,
            u32::MAX - self.ordinal,
        )
    }
}

/// Returns the changes to make now. In order, it considers scaling down, scaling up, moving off cordoned nodes and the
/// rolling update.
///
/// `pinned` holds the ordinals that hard runs are pinned to, which are recreated first. `spare_capacity` is how many
/// workers on cordoned nodes could be scheduled elsewhere, if that is known.
pub fn next_changes(replicas: u32, members: &[Member], pinned: &[u32], spare_capacity: Option<u64>) -> Vec<Change> {
    let wanted = replicas as usize;
    let mut members: Vec<_> = members.iter().collect();
    members.sort_by_key(|member| member.retention_rank());
    let (surplus, staying): (Vec<&Member>, Vec<&Member>) =
        members.iter().partition(|it| it.is_retiring_as(SCALED_DOWN));

    if staying.len() > wanted {
        return staying[..staying.len() - wanted].iter().map(|it| Change::Retire(it.ordinal, SCALED_DOWN)).collect();
    }
    let mut changes: Vec<_> =
        surplus.iter().rev().take(wanted - staying.len()).map(|it| Change::Reinstate(it.ordinal)).collect();
    let ordinals = pinned.iter().copied().chain((0..).filter(|ordinal| !pinned.contains(ordinal)));
    let free_ordinals = ordinals.filter(|ordinal| members.iter().all(|member| member.ordinal != *ordinal));
    changes.extend(free_ordinals.take(wanted.saturating_sub(members.len())).map(Change::Create));
    // The spec change that retired these workers has been rolled back.
    changes.extend(
        staying
            .iter()
            .filter(|it| it.is_current && it.is_retiring_as(OUTDATED))
            .map(|it| Change::Reinstate(it.ordinal)),
    );

    // A worker stops moving if its node has been uncordoned, or if no other node has capacity.
    let should_stay = |it: &&&Member| {
        it.is_retiring_as(CORDONED) && it.is_scheduled && (!it.is_cordoned || spare_capacity == Some(0))
    };
    changes.extend(staying.iter().filter(should_stay).map(|member| Change::Reinstate(member.ordinal)));
    if changes.is_empty()
        && let Some(member) = next_to_move(&staying, spare_capacity.unwrap_or(0))
    {
        changes.push(Change::Retire(member.ordinal, CORDONED));
    }

    let outdated = || staying.iter().filter(|member| !member.is_current && !member.is_draining);
    // An outdated worker that cannot serve is replaced at once: that costs nothing, and it must not block the update
    // that fixes it. A Starting worker does not count, as it may be a healthy one whose handler is restarting.
    let cannot_serve = |it: &&&Member| !it.is_busy && matches!(it.phase, WorkerPhase::Pending | WorkerPhase::Unhealthy);
    changes.extend(outdated().filter(cannot_serve).map(|member| Change::Retire(member.ordinal, OUTDATED)));

    // Other outdated workers are replaced one at a time, and only while every updated worker is Ready.
    let is_settled = |it: &&Member| !it.is_retiring_as(OUTDATED) && (!it.is_current || it.phase == WorkerPhase::Ready);
    if changes.is_empty()
        && staying.iter().all(is_settled)
        && let Some(member) = outdated().next()
    {
        changes.push(Change::Retire(member.ordinal, OUTDATED));
    }
    changes
}

/// Returns the worker that should leave a cordoned node now, if any. The others keep serving.
fn next_to_move<'a>(members: &[&'a Member], spare_capacity: u64) -> Option<&'a Member> {
    // The capacity is an estimate, so each replacement pod must be scheduled before the next worker moves.
    let is_moving = |it: &&Member| !it.is_scheduled || (it.is_draining && !it.is_busy);
    let leaving = members.iter().filter(|member| member.is_retiring_as(CORDONED)).count();
    if members.iter().any(is_moving) || spare_capacity <= leaving as u64 {
        return None;
    }
    // Only one worker moves until a worker is Ready on a node that is not cordoned.
    let serves_elsewhere = members.iter().any(|member| !member.is_cordoned && member.phase == WorkerPhase::Ready);
    let mut waiting = members.iter().copied().filter(|member| member.is_cordoned && !member.is_draining);
    let is_first = waiting.clone().count() == members.len();
    if serves_elsewhere || is_first { waiting.next() } else { None }
}

#[cfg(test)]
mod tests {
    use super::{Change::*, *};

    fn changes(replicas: u32, members: &str) -> Vec<Change> {
        changes_with_capacity(replicas, members, None)
    }

    /// Plans for `members`, which has one word for each member, in the order of their ordinals.
    fn changes_with_capacity(replicas: u32, members: &str, spare_capacity: Option<u64>) -> Vec<Change> {
        let member = |(ordinal, word): (u32, &str)| {
            let retiring = [("surplus", SCALED_DOWN), ("replaced", OUTDATED), ("moving", CORDONED)]
                .into_iter()
                .find(|(it, _)| word.contains(it));
            (!word.starts_with('-')).then(|| Member {
                ordinal,
                is_current: !word.contains("old"),
                phase: [("broken", WorkerPhase::Unhealthy), ("starting", WorkerPhase::Starting)]
                    .into_iter()
                    .find(|(it, _)| word.contains(it))
                    .map_or(WorkerPhase::Ready, |(_, phase)| phase),
                is_busy: word.contains("busy"),
                idle_since: None,
                retiring: retiring.map(|(_, cause)| cause.into()),
                is_draining: retiring.is_some() || word.contains("tainted"),
                is_cordoned: word.contains("cordoned"),
                is_scheduled: !word.contains("pending"),
            })
        };
        let words = (0..).zip(members.split_whitespace());
        let pinned: Vec<_> =
            words.clone().filter(|(_, word)| word.contains("pinned")).map(|(ordinal, _)| ordinal).collect();
        next_changes(replicas, &words.filter_map(member).collect::<Vec<_>>(), &pinned, spare_capacity)
    }

    #[test]
    fn a_missing_worker_comes_back_under_its_name() {
        assert_eq!(changes(4, "idle - idle"), [Create(1), Create(3)]);
        assert_eq!(changes(2, "idle busy"), []);
        assert_eq!(changes(2, "idle - -pinned"), [Create(2)]);
    }

    #[test]
    fn scaling_down_takes_the_draining_then_the_idle_then_the_busy() {
        assert_eq!(changes(2, "idle busy busy"), [Retire(0, SCALED_DOWN)]);
        assert_eq!(changes(2, "busy+tainted idle idle"), [Retire(0, SCALED_DOWN)]);
        assert_eq!(changes(1, "busy+surplus busy"), []);
    }

    #[test]
    fn a_worker_that_is_wanted_again_stops_draining() {
        assert_eq!(changes(3, "busy busy+surplus"), [Reinstate(1), Create(2)]);
        assert_eq!(changes(1, "busy+replaced"), [Reinstate(0)]);
    }

    #[test]
    fn a_rollout_replaces_one_at_a_time_and_the_idle_first() {
        assert_eq!(changes(2, "old old+busy"), [Retire(0, OUTDATED)]);
        assert_eq!(changes(2, "old+replaced old+busy"), []);
        assert_eq!(changes(2, "- old+busy"), [Create(0)]);
        assert_eq!(changes(2, "idle old+busy"), [Retire(1, OUTDATED)]);
    }

    #[test]
    fn cordoned_workers_stay_while_there_is_nowhere_to_go() {
        assert_eq!(changes_with_capacity(2, "cordoned cordoned+busy", Some(0)), []);
        assert_eq!(changes_with_capacity(2, "pending cordoned", Some(5)), []);
        assert_eq!(changes_with_capacity(2, "cordoned+busy+moving cordoned", Some(0)), [Reinstate(0)]);
        assert_eq!(changes_with_capacity(1, "busy+moving", None), [Reinstate(0)]);
    }

    #[test]
    fn one_cordoned_worker_goes_ahead_and_the_others_follow_as_far_as_there_is_room() {
        assert_eq!(changes_with_capacity(2, "cordoned+busy cordoned", Some(2)), [Retire(1, CORDONED)]);
        assert_eq!(changes_with_capacity(2, "cordoned+busy cordoned+moving", Some(2)), []);
        assert_eq!(changes_with_capacity(2, "cordoned+busy starting", Some(1)), []);
        assert_eq!(changes_with_capacity(3, "cordoned+busy+moving cordoned+busy idle", Some(2)), [Retire(1, CORDONED)]);
        assert_eq!(changes_with_capacity(3, "cordoned+busy+moving cordoned+busy idle", Some(1)), []);
    }

    #[test]
    fn a_bad_revision_stops_the_rollout_and_the_next_one_replaces_it_first() {
        assert_eq!(changes(2, "old broken"), []);
        assert_eq!(changes(2, "old+starting broken"), []);
        assert_eq!(changes(2, "old old+broken"), [Retire(1, OUTDATED)]);
    }
}
