//! What the runs are waiting for, indexed so that a freed worker finds its next step without a walk through them all.
//!
//! ```text
//! Class (needs) ─▶ Lane (sticky key and limits) ─▶ Tickets, in order
//! ```
//!
//! The tickets of a lane are alike to every worker, so only its head is ever tried.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

use crate::{
    WorkerKey,
    history::Unit,
    limits::{Counter, Gate},
    plan::Needs,
    run::Run,
};

/// A place in the queue. The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub priority: Reverse<i32>,
    /// Finishing what has begun frees workers soonest.
    pub is_new: bool,
    created_at: Timestamp,
    pub sequence: u64,
    pub unit: Unit,
}

impl Ticket {
    pub fn of(run: &Run, unit: Unit) -> Self {
        let (priority, created_at) = (Reverse(run.plan.priority), run.plan.header.created_at);
        Self { priority, is_new: run.attempts == 0, created_at, sequence: run.sequence, unit }
    }
}

/// A wish with neither an owner nor a class needs no worker, only room under its limits.
#[derive(Clone, Debug, PartialEq)]
pub struct Wish {
    pub run: RunId,
    /// The worker on which it goes ahead of other runs.
    pub owner: Option<WorkerKey>,
    /// It must run alone on its owner.
    pub is_suspect: bool,
    /// The workers that it may go to besides.
    pub class: Option<Class>,
    pub lane: Lane,
    /// How many steps or runs it stands for.
    pub weight: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class {
    pub tenure: Tenure,
    pub needs: Arc<Needs>,
}

/// For how long a worker is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tenure {
    Step,
    Soft,
    Hard,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane {
    pub key: Option<Arc<str>>,
    pub gates: Vec<Gate>,
}

/// The waiting tickets of one class.
#[derive(Debug, Default)]
pub struct Line {
    lanes: BTreeMap<Lane, (BTreeSet<Ticket>, usize)>,
    heads: BTreeSet<Ticket>,
}

impl Line {
    pub fn heads(&self) -> impl Iterator<Item = Ticket> {
        self.heads.iter().copied()
    }

    /// The head and the weight of each lane with this sticky key.
    pub fn with_key(&self, key: Option<&Arc<str>>) -> impl Iterator<Item = (Ticket, usize)> {
        let from_first = self.lanes.range(Lane { key: key.cloned(), gates: Vec::new() }..);
        let lanes = from_first.take_while(move |(lane, _)| lane.key.as_ref() == key);
        lanes.filter_map(|(_, (tickets, weight))| Some((*tickets.first()?, *weight)))
    }

    pub fn weights(&self) -> impl Iterator<Item = (&Lane, usize)> {
        self.lanes.iter().map(|(lane, (_, weight))| (lane, *weight))
    }

    pub fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        self.lanes.values().flat_map(|(tickets, _)| tickets)
    }

    /// Returns the head of the lane afterwards.
    fn change(&mut self, ticket: Ticket, wish: &Wish, is_added: bool) -> Option<Ticket> {
        let (tickets, weight) = self.lanes.entry(wish.lane.clone()).or_default();
        tickets.first().map(|head| self.heads.remove(head));
        if is_added {
            tickets.insert(ticket);
            *weight += wish.weight;
        } else {
            tickets.remove(&ticket);
            *weight -= wish.weight;
        }
        let head = tickets.first().copied();
        self.heads.extend(head);
        if head.is_none() {
            self.lanes.remove(&wish.lane);
        }
        head
    }
}

#[derive(Debug, Default)]
pub struct Queue {
    /// Each with the time at which it was first made.
    wishes: BTreeMap<Ticket, (Wish, Timestamp)>,
    /// By namespace.
    lines: BTreeMap<String, BTreeMap<Class, Line>>,
    by_owner: BTreeMap<WorkerKey, BTreeSet<Ticket>>,
    suspects: BTreeMap<WorkerKey, BTreeSet<Ticket>>,
    by_gate: BTreeMap<Gate, BTreeSet<Ticket>>,
    /// Not tried since they, or their runs, last changed.
    untried: BTreeSet<Ticket>,
}

impl Queue {
    pub fn get(&self, ticket: Ticket) -> Option<&Wish> {
        self.wishes.get(&ticket).map(|(wish, _)| wish)
    }

    pub fn since(&self, ticket: Ticket) -> Option<Timestamp> {
        self.wishes.get(&ticket).map(|(_, since)| *since)
    }

