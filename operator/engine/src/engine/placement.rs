//! The one path by which an attempt reaches a worker.

use limpet_crds::Timestamp;
use limpet_protocol::{Gpus, ReplayMode, RunId, StateKinds};

use super::{Engine, admission::ADMISSION, choice::RECHECK};
use crate::{
    WorkerKey,
    history::{Attempt, Departure, Event, Note, Unit, Verdict},
    limits::{Counted, Gate},
    queue::{Ticket, Wish},
    run::Run,
};

/// What to do for a wish.
pub(super) struct Move {
    pub ticket: Ticket,
    pub action: Action,
}

pub(super) enum Action {
    Admit,
    Spawn,
    Bind { home: usize, to: WorkerKey, gpus: Option<Gpus> },
    FaceLoss { home: usize, lost: StateKinds },
    Start { on: WorkerKey, gpus: Option<Gpus> },
}

impl Move {
    pub(super) fn worker(&self) -> Option<&WorkerKey> {
        match &self.action {
            Action::Bind { to: key, .. } | Action::Start { on: key, .. } => Some(key),
            _ => None,
        }
    }
}

/// Workers that have turned a wish down for now, each with the time at which it would take it.
pub(super) type Later = Vec<(WorkerKey, Timestamp)>;

impl Engine {
    /// Makes one move, or rules one source of moves out. Returns false when there is nothing left to try.
    pub(super) fn place_next(&mut self) -> bool {
        let mut later = Later::new();
        let found = if let Some(key) = self.workers_to_fill.first().cloned() {
            let found = self.move_for_worker(&key, &mut later);
            found.is_none().then(|| self.workers_to_fill.remove(&key));
            found
        } else if let Some(gate) = self.opened_gates.first().cloned() {
            let found = self.move_for_gate(&gate, None, &mut later);
            found.is_none().then(|| self.opened_gates.remove(&gate));
            found
        } else if let Some(ticket) = self.queue.pop_untried() {
            self.move_for(ticket, None, &mut later)
        } else {
            return false;
        };
        later.iter().for_each(|(key, at)| self.worker_timers.set_no_later(key, *at));
        found.into_iter().for_each(|found| self.make(found));
        true
    }

    fn move_for_worker(&self, key: &WorkerKey, later: &mut Later) -> Option<Move> {
        let worker = self.fleet.get(key).filter(|_| self.fleet.is_open(key))?;
        let own = self.queue.for_owner(key).find_map(|ticket| self.move_for(ticket, Some(key), later));
        let found = own.or_else(|| self.move_for(self.choose_for(worker, later)?, Some(key), later))?;
        // A run that frees a worker and a permit at once must not keep taking the permit from older runs elsewhere.
        let mut gates = self.queue.get(found.ticket)?.lane.gates.iter().filter(|gate| self.opened_gates.contains(gate));
        let older = gates.find_map(|gate| self.move_for_gate(gate, Some(found.ticket), later));
        Some(older.filter(|older| older.worker() != Some(key)).unwrap_or(found))
    }

    fn move_for_gate(&self, gate: &Gate, before: Option<Ticket>, later: &mut Later) -> Option<Move> {
        let waiting =
            self.queue.at_gate(gate).take_while(|it| self.limits.room(gate) > 0 && before.is_none_or(|end| *it < end));
        let is_worth_trying = |it: &Ticket| {
            self.queue.get(*it).is_some_and(|wish| self.queue.is_worth_trying(&gate.counter.namespace, *it, wish))
        };
        waiting.filter(is_worth_trying).find_map(|ticket| self.move_for(ticket, None, later))
    }

