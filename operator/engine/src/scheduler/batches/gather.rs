//! Fills a batch with the units that could each start on its worker now.

use std::collections::BTreeMap;

use limpet_protocol::{Gpus, MAX_BATCHED_ITEMS, RunId};

use crate::{
    history::{FrameId, StepRef, Unit},
    limits::{Counted, Counter, Gate, Limits},
    plan::Loop,
    run::Run,
    scheduler::{
        batch_key::{BatchKey, must_run_alone},
        lead::Lead,
        request::{PlacementRequest, QueueKey},
    },
};

/// How far a batch looks among the items of one step, if their `by` inputs differ.
const MAX_LOOKAHEAD: usize = 4096;

/// One item of a batch that is about to be sent.
pub struct Item {
    pub run: RunId,
    pub unit: Unit,
    /// The limits that it counts against.
    pub gates: Vec<Gate>,
}

/// The result of filling a batch.
#[derive(Default)]
pub struct Gathered {
    /// The lead comes first.
    pub items: Vec<Item>,
    /// The requests that could fill the rest of it, if their runs were bound to the worker.
    pub unbound: Vec<QueueKey>,
    /// The first setting that kept a waiting unit out, in words that follow "because".
    pub obstacle: Option<String>,
}

struct Gatherer<'a> {
    lead: Lead<'a>,
    gpus: Option<&'a Gpus>,
    is_ahead: bool,
    /// How many more items the batch can take.
    room: usize,
    /// How many of the items count against each limit.
    counted: BTreeMap<Counter, usize>,
    gathered: Gathered,
}

/// Fills a batch that starts now, on these devices.
pub fn to_start(lead: Lead<'_>, gpus: Option<&Gpus>) -> Gathered {
    Gatherer::new(lead, gpus, false).fill().gathered
}

/// Fills a batch to send ahead, unless it would not be full. One that is not can still grow while it is in the queue.
pub fn to_send_ahead(lead: Lead<'_>, gpus: Option<&Gpus>) -> Option<Vec<Item>> {
    let gatherer = Gatherer::new(lead, gpus, true);
    let gates = lead.snapshot.queue.get(lead.queue_key)?.gates();
    if lead.is_crowded() || !gatherer.can_wait_on_worker(lead.run, lead.unit) || has_limit(gates) {
        return None;
    }
    let gatherer = gatherer.fill();
    (gatherer.room == 0).then_some(gatherer.gathered.items)
}

/// Returns what kept a batch of this many items below its task's size, in words that follow the worker's name.
pub fn describe_shortfall(lead: Lead<'_>, count: usize, obstacle: Option<String>) -> Option<String> {
    let Lead { snapshot, worker, task, batching, .. } = lead;
    if count >= batching.size as usize {
        return None;
    }
    let is_shrunk = worker.batches.size_limit(task, snapshot.now).is_some_and(|limit| count >= limit as usize);
    let cause = match obstacle {
        _ if is_shrunk => "a larger one has recently run out of memory or lost its handler".into(),
        _ if lead.is_crowded() && count >= lead.full_size() => {
            format!("a worker holds at most {MAX_BATCHED_ITEMS} batched items")
        }
        Some(obstacle) => obstacle,
        None => waiting_runs(lead)?.to_string(),
    };
    Some(format!("took {count} of {} items in its last batch, because {cause}", batching.size))
}

/// Returns the concurrency limit of the lead's run, if other runs are waiting for it.
fn waiting_runs(Lead { snapshot, run, .. }: Lead<'_>) -> Option<Gate> {
    let key = run.frame(FrameId::ROOT).arguments.concurrency_key.clone()?;
    let counter = Counter::new(run, Counted::Runs, key);
    snapshot.queue.gates_on(&counter).next().cloned()
}

/// Returns whether any gate is a `concurrency` or a `rateLimit`. Those count from the moment that an item is sent.
fn has_limit(gates: &[Gate]) -> bool {
    gates.iter().any(|gate| gate.counter.counted != Counted::EqualSteps)
}

impl<'a> Gatherer<'a> {
    fn new(lead: Lead<'a>, gpus: Option<&'a Gpus>, is_ahead: bool) -> Self {
        Self { lead, gpus, is_ahead, room: lead.full_size(), counted: BTreeMap::new(), gathered: Gathered::default() }
    }

    fn fill(mut self) -> Self {
        let lead = self.lead;
        let gates = lead.snapshot.queue.get(lead.queue_key).map(|request| request.gates().to_vec());
        self.add(lead.run, lead.unit, gates.unwrap_or_default());
        self.add_step(lead.run, lead.unit.into());
        for (key, request) in lead.others() {
            if self.room == 0 {
                break;
            }
            self.add_request(key, request);
        }
        self
    }