    pub fn wishes(&self) -> impl Iterator<Item = (Ticket, &Wish)> {
        self.wishes.iter().map(|(ticket, (wish, _))| (*ticket, wish))
    }

    pub fn lines(&self, namespace: &str) -> impl Iterator<Item = (&Class, &Line)> + use<'_> {
        self.lines.get(namespace).into_iter().flatten()
    }

    pub fn line(&self, namespace: &str, class: &Class) -> Option<&Line> {
        self.lines.get(namespace)?.get(class)
    }

    pub fn for_owner(&self, worker: &WorkerKey) -> impl Iterator<Item = Ticket> + use<'_> {
        self.by_owner.get(worker).into_iter().flatten().copied()
    }

    pub fn suspects_of(&self, worker: &WorkerKey) -> impl Iterator<Item = (Ticket, &Wish)> + use<'_> {
        self.suspects.get(worker).into_iter().flatten().filter_map(|ticket| Some((*ticket, self.get(*ticket)?)))
    }

    pub fn at_gate(&self, gate: &Gate) -> impl Iterator<Item = Ticket> + use<'_> {
        self.by_gate.get(gate).into_iter().flatten().copied()
    }

    /// Wishes may put different limits on one counter.
    pub fn gates_of(&self, counter: &Counter) -> impl Iterator<Item = &Gate> {
        let from_first = self.by_gate.range(Gate { counter: counter.clone(), limit: 0 }..).map(|(gate, _)| gate);
        from_first.take_while(move |gate| gate.counter == *counter)
    }

    /// Whether it is not merely behind others in its lane.
    pub fn is_worth_trying(&self, namespace: &str, ticket: Ticket, wish: &Wish) -> bool {
        let line = wish.class.as_ref().and_then(|class| self.line(namespace, class));
        wish.owner.is_some() || line.is_none_or(|line| line.heads.contains(&ticket))
    }

    pub fn pop_untried(&mut self) -> Option<Ticket> {
        self.untried.pop_first()
    }

    /// Replaces the wishes of one run. `old` are the tickets that it had.
    pub fn replace(&mut self, namespace: &str, old: &[Ticket], new: BTreeMap<Ticket, Wish>, now: Timestamp) {
        for ticket in old.iter().filter(|ticket| !new.contains_key(ticket)) {
            self.remove(namespace, *ticket);
        }
        for (ticket, wish) in new {
            if self.get(ticket) != Some(&wish) {
                let since = self.remove(namespace, ticket).unwrap_or(now);
                self.index(namespace, ticket, &wish, true);
                self.wishes.insert(ticket, (wish, since));
            }
            if self.get(ticket).is_some_and(|wish| self.is_worth_trying(namespace, ticket, wish)) {
                self.untried.insert(ticket);
            }
        }
    }

    fn remove(&mut self, namespace: &str, ticket: Ticket) -> Option<Timestamp> {
        let (wish, since) = self.wishes.remove(&ticket)?;
        self.untried.remove(&ticket);
        self.index(namespace, ticket, &wish, false);
        Some(since)
    }

    fn index(&mut self, namespace: &str, ticket: Ticket, wish: &Wish, is_added: bool) {
        wish.owner.iter().for_each(|owner| toggle(&mut self.by_owner, owner, ticket, is_added));
        if let Some(owner) = wish.owner.as_ref().filter(|_| wish.is_suspect) {
            toggle(&mut self.suspects, owner, ticket, is_added);
        }
        wish.lane.gates.iter().for_each(|gate| toggle(&mut self.by_gate, gate, ticket, is_added));
        let Some(class) = &wish.class else { return };
        let lines = self.lines.entry(namespace.into()).or_default();
        let line = lines.entry(class.clone()).or_default();
        // A longer lane can be worth another worker, and a shorter one has a new head.
        self.untried.extend(line.change(ticket, wish, is_added));
        if line.heads.is_empty() {
            lines.remove(class);
        }
        if lines.is_empty() {
            self.lines.remove(namespace);
        }
    }
}

/// Adds to or takes from an index that holds no empty set.
pub fn toggle<K: Ord + Clone, V: Ord>(index: &mut BTreeMap<K, BTreeSet<V>>, key: &K, value: V, is_added: bool) {
    if is_added {
        index.entry(key.clone()).or_default().insert(value);
    } else if index.get_mut(key).is_some_and(|values| values.remove(&value) && values.is_empty()) {
        index.remove(key);
    }
}