    /// `asker` is the worker that has picked this ticket, if one has.
    fn move_for(&self, ticket: Ticket, asker: Option<&WorkerKey>, later: &mut Later) -> Option<Move> {
        let wish = self.queue.get(ticket).filter(|wish| self.limits.first_closed(&wish.lane.gates).is_none())?;
        let run = self.runs.get(&wish.run)?;
        let action = if ticket.unit.step == ADMISSION {
            Action::Admit
        } else if run.step_plan(ticket.unit).work().is_none() && !run.binds_before_spawning(ticket.unit) {
            Action::Spawn
        } else if let Some(home) = run.home_to_bind(ticket.unit) {
            self.sticky_action(run, home, (ticket, wish), asker, later)?
        } else if let Some(on) = wish.owner.clone().filter(|_| wish.is_suspect) {
            let gpus = self.fits(run, ticket.unit, self.fleet.get(&on)?).ok()?;
            Action::Start { on, gpus }
        } else {
            let (on, gpus) = self.best_worker(run, (ticket, wish), asker, later)?;
            Action::Start { on, gpus }
        };
        Some(Move { ticket, action })
    }

    fn sticky_action(
        &self,
        run: &Run,
        home: usize,
        (ticket, wish): (Ticket, &Wish),
        asker: Option<&WorkerKey>,
        later: &mut Later,
    ) -> Option<Action> {
        let owner = wish.owner.as_ref().filter(|key| self.fleet.is_open(key)).and_then(|key| self.fleet.get(key));
        let startable = owner.and_then(|owner| Some((owner, self.fits(run, ticket.unit, owner).ok()?)));
        let stays = startable.as_ref().is_some_and(|(owner, _)| owner.facts.drain_deadline.is_none());
        if !stays && let Some((to, gpus)) = self.best_worker(run, (ticket, wish), asker, later) {
            return Some(Action::Bind { home, to, gpus });
        }
        let (owner, gpus) = startable?;
        if self.is_kept_for_suspects(owner, wish) {
            later.push((owner.facts.key.clone(), self.now + RECHECK));
            return None;
        }
        let agent = owner.agent.as_ref()?;
        match run.frames[home].local.missing(agent.incarnation, &agent.disk) {
            // Steps that are still out may have left state too, so the loss is taken once they are back.
            lost if lost.any() => (!run.is_busy_at(home)).then_some(Action::FaceLoss { home, lost }),
            _ => Some(Action::Start { on: owner.facts.key.clone(), gpus }),
        }
    }

    fn make(&mut self, found: Move) {
        let Some(Wish { run: id, lane, .. }) = self.queue.get(found.ticket).cloned() else { return };
        if let Some(key) = found.worker() {
            self.note_overtaking(key, found.ticket);
        }
        let (Some(run), unit) = (self.runs.get(&id), found.ticket.unit) else { return };
        let home = match found.action {
            Action::Admit => return self.record(&id, Event::Admitted { frame: unit.frame }),
            Action::Spawn => {
                self.record(&id, run.spawn(unit));
                return self.count_start(&id, unit, &lane.gates);
            }
            Action::Start { on, gpus } => {
                self.start(&id, unit, &on, gpus);
                return self.count_start(&id, unit, &lane.gates);
            }
            Action::FaceLoss { home, lost } => {
                self.record(&id, self.face_loss(run, home, lost));
                home
            }
            Action::Bind { home, to, gpus } => {
                if let Some((departure, cause)) =
                    self.reason_to_move(run, home, found.ticket).filter(|_| run.bindings.contains_key(&home))
                {
                    self.record(&id, Event::Unbound { home, departure, cause });
                }
                self.bind(&id, home, &to, gpus);
                home
            }
        };
        // A binding takes no slot, so its first step must follow before another run picks the same worker.
        self.review(&id);
        let (Some(run), Some(memo)) = (self.runs.get(&id), self.memos.get(&id)) else { return };
        let own = memo.tickets.iter().filter(|it| it.unit.step != ADMISSION && run.home_of(it.unit) == Some(home));
        let next = own.filter_map(|ticket| self.move_for(*ticket, None, &mut Later::new())).next();
        if let Some(next) = next.filter(|next| !matches!(next.action, Action::Bind { .. })) {
            self.make(next);
        }
    }

