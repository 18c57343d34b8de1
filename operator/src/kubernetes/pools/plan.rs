//! Which Workers a pool should gain and lose.
//!
//! A pool never has more Workers than it wants, draining ones included, so a rollout needs no spare GPU.

use limpet_crds::{Timestamp, WorkerPhase};

use crate::kubernetes::workers::nodes::CORDONED;

pub const SCALED_DOWN: &str = "its pool was scaled down";
pub const OUTDATED: &str = "its pool's spec or the agent has changed";

#[derive(Clone, Debug)]
pub struct Member {
    pub ordinal: u32,
    pub is_current: bool,
    pub phase: WorkerPhase,
    pub is_busy: bool,
    pub idle_since: Option<Timestamp>,
    /// Why the pool has given it up.
    pub retiring: Option<String>,
    /// For any cause, such as a node that is about to end.
    pub is_draining: bool,
    pub is_cordoned: bool,
    /// Whether its pod has a node.
    pub is_scheduled: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Create(u32),
    Retire(u32, &'static str),
    Reinstate(u32),
}

impl Member {
    fn is_retiring_as(&self, cause: &str) -> bool {
        self.retiring.as_deref() == Some(cause)
    }

    /// The least is missed the least.
    fn worth(&self) -> impl Ord + use<> {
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

/// Hard runs are pinned to the ordinals in `pinned`, so those come back first. `room` is how many workers
/// of cordoned nodes could go elsewhere, if that is known.
pub fn next_steps(replicas: u32, members: &[Member], pinned: &[u32], room: Option<u64>) -> Vec<Step> {
    let wanted = replicas as usize;
    let mut members: Vec<_> = members.iter().collect();
    members.sort_by_key(|member| member.worth());
    let (surplus, staying): (Vec<&Member>, Vec<&Member>) =
        members.iter().partition(|it| it.is_retiring_as(SCALED_DOWN));

    if staying.len() > wanted {
        return staying[..staying.len() - wanted].iter().map(|it| Step::Retire(it.ordinal, SCALED_DOWN)).collect();
    }
    let mut steps: Vec<_> =
        surplus.iter().rev().take(wanted - staying.len()).map(|it| Step::Reinstate(it.ordinal)).collect();
    let ordinals = pinned.iter().copied().chain((0..).filter(|ordinal| !pinned.contains(ordinal)));
    let free_ordinals = ordinals.filter(|ordinal| members.iter().all(|member| member.ordinal != *ordinal));
    steps.extend(free_ordinals.take(wanted.saturating_sub(members.len())).map(Step::Create));
    // The change that retired these has been undone.
    steps.extend(
        staying.iter().filter(|it| it.is_current && it.is_retiring_as(OUTDATED)).map(|it| Step::Reinstate(it.ordinal)),
    );

    let stays_put =
        |it: &&&Member| it.is_retiring_as(CORDONED) && it.is_scheduled && (!it.is_cordoned || room == Some(0));
    steps.extend(staying.iter().filter(stays_put).map(|member| Step::Reinstate(member.ordinal)));
    if steps.is_empty() {
        steps.extend(next_to_move(&staying, room.unwrap_or(0)).map(|member| Step::Retire(member.ordinal, CORDONED)));
    }

    let outdated = || staying.iter().filter(|member| !member.is_current && !member.is_draining);
    // One that serves nothing costs nothing, and must not hold up the change that mends it. One that is starting may
    // be a good one whose handler restarts.
    let is_useless = |it: &&&Member| !it.is_busy && matches!(it.phase, WorkerPhase::Pending | WorkerPhase::Unhealthy);
    steps.extend(outdated().filter(is_useless).map(|member| Step::Retire(member.ordinal, OUTDATED)));

    let is_settled = |it: &&Member| !it.is_retiring_as(OUTDATED) && (!it.is_current || it.phase == WorkerPhase::Ready);
    if steps.is_empty() && staying.iter().all(is_settled) {
        steps.extend(outdated().next().map(|member| Step::Retire(member.ordinal, OUTDATED)));
    }
    steps
}

/// The worker that should now leave a cordoned node. The others go on serving.
fn next_to_move<'a>(members: &[&'a Member], room: u64) -> Option<&'a Member> {
    // The room is an estimate, so the scheduler must have placed each replacement before the next is asked for.
    let is_moving = |it: &&Member| !it.is_scheduled || (it.is_draining && !it.is_busy);
    let leaving = members.iter().filter(|member| member.is_retiring_as(CORDONED)).count();
    if members.iter().any(is_moving) || room <= leaving as u64 {
        return None;
    }
    // Until one serves elsewhere, only one goes ahead.
    let serves_elsewhere = members.iter().any(|member| !member.is_cordoned && member.phase == WorkerPhase::Ready);
    let mut waiting = members.iter().copied().filter(|member| member.is_cordoned && !member.is_draining);
    let is_first = waiting.clone().count() == members.len();
    waiting.next().filter(|_| serves_elsewhere || is_first)
}

