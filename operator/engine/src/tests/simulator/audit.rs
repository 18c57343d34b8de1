//! The promises, checked against the history as it is written and against what steps find when they start.

use std::collections::{BTreeMap, BTreeSet};

use limpet_crds::{Sticky, Timestamp, WorkflowSpec};
use limpet_protocol::{Action, ReplayMode, RunId, StateKinds, Task, WHOLE_GPU};

use super::{
    Weather, World,
    agent::Marks,
    workload::{CONCURRENCY, RUNS_AT_ONCE, STARTS_PER_SECOND},
    world::SECOND,
};
use crate::{
    Entry, Event, WorkerView,
    history::{Attempt, FrameId, GroupId, Isolation, Location, Unit, Consumed},
    run::Run,
};

#[derive(Default)]
pub struct Audit {
    /// Of the unfinished runs.
    books: BTreeMap<RunId, Book>,
    deadlines: BTreeSet<(Timestamp, RunId)>,
    limited_starts: Vec<Timestamp>,
    idempotent_runs: BTreeMap<String, RunId>,
}

struct Book {
    /// Rebuilt from the stored entries alone.
    run: Run,
    spec: Box<WorkflowSpec>,
    pin: Option<Location>,
    succeeded: BTreeSet<Unit>,
    used: BTreeSet<Consumed>,
    /// The attempts whose files and memory the run is counting on.
    state: [BTreeSet<u32>; 2],
    /// By attempt: those whose files and memory it must find.
    promised: BTreeMap<u32, [BTreeSet<u32>; 2]>,
    untold_loss: StateKinds,
    /// By attempt: whether it leaves files, and memory.
    leavers: BTreeMap<u32, [bool; 2]>,
}

impl World {
    pub(super) fn check_entry(&mut self, id: &RunId, entry: &Entry) {
        if let Event::Submitted { spec, templates, .. } = &entry.event {
            let source = &self.workflows[id].submission.source;
            assert_eq!((spec, templates), (&source.spec, &source.templates), "{id} was not stored as it came");
            let run = Run::from_history(std::slice::from_ref(entry)).unwrap();
            self.audit.deadlines.extend(run.frame(FrameId::ROOT).deadline().map(|at| (at, id.clone())));
            let (succeeded, used, state, promised, untold_loss, leavers) = Default::default();
            let book =
                Book { run, spec: spec.clone(), pin: None, succeeded, used, state, promised, untold_loss, leavers };
            return assert!(self.audit.books.insert(id.clone(), book).is_none(), "{id} began twice");
        }
        if let Event::AttemptStarted(attempt) = &entry.event {
            self.check_start(id, attempt, entry.at);
        }
        let book = self.audit.books.get_mut(id).expect("a run changed after its end");
        assert_eq!(entry.index, book.run.entry_count);
        let flight = |number| book.run.running.get(number).expect("an attempt ended twice, or after it was given up");
        match &entry.event {
            Event::AttemptSucceeded { attempt, output, .. } => {
                assert_eq!(output["attempt"], *attempt, "the result of another attempt was recorded");
                book.succeeded.insert(flight(attempt).attempt.unit);
                let left = book.leavers.get(attempt).copied().unwrap_or_default();
                book.state.iter_mut().zip(left).for_each(|(marks, left)| marks.extend(left.then_some(*attempt)));
            }
            Event::AttemptFailed { attempt, message, .. } => {
                let is_convicted = flight(attempt).attempt.isolation == Some(Isolation::FreshContainer);
                assert!(
                    message.contains("as planned") || message.contains("timeout") || is_convicted,
                    "{:?} spent a retry",
                    flight(attempt)
                );
            }
            Event::AttemptLost { attempt, cause, .. } => {
                assert!(
                    self.weather == Weather::Losses,
                    "{:?} was lost, though no worker was: {cause}",
                    flight(attempt)
                );
            }
            Event::Bound { location: place, .. } => {
                let machine = self.machines.iter().find(|machine| machine.facts.key.name == place.worker).unwrap();
                assert!(machine.facts.drain_deadline.is_none(), "{id} was bound to a draining worker");
            }
            Event::StateLost { group: GroupId::ROOT, lost, .. } | Event::Restarted { group: GroupId::ROOT, lost } => {
                let starts_over = matches!(entry.event, Event::Restarted { .. });
                let kinds = book.state.iter_mut().zip([lost.workspace, lost.memory]);
                kinds.filter(|(_, is_lost)| *is_lost || starts_over).for_each(|(marks, _)| marks.clear());
                book.untold_loss = *lost;
                if starts_over {
                    book.succeeded.clear();
                    // The same step takes its answer again.
                    book.used.clear();
                }
            }
            Event::Settled { consumed: Some(used), .. } => {
                assert!(book.used.insert(used.clone()), "{used:?} was used twice")
            }
            _ => {}
        }
        book.run.apply(entry.at, &entry.event).unwrap();
        if matches!(entry.event, Event::Admitted { .. }) {
            let is_limited = |book: &&Book| book.spec.concurrency.is_some() && book.run.frame(FrameId::ROOT).is_admitted;
            assert!(
                self.audit.books.values().filter(is_limited).filter(|it| it.run.ending.is_none()).count()
                    <= RUNS_AT_ONCE
            );
        }
    }

