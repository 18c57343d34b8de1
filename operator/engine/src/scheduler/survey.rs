//! Summarises why no worker of a namespace takes a class of requests.

use std::fmt;

use limpet_crds::Reason;

use super::request::Class;
use crate::fleet::{Fleet, Obstacle};

/// How many different obstacles one message lists.
const MAX_OBSTACLES: usize = 3;

/// What is said of a worker that fits, and has deferred the request.
pub const DEFERRED: &str = "has room, but a worker that is warm for the key is worth a wait, or an older run is first";

/// The reason and the message in the status of a run that is waiting.
#[derive(Clone, Debug, PartialEq)]
pub struct WaitReason {
    pub reason: Reason,
    pub message: String,
}

impl WaitReason {
    /// Checks a class against every worker of a namespace. If some only lack room, the others are not mentioned.
    pub fn of_class(fleet: &Fleet, namespace: &str, class: &Class) -> Self {
        let mut full = Summary::default();
        let mut mismatched = Summary::default();
        for worker in fleet.in_namespace(namespace) {
            let name = worker.facts.key.name.as_str();
            match class.fits(worker) {
                Ok(_) => return Self { reason: Reason::WaitingForCapacity, message: format!("{name} {DEFERRED}") },
                Err(Obstacle::OtherPool) => {}
                Err(obstacle) if obstacle.is_capacity() => full.add(name, obstacle),
                Err(obstacle) => mismatched.add(name, obstacle),
            }
        }
        if let Some(first) = full.groups.first() {
            return Self { reason: first.obstacle.capacity_reason(), message: full.to_string() };
        }
        let message = match &class.needs.pool {
            _ if !mismatched.groups.is_empty() => mismatched.to_string(),
            Some(pool) => format!("pool {pool} has no workers"),
            None => format!("namespace {namespace} has no workers"),
        };
        Self { reason: Reason::NoMatchingWorker, message }
    }
}

/// Workers, grouped by their obstacle.
#[derive(Default)]
struct Summary<'a> {
    groups: Vec<Group<'a>>,
    /// How many workers have an obstacle that there was no room to list.
    unlisted: usize,
}

struct Group<'a> {
    obstacle: Obstacle<'a>,
    first_worker: &'a str,
    others: usize,
}

impl<'a> Summary<'a> {
    fn add(&mut self, worker: &'a str, obstacle: Obstacle<'a>) {
        if let Some(group) = self.groups.iter_mut().find(|group| group.obstacle == obstacle) {
            group.others += 1;
        } else if self.groups.len() < MAX_OBSTACLES {
            self.groups.push(Group { obstacle, first_worker: worker, others: 0 });
        } else {
            self.unlisted += 1;
        }
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        for Group { obstacle, first_worker, others } in &self.groups {
            parts.push(match others {
                0 => format!("{first_worker} {obstacle}"),
                _ => format!("{first_worker} (and {others} more) {obstacle}"),
            });
        }
        if self.unlisted > 0 {
            parts.push(format!("{} more for other reasons", self.unlisted));
        }
        f.write_str(&parts.join("; "))
    }
}
