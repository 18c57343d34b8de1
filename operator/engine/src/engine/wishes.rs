//! Turns a run's ready steps into entries of the queue.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::Gpus;

use super::Engine;
use crate::{
    WorkerKey,
    fleet::{Obstacle, Presence, Seat, Worker},
    history::{Departure, Unit},
    plan::Kind,
    queue::{Class, Lane, Tenure, Ticket, Wish},
    run::Run,
};

impl Engine {
    /// Also returns when a soft run's patience ends, if it has some left.
    pub(super) fn wishes(&self, run: &Run) -> (BTreeMap<Ticket, Wish>, Option<Timestamp>) {
        let roomless = |gates| Wish {
            run: run.plan.header.id.clone(),
            owner: None,
            is_suspect: false,
            class: None,
            lane: Lane { key: None, gates },
            weight: 1,
        };
        let (mut wishes, mut patience, mut homes) = (BTreeMap::new(), Vec::new(), BTreeSet::new());
        let mut ready = run.ready_work(self.now);
        for &frame in &run.live {
            if self.is_at_the_door(run, frame) {
                wishes.insert(
                    Ticket::for_admission(run, frame),
                    roomless(self.run_gate(run, frame).into_iter().collect()),
                );
            }
            let children =
                run.current_steps(frame).filter(|first| matches!(run.step_plan(*first).kind, Kind::Child { .. }));
            for unit in children.filter_map(|first| run.next_unit(first, self.now)) {
                if run.binds_before_spawning(unit) {
                    ready.push(unit);
                } else {
                    wishes.insert(Ticket::of(run, unit), roomless(self.step_gates(run, unit).unwrap_or_default()));
                }
            }
        }

        for unit in ready {
            let (ticket, mut wish) = (Ticket::of(run, unit), roomless(self.step_gates(run, unit).unwrap_or_default()));
            let bound = |home: &usize| {
                run.bindings.get(home).map(|it| WorkerKey::new(&run.plan.header.namespace, &it.place.worker))
            };
            let isolated_on = self.isolated_on(run, unit);
            wish.is_suspect = isolated_on.is_some();
            let key = match run.home_to_bind(unit) {
                Some(home) => {
                    wish.owner = bound(&home);
                    patience.extend(self.patience_ends(run, home, ticket).filter(|end| *end > self.now));
                    let may_bind = wish.owner.is_none() || self.reason_to_move(run, home, ticket).is_some();
                    let tenure = if run.graph(home).is_hard() { Tenure::Hard } else { Tenure::Soft };
                    wish.class =
                        run.graph(home).binding.clone().filter(|_| may_bind).map(|needs| Class { tenure, needs });
                    wish.weight = homes.insert(home).into();
                    run.frames[home].arguments.sticky_key.as_ref()
                }
                None if wish.is_suspect => {
                    wish.owner = isolated_on.map(|worker| worker.facts.key.clone());
                    run.sticky_key(unit)
                }
                None => {
                    // It may borrow what its hard run has reserved.
                    wish.owner =
                        run.frames[unit.frame].home.filter(|&home| run.graph(home).is_hard()).as_ref().and_then(bound);
                    wish.class = run
                        .step_plan(unit)
                        .work()
                        .map(|work| Class { tenure: Tenure::Step, needs: Arc::clone(&work.needs) });
                    wish.weight = run.unbegun(unit).max(1);
                    run.sticky_key(unit)
                }
            };
            wish.lane.key = key.filter(|_| self.settings.soft_affinity).cloned();
            wishes.insert(ticket, wish);
        }
        (wishes, patience.into_iter().min())
    }

    /// Whether a worker can start the unit now, given what the run holds there.
    pub(super) fn fits<'a>(&self, run: &'a Run, unit: Unit, worker: &'a Worker) -> Result<Option<Gpus>, Obstacle<'a>> {
        let claimant = (run.plan.header.id.clone(), run.frames[unit.frame].home.unwrap_or(0));
        let mut seat = Seat { claim: self.fleet.claim(&worker.facts.key, &claimant), ..Seat::default() };
        if let Some(home) = run.home_of(unit) {
            let graph = run.graph(home);
            (seat.is_confined, seat.preferred) =
                (graph.is_hard(), run.bindings.get(&home).and_then(|it| it.gpus.as_ref()));
            // A soft run's worker must still suit all its steps, or the run would stay only to be stuck later.
            graph.binding.iter().filter(|_| !graph.is_hard()).try_for_each(|needs| worker.matches(needs))?;
        }
        let gpus = run.step_plan(unit).work().map_or(Ok(None), |work| worker.can_start(&work.needs, seat))?;
        if worker.load.slots > 0 && self.isolated_on(run, unit).is_some() {
            return Err(Obstacle::NotAlone);
        }
        Ok(gpus)
    }

    /// Why a soft run would leave its worker if another were free. Its running steps keep it there.
    pub(super) fn reason_to_move(&self, run: &Run, home: usize, ticket: Ticket) -> Option<(Departure, String)> {
        let has_suspect = self.isolated_on(run, ticket.unit).or_else(|| self.home_isolated_on(run, home)).is_some();
        if run.graph(home).is_hard() || run.is_busy_at(home) || has_suspect {
            return None;
        }
        let Some(owner) = self.owner(run, home) else { return Some((Departure::OwnerGone, "it was removed".into())) };
        if owner.facts.drain_deadline.is_some() {
            return Some((Departure::OwnerDraining, "it is draining".into()));
        }
        // A worker that is free right now may be taken before this run's turn comes.
        let obstacle = self.fits(run, ticket.unit, owner).err().unwrap_or(Obstacle::NoSlot);
        let (departure, is_worth_a_wait) = match obstacle {
            Obstacle::Absent(Presence::Unheard) => return None,
            Obstacle::Absent(presence) => {
                (Departure::OwnerGone, !matches!(presence, Presence::NodeDown(_) | Presence::NoPod(_)))
            }
            _ if obstacle.is_capacity() => (Departure::OwnerBusy, true),
            _ => (Departure::OwnerMismatch, false),
        };
        let has_waited = self.patience_ends(run, home, ticket).is_some_and(|end| end <= self.now);
        (!is_worth_a_wait || has_waited).then(|| (departure, format!("it {obstacle}")))
    }

    /// When a soft run has waited its `stickyWait` for this step. The owner's silence counts as waiting.
    fn patience_ends(&self, run: &Run, home: usize, ticket: Ticket) -> Option<Timestamp> {
        let owner = self.owner(run, home).filter(|_| !run.graph(home).is_hard())?;
        let since = self.queue.since(ticket).unwrap_or(self.now).max(run.bindings.get(&home)?.last_used);
        Some(if owner.is_silent() { since.min(owner.heard_at) } else { since } + run.graph(home).sticky_wait)
    }
}

impl Run {
    /// A hard run takes its room before a child's permit. The other way round, it could wait for the room of a run
    /// that waits for the permit.
    pub(super) fn binds_before_spawning(&self, unit: Unit) -> bool {
        let plan = self.step_plan(unit);
        let is_limited =
            matches!(plan.kind, Kind::Child { graph, .. } if self.plan.graphs[graph].concurrency.is_some());
        (is_limited || plan.concurrency.is_some())
            && self.must_bind_first(unit.frame).is_some_and(|home| self.graph(home).is_hard())
    }

    /// The home whose worker the unit waits for. No step is sent, sticky or not, until the first binding is made.
    pub(super) fn home_to_bind(&self, unit: Unit) -> Option<usize> {
        self.home_of(unit).or_else(|| self.must_bind_first(unit.frame))
    }
}