    fn check_start(&mut self, id: &RunId, attempt: &Attempt, started_at: Timestamp) {
        let Audit { books, limited_starts, idempotent_runs, .. } = &mut self.audit;
        let running = books.values().flat_map(|book| book.run.running.values());
        for neighbour in running.filter(|flight| flight.attempt.worker_id == attempt.worker_id) {
            assert!(attempt.isolation.or(neighbour.attempt.isolation).is_none(), "a suspect does not run alone");
        }
        if attempt.permit.as_deref() == Some("shared") {
            let holders = books
                .values()
                .flat_map(|book| book.run.running.values())
                .filter(|it| it.attempt.permit == attempt.permit);
            assert!(holders.count() < CONCURRENCY, "a concurrency limit was passed");
        }
        let book = books.get_mut(id).unwrap();
        let (run, unit) = (&book.run, attempt.unit);
        let (spec, step) = (&book.spec, run.step_plan(unit));
        if step.rate_limit.is_some() {
            limited_starts.retain(|at| started_at < *at + SECOND);
            limited_starts.push(started_at);
            assert!(limited_starts.len() <= STARTS_PER_SECOND, "a rate limit was passed");
        }
        if let Some(key) = spec.idempotency_key.clone().filter(|_| spec.resume_from.is_none()) {
            assert_eq!(idempotent_runs.entry(key).or_insert(id.clone()), id, "a duplicate ran");
        }
        let is_cleaning_up = run.lineage(unit.frame).any(|frame| !run.frame(frame).is_undecided());
        assert!(!run.paused || is_cleaning_up, "a paused run started a step");
        assert!(run.running.values().all(|flight| flight.attempt.unit != unit), "a step is out twice");
        assert!(step.replay || !book.succeeded.contains(&unit), "a step that had succeeded ran again");
        if run.group_of(unit) == Some(GroupId::ROOT) {
            if spec.sticky == Some(Sticky::Hard) {
                assert_eq!(
                    *book.pin.get_or_insert(attempt.location.clone()),
                    attempt.location,
                    "a hard run left its worker or node"
                );
            }
            let lost = std::mem::take(&mut book.untold_loss);
            let is_told =
                attempt.lost.union(lost) == attempt.lost && attempt.replay_mode != ReplayMode::StickyHitExpected;
            assert!(!lost.any() || is_told, "the step after a loss of {lost} was not told of it");
        }
        let state = if run.group_of(unit) == Some(GroupId::ROOT) { book.state.clone() } else { Default::default() };
        book.promised.insert(attempt.number, state);
    }

