//! Records what the rules and the scheduler decide. [`Engine::append`] is the only way in which a run changes.

use limpet_protocol::{Gpus, Order, RunId, Task};
use tracing::{Span, debug, info_span};

use super::Engine;
use crate::{
    agents,
    fleet::{Claimant, WorkerKey},
    history::{Entry, Event, FrameId, GroupId, InBatch, SharedEntry, UnbindReason, Unit},
    invariant::broken_invariant,
    limits::{Counted, Counter, Gate},
    plan::Rendered,
    rules::{self, Review, admission::Replacement},
    run::{Run, Runs},
    scheduler::{Placement, PlacementAction, Teardown, reason_to_move},
};

impl Engine {
    /// Appends an event to a run's history, applies it, and updates all that is derived from the run.
    pub(super) fn record(&mut self, id: &RunId, event: Event) {
        self.append(id, event);
        self.sync(id);
    }

    /// Appends an event to a run's history, and applies it. Call [`Self::sync`] before the next decision. That visits
    /// all of the run's attempts, so the items of a batch share one call.
    pub(super) fn append(&mut self, id: &RunId, event: Event) {
        let Some(run) = self.runs.get_mut(id) else { return broken_invariant!("an event is for the unknown run {id}") };
        let index = run.entry_count;
        let kind: &str = (&event).into();
        debug!(run = %id, index, event = kind, "recorded an event");

        self.reporter.observe(run, &event, self.scheduler.fleet(), self.now);
        if let Event::AttemptLost { attempt, is_suspect, .. } = &event {
            agents::shrink_after_loss(&mut self.scheduler, run, *attempt, *is_suspect, self.now);
        }
        let teardown = Teardown::before(&event, run, self.scheduler.limits());
        if let Err(error) = run.apply(self.now, &event) {
            broken_invariant!("entry {index} of run {id}, {kind}, does not fit: {error}");
        }
        self.decisions.orders.extend(self.scheduler.tear_down(run, teardown));
        if let Event::MemoKeyed { unit, .. } = event {
            self.decisions.memo_requests.extend(self.memos.track(run, unit));
        }
        self.decisions.entries.push((id.clone(), Entry { index, at: self.now, event }));
    }

    /// Updates all that is derived from a run.
    pub(super) fn sync(&mut self, id: &RunId) {
        let Some(run) = self.runs.get(id) else { return };
        self.scheduler.sync_run(run, self.now);
        self.reviewer.request(run);
        self.reporter.run_changed(id.clone());
    }

    pub(super) fn record_shared(&mut self, entry: SharedEntry) {
        self.restore_shared(entry.clone());
        self.decisions.shared_entries.push(entry);
    }

    /// Counts the start of a unit against its step's rate limit, if that is among the gates that it has passed.
    pub(super) fn record_rate_use(&mut self, id: &RunId, unit: Unit, gates: &[Gate]) {
        let limit = self.runs.get(id).and_then(|run| run.step_plan(unit).rate_limit.as_ref());
        if let (Some(limit), Some(gate)) = (limit, gates.iter().find(|gate| gate.counter.counted == Counted::Starts)) {
            let Counter { key, namespace, .. } = gate.counter.clone();
            self.record_shared(SharedEntry::RateUse { namespace, key, until: self.now + limit.per });
        }
    }

    /// Makes a run due for a review and for a status update, if it is known.
    pub(super) fn mark_changed(&mut self, id: &RunId) {
        if let Some(run) = self.runs.get(id) {
            self.reviewer.request(run);
            self.reporter.run_changed(id.clone());
        }
    }

