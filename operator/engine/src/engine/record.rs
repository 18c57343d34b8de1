//! Records what the rules and the scheduler decide. [`Engine::record`] is the only way in which a run changes.

use limpet_protocol::{Gpus, Order, RunId};
use tracing::{Span, debug, info_span};

use super::Engine;
use crate::{
    agents,
    fleet::{Claimant, WorkerKey},
    history::{Entry, Event, FrameId, GroupId, SharedEntry, UnbindReason, Unit},
    invariant::broken_invariant,
    rules::{self, Review, admission::Replacement},
    run::{Run, Runs},
    scheduler::{Placement, PlacementAction, Teardown, reason_to_move},
};

impl Engine {
    /// Appends an event to a run's history, applies it, and updates all that is derived from the run.
    pub(super) fn record(&mut self, id: &RunId, event: Event) {
        let Some(run) = self.runs.get_mut(id) else { return broken_invariant!("an event is for the unknown run {id}") };
        let index = run.entry_count;
        let kind: &str = (&event).into();
        debug!(run = %id, index, event = kind, "recorded an event");

        self.reporter.observe(run, &event, self.scheduler.fleet(), self.now);
        let teardown = Teardown::before(&event, run, self.scheduler.limits());
        if let Err(error) = run.apply(self.now, &event) {
            broken_invariant!("entry {index} of run {id}, {kind}, does not fit: {error}");
        }
        self.decisions.orders.extend(self.scheduler.tear_down(run, teardown));
        if let Event::MemoKeyed { unit, .. } = event {
            self.decisions.memo_requests.extend(self.memos.track(run, unit));
        }
        self.decisions.entries.push((id.clone(), Entry { index, at: self.now, event }));
        self.scheduler.sync_run(run, self.now);
        self.reviewer.request(run);
        self.reporter.run_changed(id.clone());
    }

    pub(super) fn record_shared(&mut self, entry: SharedEntry) {
        self.restore_shared(entry.clone());
        self.decisions.shared_entries.push(entry);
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
        self.scheduler.count_overtake(&placement);
        let id = &placement.run;
        let Some(run) = known_run(&self.runs, id) else { return };
        let _span = span(run).entered();
        let rate_use = self.scheduler.rate_use(run, &placement, self.now);
        match placement.action {
            PlacementAction::StartFrame(frame) => self.record(id, Event::Admitted { frame }),
            PlacementAction::Spawn(unit) => self.record(id, rules::child::spawn(run, unit)),
            PlacementAction::Start { unit, worker, gpus } => self.start_attempt(id, unit, &worker, gpus),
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
        if let Some(entry) = rate_use {
            self.record_shared(entry);
        }
    }

    fn bind(&mut self, id: &RunId, group: GroupId, key: &WorkerKey, gpus: Option<Gpus>, evicts: Option<Claimant>) {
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
        let Some(run) = known_run(&self.runs, id) else { return };
        let worker = self.scheduler.fleet().get(key);
        let attempt = worker.and_then(|worker| rules::attempt::next(self.snapshot(), run, unit, worker, gpus));
        let (Some(attempt), Some(worker)) = (attempt, self.scheduler.worker_by_key_mut(key)) else {
            return broken_invariant!("run {id} was placed on worker {}, which has no agent", key.name);
        };
        worker.active_at = self.now;
        let work = match run.render_work(unit).and_then(|work| agents::check_size(worker, run, unit, work)) {
            Ok(work) => work,
            Err(error) => return self.record(id, rules::attempt::fail_to_start(run, unit, error)),
        };
        worker.container.record_start(id, run.is_replay(unit));
        self.record(id, Event::AttemptStarted(Box::new(attempt.clone())));
        // The task is built from the run as it is after the event.
        if let (Some(run), Some(worker)) = (self.runs.get(id), self.scheduler.worker_by_key_mut(key)) {
            self.decisions.orders.push(agents::send_task(worker, run, &attempt, work, self.now));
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