#[cfg(test)]
mod tests {
    use super::{Step::*, *};

    fn steps(replicas: u32, members: &str) -> Vec<Step> {
        steps_with_room(replicas, members, None)
    }

    /// One word for each member, in the order of their ordinals.
    fn steps_with_room(replicas: u32, members: &str, room: Option<u64>) -> Vec<Step> {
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
        next_steps(replicas, &words.filter_map(member).collect::<Vec<_>>(), &pinned, room)
    }

    #[test]
    fn a_missing_worker_comes_back_under_its_name() {
        assert_eq!(steps(4, "idle - idle"), [Create(1), Create(3)]);
        assert_eq!(steps(2, "idle busy"), []);
        assert_eq!(steps(2, "idle - -pinned"), [Create(2)]);
    }

    #[test]
    fn scaling_down_takes_the_draining_then_the_idle_then_the_busy() {
        assert_eq!(steps(2, "idle busy busy"), [Retire(0, SCALED_DOWN)]);
        assert_eq!(steps(2, "busy+tainted idle idle"), [Retire(0, SCALED_DOWN)]);
        assert_eq!(steps(1, "busy+surplus busy"), []);
    }

    #[test]
    fn a_worker_that_is_wanted_again_stops_draining() {
        assert_eq!(steps(3, "busy busy+surplus"), [Reinstate(1), Create(2)]);
        assert_eq!(steps(1, "busy+replaced"), [Reinstate(0)]);
    }

    #[test]
    fn a_rollout_replaces_one_at_a_time_and_the_idle_first() {
        assert_eq!(steps(2, "old old+busy"), [Retire(0, OUTDATED)]);
        assert_eq!(steps(2, "old+replaced old+busy"), []);
        assert_eq!(steps(2, "- old+busy"), [Create(0)]);
        assert_eq!(steps(2, "idle old+busy"), [Retire(1, OUTDATED)]);
    }

    #[test]
    fn cordoned_workers_stay_while_there_is_nowhere_to_go() {
        assert_eq!(steps_with_room(2, "cordoned cordoned+busy", Some(0)), []);
        assert_eq!(steps_with_room(2, "pending cordoned", Some(5)), []);
        assert_eq!(steps_with_room(2, "cordoned+busy+moving cordoned", Some(0)), [Reinstate(0)]);
        assert_eq!(steps_with_room(1, "busy+moving", None), [Reinstate(0)]);
    }

    #[test]
    fn one_cordoned_worker_goes_ahead_and_the_others_follow_as_far_as_there_is_room() {
        assert_eq!(steps_with_room(2, "cordoned+busy cordoned", Some(2)), [Retire(1, CORDONED)]);
        assert_eq!(steps_with_room(2, "cordoned+busy cordoned+moving", Some(2)), []);
        assert_eq!(steps_with_room(2, "cordoned+busy starting", Some(1)), []);
        assert_eq!(steps_with_room(3, "cordoned+busy+moving cordoned+busy idle", Some(2)), [Retire(1, CORDONED)]);
        assert_eq!(steps_with_room(3, "cordoned+busy+moving cordoned+busy idle", Some(1)), []);
    }

    #[test]
    fn a_bad_revision_stops_the_rollout_and_the_next_one_replaces_it_first() {
        assert_eq!(steps(2, "old broken"), []);
        assert_eq!(steps(2, "old+starting broken"), []);
        assert_eq!(steps(2, "old old+broken"), [Retire(1, OUTDATED)]);
    }
}
