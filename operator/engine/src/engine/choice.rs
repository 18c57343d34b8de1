//! Which wish a free worker picks, and which free worker a wish picks.

use std::time::Duration;

use limpet_protocol::Gpus;

use super::{Engine, placement::Later, warmth::Cost};
use crate::{
    WorkerKey,
    fleet::{Obstacle, Seat, Worker},
    queue::{Class, Tenure, Ticket, Wish},
    run::Run,
};

/// How often a worker may take a later wish in place of the first in line.
const MAX_OVERTAKES: u32 = 12;
/// Once one will do, at most this many workers, or lanes, are compared. So a choice costs the same in any fleet.
pub const MAX_CANDIDATES: usize = 32;
/// How often a worker that is kept free for a large run, or for a suspect, checks that it is still wanted.
pub(super) const RECHECK: Duration = Duration::from_millis(250);

impl Class {
    /// Whether a worker has room for a run that holds nothing of it yet.
    pub(super) fn fits<'a>(&'a self, worker: &'a Worker) -> Result<Option<Gpus>, Obstacle<'a>> {
        match self.tenure {
            Tenure::Step => worker.can_start(&self.needs, Seat::default()),
            tenure => worker.can_bind(&self.needs, tenure == Tenure::Hard),
        }
    }
}

impl Engine {
    /// The highest priority, then the cheapest to serve, then the oldest.
    pub(super) fn choose_for(&self, worker: &Worker, later: &mut Later) -> Option<Ticket> {
        let mut best = None;
        for (_, line) in self.queue.lines(&worker.facts.key.namespace).filter(|(class, _)| class.fits(worker).is_ok()) {
            let mut consider = |ticket: Ticket| {
                let cost = self.queue.get(ticket).and_then(|wish| self.offer(worker, (ticket, wish), later));
                let rank = cost.map(|cost| (ticket.priority, !self.is_overdue(worker, ticket), cost.urgency(), ticket));
                best = best.into_iter().chain(rank).min();
                best.is_some()
            };
            let warm = worker
                .warmth
                .keys
                .iter()
                .map(Some)
                .chain([None])
                .flat_map(|key| line.with_key(key).take(MAX_CANDIDATES));
            warm.for_each(|(head, _)| _ = consider(head));
            line.heads().enumerate().find(|(count, head)| consider(*head) && *count >= MAX_CANDIDATES);
        }
        best.map(|(.., ticket)| ticket)
    }

    /// The warmest, then the least loaded. Ties go by name, so that runs which follow each other find a warm one.
    pub(super) fn best_worker(
        &self,
        run: &Run,
        (ticket, wish): (Ticket, &Wish),
        asker: Option<&WorkerKey>,
        later: &mut Later,
    ) -> Option<(WorkerKey, Option<Gpus>)> {
        let (class, namespace) = (wish.class.as_ref()?, &run.plan.header.namespace);
        let is_crowded = self.fleet.open_in(namespace).nth(MAX_CANDIDATES).is_some();
        let warm = wish.lane.key.iter().filter(|_| is_crowded).flat_map(|key| self.fleet.warm_for(namespace, key));
        let warm = warm.map(|worker| &worker.facts.key).filter(|key| self.fleet.is_open(key));
        // The asker and the owner would do, so the search for a better one can be short.
        let others =
            warm.chain(self.fleet.open_in(namespace)).take(if asker.is_some() { MAX_CANDIDATES } else { usize::MAX });
        let first = asker.into_iter().chain(wish.owner.iter().filter(|_| class.tenure == Tenure::Step));

        let candidates = first.chain(others).filter_map(|key| {
            let worker = self.fleet.get(key).filter(|worker| Some(key) == asker || !self.has_better_to_do(worker))?;
            let gpus = match class.tenure {
                Tenure::Step => self.fits(run, ticket.unit, worker).ok()?,
                _ => class.fits(worker).ok().filter(|_| wish.owner.as_ref() != Some(key))?,
            };
            let cost = self.offer(worker, (ticket, wish), later)?;
            let other_runs = worker.load.runs.saturating_sub((wish.owner.as_ref() == Some(key)).into());
            let keys = if cost == Cost::None { 0 } else { worker.warmth.keys.len() };
            Some(((cost, worker.load.slots, other_runs, keys, key), gpus))
        });
        let best = candidates.take(MAX_CANDIDATES).min_by(|(one, _), (other, _)| one.cmp(other));
        best.map(|((.., key), gpus)| (key.clone(), gpus))
    }