    fn count_start(&mut self, id: &RunId, unit: Unit, gates: &[Gate]) {
        let per = self.runs.get(id).and_then(|run| Some(run.step_plan(unit).rate_limit.as_ref()?.2));
        if let Some((gate, per)) = gates.iter().find(|gate| gate.counter.counted == Counted::Starts).zip(per) {
            let (namespace, key) = (gate.counter.namespace.clone(), gate.counter.key.clone());
            self.note(Note::RateUse { namespace, key, until: self.now + per });
        }
    }

    fn bind(&mut self, id: &RunId, home: usize, key: &WorkerKey, gpus: Option<Gpus>) {
        let (Some(run), Some(worker)) = (self.runs.get(id), self.fleet.get(key)) else { return };
        let (place, limit) = (worker.place(), worker.facts.cached_runs);
        if !run.graph(home).is_hard() && worker.load.cached_runs >= limit {
            let idle = self.fleet.claims(key).filter(|(_, claim)| claim.slots == 0);
            if let Some((_, (oldest, home))) =
                idle.filter_map(|(who, claim)| Some((claim.cached_since?, who.clone()))).min()
            {
                let cause =
                    format!("it keeps only {limit} soft runs (cache.runs), and this was the least recently used");
                self.record(&oldest, Event::Unbound { home, departure: Departure::Evicted, cause });
                self.fleet.get_mut(key).into_iter().for_each(|worker| worker.warmth.evictions += 1);
            }
        }
        self.record(id, Event::Bound { home, place, gpus });
    }

    fn start(&mut self, id: &RunId, unit: Unit, key: &WorkerKey, gpus: Option<Gpus>) {
        self.fleet.get_mut(key).into_iter().for_each(|worker| worker.active_at = self.now);
        let (Some(run), Some(worker)) = (self.runs.get(id), self.fleet.get(key)) else { return };
        let Some(agent) = &worker.agent else { return };
        let work = match run.render(unit) {
            Ok(work) => work,
            Err(error) => return self.record(id, run.refusal(unit, Verdict::cannot_start(error))),
        };
        let home = run.home_of(unit);
        let lost = home.and_then(|home| run.frames[home].local.cold);
        let replay_mode = match home {
            Some(home) if self.affinity_is_off(run, home) => ReplayMode::ColdReplay,
            Some(_) if lost.is_some() => ReplayMode::ForcedColdReplay,
            Some(home) if run.bindings.get(&home).is_some_and(|binding| binding.visited) => {
                ReplayMode::StickyHitExpected
            }
            _ if self.settings.soft_affinity
                && run.sticky_key(unit).is_some_and(|key| worker.warmth.keys.contains(key)) =>
            {
                ReplayMode::StickyHitExpected
            }
            _ => ReplayMode::ColdReplay,
        };
        let attempt = Attempt {
            number: run.attempts + 1,
            unit,
            place: worker.place(),
            worker_id: worker.facts.id.clone(),
            pod: agent.pod.clone(),
            incarnation: agent.incarnation,
            disk: agent.disk.clone(),
            replay_mode,
            lost: lost.unwrap_or_default(),
            gpus,
            permit: run.permit_key(unit),
            ready_at: run.ready_since(unit).min(self.now),
            isolation: self.isolation(run, unit, worker),
        };
        let is_replay = run.unit(unit).is_some_and(|state| state.is_replay);
        if let Some(worker) = self.fleet.get_mut(key) {
            worker.container.note_start(id, is_replay);
        }
        self.record(id, Event::AttemptStarted(Box::new(attempt.clone())));
        self.send_task(id, &attempt, work);
    }
}

impl Run {
    /// A replay's own step is over, so its failure is the home's.
    fn refusal(&self, unit: Unit, verdict: Verdict) -> Event {
        match (self.home_of(unit).filter(|_| self.unit(unit).is_some_and(|state| state.is_replay)), verdict) {
            (Some(home), Verdict::Failed { reason, message }) => {
                let message = format!("the replay of step {} {message}", self.path(unit));
                self.conclusion(home, crate::history::Ending::failed(reason, message))
            }
            (_, verdict) => Event::settled(unit, verdict),
        }
    }
}