    pub(super) fn check_execution(&mut self, at: usize, task: &Task) {
        let machine = &self.machines[at];
        let (facts, agent) = (&machine.facts, machine.agent.as_ref().unwrap());
        let needs = &task.input["needs"];
        assert!(needs["role"].as_str().is_none_or(|role| facts.labels["role"] == role), "affinity was overridden");
        let devices = task.gpus.as_ref().map_or(0, |gpus| gpus.devices.len() as u64);
        assert!(needs["gpus"].as_u64().is_none_or(|wanted| wanted == devices), "a step did not get its GPUs");

        // A restarted engine learns only from a heartbeat of attempts that it had given up. The real agent holds a
        // step back for those.
        let books = &self.audit.books;
        let is_out = |task: &Task| {
            books.get(&task.token.run).is_some_and(|book| book.run.running.contains_key(&task.token.number))
        };
        let is_known = |task: &&Task| is_out(task) || self.weather == Weather::Calm;
        let together: Vec<&Task> =
            agent.running.values().map(|running| &running.task).chain([task]).filter(is_known).collect();
        assert!(together.len() <= facts.slots as usize, "a worker has more steps than slots");
        let gib: u64 = together.iter().filter_map(|task| task.input["needs"]["gib"].as_u64()).sum();
        assert!(gib << 30 <= facts.capacity.memory, "a worker's memory is oversubscribed");
        for device in task.gpus.iter().flat_map(|gpus| &gpus.devices) {
            let shares =
                together.iter().filter_map(|task| task.gpus.as_ref()).filter(|gpus| gpus.devices.contains(device));
            assert!(shares.map(|gpus| gpus.share).sum::<u32>() <= WHOLE_GPU, "a GPU is oversubscribed");
        }

        let is_out = is_out(task);
        let Some((book, binding)) =
            self.audit.books.get_mut(&task.token.run).filter(|_| is_out).zip(task.binding.as_ref())
        else {
            return;
        };
        let [files, memory] = &book.promised[&task.token.number];
        let holds =
            |marks: &Marks, wanted: &BTreeSet<u32>| wanted.is_subset(marks.get(binding).unwrap_or(&BTreeSet::new()));
        assert!(
            holds(&machine.files, files) && holds(&agent.memory, memory),
            "{:?} lacks state, and was not told",
            task.token
        );
        let leaves = task.input["leaves"] == true && book.run.bindings.get(&GroupId::ROOT).map(|binding| &binding.id) == Some(binding);
        book.leavers.insert(task.token.number, [leaves, leaves && matches!(task.action, Action::Task(_))]);
    }

    /// After each commit.
    pub(super) fn check_the_engine(&mut self, entries: &[(RunId, Entry)]) {
        let engine = self.operator.engine.as_ref().unwrap();
        for id in entries.iter().map(|(id, _)| id).collect::<BTreeSet<_>>() {
            let rebuilt = &self.audit.books[id].run;
            assert!(engine.run(id) == Some(rebuilt), "{id} is not what its history makes of it");
            if rebuilt.ending.is_some() {
                assert!(Run::from_history(&self.store.histories[id]).as_ref() == Ok(rebuilt));
                self.audit.books.remove(id);
            }
        }
        while let Some((deadline, id)) = self.audit.deadlines.first().filter(|(deadline, _)| *deadline <= self.now) {
            let is_undecided = |book: &Book| book.run.ending.is_none() && book.run.frame(FrameId::ROOT).is_undecided();
            assert!(!self.audit.books.get(id).is_some_and(is_undecided), "{id} outlived its timeout");
            let ended = self.store.histories[id]
                .iter()
                .find(|it| matches!(it.event, Event::Concluded { frame: FrameId::ROOT, .. } | Event::Finished(_)));
            let first_seen = self.store.histories[id][0].at;
            let latest = first_seen.max(*deadline).max(self.operator.able_since) + SECOND / 100;
            assert!(ended.unwrap().at <= latest, "the timeout of {id} fired late");
            self.audit.deadlines.pop_first();
        }
    }

    pub(super) fn check_view(&self, at: usize, view: &WorkerView) {
        let name = &self.machines[at].facts.key.name;
        if !view.is_vacated {
            return;
        }
        for Book { run, pin, .. } in self.audit.books.values().filter(|book| book.run.ending.is_none()) {
            assert!(run.running.values().all(|it| it.attempt.location.worker != *name), "a busy worker was let go");
            let is_pinned = pin.as_ref().is_some_and(|pin| pin.worker == *name) && run.frame(FrameId::ROOT).is_undecided();
            assert!(!is_pinned, "a worker was let go with a hard run on it");
        }
    }

    /// Once every run has finished and every fault is mended.
    pub(super) fn check_that_nothing_is_left(&mut self) {
        let is_clean = |world: &Self| {
            let is_empty = |machine: &super::agent::Machine| {
                let is_idle = machine.agent.as_ref().is_some_and(|it| it.running.is_empty() && it.finished.is_empty());
                is_idle
                    && machine.files.is_empty()
                    && machine.view.as_ref().is_some_and(|view| view.runs + view.slots_used == 0)
            };
            let is_able = world.operator.engine.is_some() && !world.operator.is_nats_down;
            is_able
                && world.unfinished == 0
                && world.operator.able_since + 3 * SECOND < world.now
                && world.machines.iter().all(is_empty)
        };
        let end = self.now + 3600 * SECOND;
        while !is_clean(self) {
            assert!(self.now < end, "a worker still holds something of a finished run");
            self.run_for(SECOND);
        }
    }
}
