//! Checks that an attempt belongs to the worker that speaks of it.

use limpet_protocol::{Token, WorkerId};

use crate::{
    fleet::Fleet,
    run::{Run, RunningAttempt, Runs},
};

/// Returns the attempt that a token names, if it is running on this worker.
pub fn running_attempt<'a>(runs: &'a Runs, worker: &WorkerId, token: &Token) -> Option<(&'a Run, &'a RunningAttempt)> {
    let run = runs.get(&token.run)?;
    let running = run.running.get(&token.number)?;
    (running.attempt.worker_id == *worker).then_some((run, running))
}

/// Returns the key under which the checkpoint of an attempt's unit is stored, unless the attempt is stale.
pub fn checkpoint_key(runs: &Runs, worker: &WorkerId, token: &Token) -> Option<String> {
    let (run, running) = running_attempt(runs, worker, token)?;
    Some(format!("{}.{}", token.run, run.unit(running.attempt.unit)?.first_attempt?))
}

/// Returns the namespace of an attempt that this worker was given and has not yet reported.
pub fn namespace_of<'a>(runs: &Runs, fleet: &'a Fleet, id: &WorkerId, token: &Token) -> Option<&'a str> {
    let worker = fleet.by_id(id)?;
    let namespace = worker.facts.key.namespace.as_str();
    // A worker can name any token as one that it is stopping, so that must not reach another namespace.
    let is_stopping =
        worker.stopping.contains_key(token) && runs.get(&token.run).is_some_and(|run| run.namespace() == namespace);
    (running_attempt(runs, id, token).is_some() || is_stopping).then_some(namespace)
}