    fn add_request(&mut self, key: QueueKey, request: &PlacementRequest) {
        let Lead { snapshot, worker, .. } = self.lead;
        let (Some(run), Some(unit)) = (snapshot.run_of(request), key.unit()) else { return };
        let Some(group) = run.group_to_bind(unit) else {
            if self.lead.fits(run, unit, self.gpus) && self.can_wait_on_worker(run, unit) {
                self.add_step(run, unit.into());
            }
            return;
        };
        if run.group_of(unit) != Some(group) {
            return;
        }
        if !run.local_state(group).was_bound {
            return self.add_unbound(run, key, request);
        }
        let has_its_state = worker
            .heartbeat
            .as_ref()
            .is_some_and(|heartbeat| !run.local_state(group).missing_on(heartbeat.incarnation, &heartbeat.disk).any());
        // The request may be out of date, because binding the lead can have evicted this very run.
        let is_bound_here =
            snapshot.fleet.bound_worker(run, group).is_some_and(|own| own.facts.key == worker.facts.key);
        if is_bound_here && has_its_state && self.lead.fits(run, unit, self.gpus) && self.can_wait_on_worker(run, unit)
        {
            self.add_step(run, unit.into());
        }
    }

    /// Keeps room for a run that has no worker yet. A run is never bound for a batch that may be recalled.
    fn add_unbound(&mut self, run: &Run, key: QueueKey, request: &PlacementRequest) {
        if let Some(unit) = key.unit().filter(|_| !self.is_ahead)
            && self.is_within_limits(request.gates())
        {
            self.count(request.gates());
            self.gathered.unbound.push(key);
            self.room = self.room.saturating_sub(run.waiting_units(unit.into(), self.lead.snapshot.now));
        }
    }

    /// Returns false for an item that must not be sent ahead, because that would keep its soft run from moving.
    fn can_wait_on_worker(&self, run: &Run, unit: Unit) -> bool {
        !self.is_ahead || run.group_of(unit).is_none_or(|group| run.is_hard(group) || run.has_running_attempt(group))
    }

    /// Adds the units of a step that are due again, and then new ones as far as its `parallelism` allows.
    fn add_step(&mut self, run: &Run, step: StepRef) {
        let now = self.lead.snapshot.now;
        let Some(work) = run.step_plan(step).work() else { return };
        let keys_differ =
            ["item", "round", "output"].iter().any(|name| work.input.fields_read(&self.lead.batching.by, name));
        for (unit, _) in run.live_units(step).filter(|(_, state)| state.is_due(now)) {
            self.try_add(run, unit, keys_differ);
        }
        // A new unit of a step with `memoize` must be looked up first, which makes it live.
        if work.memoize.is_some() {
            return self.note_parallelism(run, step, run.startable_units(step));
        }
        let Loop::ForEach { .. } = run.step_plan(step).looping else {
            if run.startable_units(step) > 0 {
                self.try_add(run, step.unit(0), keys_differ);
            }
            return;
        };
        let mut startable = run.startable_units(step);
        let mut unstarted = run.step(step).unstarted_items().take(MAX_LOOKAHEAD).map(|index| step.unit(index));
        while self.room > 0
            && startable > 0
            && let Some(unit) = unstarted.next()
        {
            let is_added = self.is_lead(run, unit) || self.try_add(run, unit, keys_differ);
            startable -= usize::from(is_added);
        }
        self.note_parallelism(run, step, startable);
    }

    /// Notes a step's `parallelism` as the obstacle, if it has no `startable` item left but has more items.
    fn note_parallelism(&mut self, run: &Run, step: StepRef, startable: usize) {
        let plan = run.step_plan(step);
        if let Loop::ForEach { parallelism, .. } = plan.looping
            && self.room > 0
            && startable == 0
            && run.step(step).unstarted_count() > run.startable_units(step)
        {
            let obstacle = format!("step {} is at its parallelism of {parallelism}", plan.name);
            self.gathered.obstacle.get_or_insert(obstacle);
        }
    }

    fn is_lead(&self, run: &Run, unit: Unit) -> bool {
        unit == self.lead.unit && run.id() == self.lead.run.id()
    }

    /// Adds a unit if it can be an item, and returns whether it did. Another unit of its step has the batch's key.
    fn try_add(&mut self, run: &Run, unit: Unit, keys_differ: bool) -> bool {
        if self.room == 0 || self.is_lead(run, unit) || must_run_alone(run, unit) {
            return false;
        }
        if !run.values_to_load_for(unit).is_empty() || run.skips_item(unit) != Ok(false) {
            return false;
        }
        if keys_differ && BatchKey::of(run, unit, &self.lead.batching.by) != Some(self.lead.batch_key) {
            return false;
        }
        // A frame lends its permit to one unit at a time, so only the lead can borrow it.
        let Ok(gates) = Limits::all_unit_gates(run, unit) else { return false };
        if (self.is_ahead && has_limit(&gates)) || !self.is_within_limits(&gates) {
            return false;
        }
        self.add(run, unit, gates);
        true
    }

    /// Returns whether the gates have room for one more item, and notes the obstacle if not.
    fn is_within_limits(&mut self, gates: &[Gate]) -> bool {
        let is_full = |gate: &&Gate| {
            self.lead.snapshot.limits.room(gate) <= self.counted.get(&gate.counter).copied().unwrap_or(0)
        };
        let Some(full) = gates.iter().find(is_full) else { return true };
        self.gathered.obstacle.get_or_insert_with(|| full.to_string());
        false
    }

    fn count(&mut self, gates: &[Gate]) {
        for gate in gates {
            *self.counted.entry(gate.counter.clone()).or_default() += 1;
        }
    }

    fn add(&mut self, run: &Run, unit: Unit, gates: Vec<Gate>) {
        self.count(&gates);
        self.room -= 1;
        self.gathered.items.push(Item { run: run.id().clone(), unit, gates });
    }
}