    /// Applies the rules to a run until none has an event, and then queues what is ready.
    pub(super) fn review(&mut self, id: &RunId) {
        let _span = known_run(&self.runs, id).map(|run| span(run).entered());
        while let Some(run) = self.runs.get(id).filter(|run| run.ending.is_none()) {
            let entries_before = run.entry_count;
            for frame in run.live_frames.clone() {
                self.apply_rule(id, |review| rules::frame::next_event(review, frame));
                self.replace_older_frames(id, frame);
            }
            self.apply_rule(id, |review| {
                rules::attempt_loss::next_event(review).or_else(|| rules::state_loss::expire_binding(review))
            });
            if self.runs.get(id).is_none_or(|run| run.entry_count == entries_before) {
                break;
            }
        }

        let Some(run) = self.runs.get(id) else { return };
        let rules_wake = self.review_of(id).and_then(rules::wake::next);
        let queue_wake = self.scheduler.queue_run(&self.runs, run, self.now);
        self.reviewer.finish(run, self.now, rules_wake.into_iter().chain(queue_wake).min());
        self.request_values(id);
    }

    fn review_of(&self, id: &RunId) -> Option<Review<'_>> {
        self.reviewer.review(self.snapshot(), id)
    }

    /// Records the events of a rule until it has no more.
    fn apply_rule(&mut self, id: &RunId, rule: impl Fn(Review<'_>) -> Option<Event>) {
        while let Some(event) = self.review_of(id).and_then(&rule) {
            self.record(id, event);
        }
    }

    /// Applies `onLimit: replace`, which is the one rule that changes other runs.
    fn replace_older_frames(&mut self, id: &RunId, frame: FrameId) {
        let Some(replacement) = self.review_of(id).and_then(|review| Replacement::for_frame(review, frame)) else {
            return;
        };
        for (older, frame) in &replacement.frames {
            if let Some(run) = known_run(&self.runs, older) {
                self.record(older, replacement.cancel(run, *frame));
            }
        }
    }

    /// Step 6 of the scheduling cycle: records a placement as events.
    pub(super) fn record_placement(&mut self, placement: Placement) {
        if let Some(worker) = placement.worker() {
            self.scheduler.count_pick(&self.runs, worker, placement.key, self.now);
        }
        let id = &placement.run;
        let Some(run) = known_run(&self.runs, id) else { return };
        let _span = span(run).entered();
        let gates = self.scheduler.gates_passed_by(&placement);
        match placement.action {
            PlacementAction::StartFrame(frame) => self.record(id, Event::Admitted { frame }),
            PlacementAction::Spawn(unit) => {
                self.record(id, rules::child::spawn(run, unit));
                self.record_rate_use(id, unit, &gates);
            }
            PlacementAction::Start { worker, gpus, .. } if self.lead(&worker, placement.key).is_some() => {
                self.start_batch(&worker, placement.key, gpus.as_ref());
            }
            PlacementAction::Start { unit, worker, gpus } => {
                self.start_attempt(id, unit, &worker, gpus);
                self.record_rate_use(id, unit, &gates);
            }
            PlacementAction::Admit { attempt, gpus } => {
                let worker = run.running.get(&attempt).map(|running| running.attempt.worker_id.clone());
                let order = Order::Start(run.token(attempt), gpus.clone());
                self.record(id, Event::AttemptAdmitted { attempt, gpus });
                self.decisions.orders.extend(worker.map(|worker| (worker, order)));
            }
            PlacementAction::HandleStateLoss { group, lost } => {
                self.record(id, rules::state_loss::apply_policy(self.snapshot(), run, group, lost));
                self.use_binding(id, group);
            }
            PlacementAction::Bind { group, unit, worker, gpus, evicts } => {
                if run.bindings.contains_key(&group)
                    && let Some((reason, cause)) = reason_to_move(self.snapshot(), run, group, unit)
                {
                    self.record(id, Event::Unbound { group, reason, cause });
                }
                self.bind(id, group, &worker, gpus, evicts);
                self.use_binding(id, group);
            }
        }
    }

    pub(super) fn bind(
        &mut self,
        id: &RunId,
        group: GroupId,
        key: &WorkerKey,
        gpus: Option<Gpus>,
        evicts: Option<Claimant>,
    ) {
        let Some(worker) = self.scheduler.worker_by_key_mut(key) else {
            return broken_invariant!("run {id} was placed on the unknown worker {}", key.name);
        };
        let location = worker.location();
        if let Some(Claimant { run, group: Some(group) }) = evicts {
            worker.warmth.evictions += 1;
            let limit = worker.facts.cached_runs;
            let cause = format!("it keeps only {limit} soft runs (cache.runs), and this was the least recently used");
            self.record(&run, Event::Unbound { group, reason: UnbindReason::Evicted, cause });
        }
        self.record(id, Event::Bound { group, location, gpus });
    }

    /// Places a group's next step at once, before another run can pick its worker.
    fn use_binding(&mut self, id: &RunId, group: GroupId) {
        self.review(id);
        if let Some(placement) = self.scheduler.follow_up(&self.runs, id, group, self.now) {
            self.record_placement(placement);
        }
    }

    fn start_attempt(&mut self, id: &RunId, unit: Unit, key: &WorkerKey, gpus: Option<Gpus>) {
        let Some(work) = self.render_or_fail(id, unit, key) else { return };
        let task = self.append_attempt(id, unit, key, gpus, None, work);
        self.sync(id);
        if let Some(task) = task {
            self.send(key, Order::Run(Box::new(task)));
        }
    }

    /// Returns the work of a unit for a worker. If that cannot be built, the unit fails.
    pub(super) fn render_or_fail(&mut self, id: &RunId, unit: Unit, key: &WorkerKey) -> Option<Rendered> {
        let run = known_run(&self.runs, id)?;
        let worker = self.scheduler.fleet().get(key)?;
        match run.render_work(unit).and_then(|work| agents::check_size(worker, run, unit, work)) {
            Ok(work) => Some(work),
            Err(error) => {
                self.record(id, rules::attempt::fail_to_start(run, unit, error));
                None
            }
        }
    }

    /// Appends the start of an attempt, and returns the task to send.
    pub(super) fn append_attempt(
        &mut self,
        id: &RunId,
        unit: Unit,
        key: &WorkerKey,
        gpus: Option<Gpus>,
        batch: Option<InBatch>,
        work: Rendered,
    ) -> Option<Task> {
        let run = known_run(&self.runs, id)?;
        let worker = self.scheduler.fleet().get(key);
        let attempt = worker.and_then(|worker| rules::attempt::next(self.snapshot(), run, unit, worker, gpus, batch));
        let (Some(attempt), Some(worker)) = (attempt, self.scheduler.worker_by_key_mut(key)) else {
            broken_invariant!("run {id} was placed on worker {}, which has no agent", key.name);
            return None;
        };
        worker.active_at = self.now;
        worker.container.record_start(id, run.is_replay(unit));
        let number = attempt.number;
        self.append(id, Event::AttemptStarted(Box::new(attempt)));
        // The task is built from the run as it is after the event.
        let run = self.runs.get(id)?;
        let worker = self.scheduler.worker_by_key_mut(key)?;
        Some(agents::task_to_send(worker, run, &run.running.get(&number)?.attempt, work, self.now))
    }

    pub(super) fn send(&mut self, key: &WorkerKey, order: Order) {
        if let Some(worker) = self.scheduler.fleet().get(key) {
            self.decisions.orders.push((worker.facts.id.clone(), order));
        }
    }
}

/// Returns a run that must exist.
pub(super) fn known_run<'a>(runs: &'a Runs, id: &RunId) -> Option<&'a Run> {
    let run = runs.get(id);
    if run.is_none() {
        broken_invariant!("run {id} is not known");
    }
    run.map(|run| &**run)
}

/// Returns the span that names a run in all that is logged while the engine works on it.
fn span(run: &Run) -> Span {
    info_span!("run", namespace = run.namespace(), name = run.plan.header.name)
}