    /// Whether a worker has yet to make its own choice, and would not make it at random.
    fn has_better_to_do(&self, worker: &Worker) -> bool {
        let key = &worker.facts.key;
        let is_awaited =
            |warm| self.queue.lines(&key.namespace).any(|(_, line)| line.with_key(Some(warm)).next().is_some());
        self.workers_to_fill.contains(key)
            && (self.queue.for_owner(key).next().is_some() || worker.warmth.keys.iter().any(is_awaited))
    }

    /// What it would cost to serve the wish on a worker that has room, if the two will have each other now.
    fn offer(&self, worker: &Worker, (ticket, wish): (Ticket, &Wish), later: &mut Later) -> Option<Cost> {
        if self.limits.first_closed(&wish.lane.gates).is_some() {
            return None;
        }
        let (cost, from) = self.cost_of(worker, ticket, wish)?;
        let is_kept = self.is_kept_from(worker, ticket, wish) || self.is_kept_for_suspects(worker, wish);
        let from = if is_kept { self.now + RECHECK } else { from };
        if from > self.now {
            later.push((worker.facts.key.clone(), from));
        }
        (from <= self.now).then_some(cost)
    }

    pub(super) fn is_overdue(&self, worker: &Worker, ticket: Ticket) -> bool {
        worker.passed_over.is_some_and(|(first, times)| first == ticket && times >= MAX_OVERTAKES)
    }

    /// Small runs could keep a worker from ever having room for a large one. Only new runs are held back for it, since
    /// those that have begun may be what it is waiting for.
    fn is_kept_from(&self, worker: &Worker, ticket: Ticket, wish: &Wish) -> bool {
        let first = worker.passed_over.map(|(first, _)| first);
        let Some(first) = first.filter(|first| ticket.is_new && *first < ticket && self.is_overdue(worker, *first))
        else {
            return false;
        };
        let large = self.queue.get(first).filter(|large| self.limits.first_closed(&large.lane.gates).is_none());
        let scarce = large.and_then(|large| large.class.as_ref()?.fits(worker).err()?.scarce());
        scarce.zip(wish.class.as_ref()).is_some_and(|(scarce, class)| scarce.is_used_by(&class.needs))
    }

    pub(super) fn note_overtaking(&mut self, key: &WorkerKey, taken: Ticket) {
        let Some(worker) =
            self.fleet.get(key).filter(|_| self.queue.get(taken).is_some_and(|wish| wish.owner.is_none()))
        else {
            return;
        };
        let could_serve = |class: &Class| class.fits(worker).err().is_none_or(|obstacle| obstacle.scarce().is_some());
        let is_free = |head: &Ticket| {
            self.queue.get(*head).is_some_and(|wish| self.limits.first_closed(&wish.lane.gates).is_none())
        };
        let lines = self.queue.lines(&key.namespace).filter(|(class, _)| could_serve(class));
        let first = lines.filter_map(|(_, line)| line.heads().take(MAX_CANDIDATES).find(is_free)).min();
        let (Some(first), Some(worker)) = (first.filter(|first| *first < taken), self.fleet.get_mut(key)) else {
            return;
        };
        let before = worker.passed_over.filter(|(known, _)| *known == first).map_or(0, |(_, times)| times);
        worker.passed_over = Some((first, before.saturating_add(1)));
    }
}
