//! What agents say. They are not trusted: a message counts only for attempts that its sender was given.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use limpet_crds::{Timestamp, format_duration};
use limpet_protocol::{
    Health, Heartbeat, HeartbeatReply, Order, Outcome, Progress, Report, Retry, RunId, Token, WorkerId, check_output,
};

use super::Engine;
use crate::{
    WorkerKey, clip,
    fleet::{Share, Stopping, Worker},
    history::{Attempt, Event},
    plan::Rendered,
    run::{Flight, Run},
};

/// A task that a heartbeat does not list this long after it was sent is taken for lost in the queue.
const RESEND_AFTER: Duration = Duration::from_secs(1);
/// Copies of a large task must not pile up behind it, even on a slow path.
const SLOW_BYTES_PER_SECOND: f64 = 1e6;
const MAX_MESSAGE_BYTES: usize = 700;
const MAX_LAST_LINES: usize = 20;
/// Well above a worker's slots, and the tasks that its handler may announce.
const MAX_LISTED: usize = 4096;

impl Engine {
    /// The engine has heard itself over the path that heartbeats take. Call this about once a second.
    pub fn pulse(&mut self) {
        let silenced: Vec<_> =
            self.fleet.all_mut().filter_map(|worker| worker.pulse().then(|| worker.facts.key.clone())).collect();
        silenced.iter().for_each(|key| self.reconsider(key));
    }

    /// Pulses went missing, so agents may still be reconnecting. Their silence counts anew.
    pub fn was_deaf(&mut self) {
        self.fleet.all_mut().for_each(|worker| worker.excuse());
    }

    pub fn heartbeat(&mut self, id: &WorkerId, mut heartbeat: Heartbeat, now: Timestamp) -> HeartbeatReply {
        self.advance(now);
        bound(&mut heartbeat);
        let is_over =
            |it: &&limpet_protocol::Tenancy| self.runs.get(&it.run).is_none_or(|run| !run.has_tenancy(it.number));
        let mut reply = HeartbeatReply {
            accepted: false,
            stop: heartbeat.running.iter().filter(|token| self.flight(id, token).is_none()).cloned().collect(),
            release: heartbeat.tenancies.iter().filter(is_over).cloned().collect(),
            restart_handler: false,
        };
        heartbeat.progress.retain(|(token, _)| self.flight(id, token).is_some());
        let Some(worker) = self.fleet.by_id(id).filter(|worker| worker.accepts(&heartbeat)) else { return reply };

        let gist = |it: &Heartbeat| {
            (it.incarnation, it.health.clone(), it.tasks.clone(), it.probe.clone(), it.is_restart_due, it.failed_starts)
        };
        let has_changed = worker.is_silent() || worker.agent.as_ref().map(gist) != Some(gist(&heartbeat));
        let known = worker.agent.as_ref().map_or(&[][..], |last| &last.progress);
        self.changed_runs
            .extend(heartbeat.progress.iter().filter(|it| !known.contains(it)).map(|(token, _)| token.run.clone()));

        let (key, session, stopping) = (worker.facts.key.clone(), heartbeat.incarnation.session, worker.stopping.len());
        let has_new_keys = worker.hear(heartbeat, self.now);
        for token in reply.stop.iter().take(MAX_LISTED.saturating_sub(stopping)) {
            // Given up before a restart of the engine, so its size is unknown.
            let unknown = || Stopping { session, share: Share::all_of(&worker.facts), permits: Vec::new() };
            worker.stopping.entry(token.clone()).or_insert_with(unknown);
        }
        (reply.accepted, reply.stop) = (true, worker.stopping.keys().cloned().collect());

        if has_changed {
            self.reconsider(&key);
        } else if has_new_keys || reply.stop.len() != stopping {
            self.refresh_worker(&key);
        }
        self.resend_missing(&key);
        reply.restart_handler = self.fleet.get(&key).is_some_and(Worker::may_restart_handler);
        reply
    }

    fn resend_missing(&mut self, key: &WorkerKey) {
        let Some(worker) = self.fleet.get(key).filter(|worker| worker.receiving_until <= self.now) else { return };
        let Some(agent) = &worker.agent else { return };
        let busy: BTreeSet<_> =
            self.fleet.claims(key).filter(|(_, claim)| claim.slots > 0).map(|((id, _), _)| id).collect();
        let mut missing = Vec::new();
        for run in busy.into_iter().filter_map(|id| self.runs.get(id)) {
            for Flight { attempt, started_at, .. } in
                run.flights.values().filter(|it| it.attempt.worker_id == worker.facts.id)
            {
                let token = run.token(attempt.number);
                let is_held = agent.running.contains(&token) || agent.finished.contains(&token);
                if worker.may_hold(attempt) && !is_held && *started_at + RESEND_AFTER <= self.now {
                    missing.extend(run.render(attempt.unit).map(|work| (token.run, Arc::clone(attempt), work)));
                }
            }
        }
        missing.into_iter().for_each(|(id, attempt, work)| self.send_task(&id, &attempt, work));
    }

    pub(super) fn send_task(&mut self, id: &RunId, attempt: &Attempt, work: Rendered) {
        let (Some(run), Some(worker)) = (self.runs.get(id), self.fleet.by_id(&attempt.worker_id)) else { return };
        let transit = Duration::from_secs_f64(work.size as f64 / SLOW_BYTES_PER_SECOND);
        worker.receiving_until = worker.receiving_until.max(self.now) + transit;
        self.decisions.orders.push((attempt.worker_id.clone(), Order::Run(Box::new(run.task(attempt, work)))));
    }

    pub fn report(&mut self, id: &WorkerId, report: Report, now: Timestamp) {
        self.advance(now);
        let Report { token, outcome, usage, warm, mut last_lines, loading, is_restart_due, .. } = report;
        let flight = self.flight(id, &token).map(|(run, flight)| {
            (flight.attempt.incarnation, self.now.since(flight.started_at), run.step_plan(flight.attempt.unit).timeout)
        });
        let Some(worker) = self.fleet.by_id(id) else { return };
        let key = worker.facts.key.clone();
        if let Some((incarnation, took, timeout)) = flight {
            let is_current =
                worker.agent.as_ref().is_some_and(|agent| agent.incarnation.session == incarnation.session);
            warm.filter(|_| is_current).map(|keys| worker.warmth.hear(keys));
            worker.active_at = self.now;
            if is_restart_due && is_current {
                worker.worn_out = worker.worn_out.max(Some(incarnation));
            }
            let attempt = token.number;
            last_lines.drain(..last_lines.len().saturating_sub(MAX_LAST_LINES));
            let last_lines = last_lines.iter().map(|line| clip(line, MAX_MESSAGE_BYTES)).collect();
            let failed = |message: &str, retry| Event::AttemptFailed {
                attempt,
                message: clip(message, MAX_MESSAGE_BYTES),
                retry,
                last_lines,
            };
            let event = match outcome {
                Outcome::Succeeded { output, memory, workspace } => match check_output(&output) {
                    Ok(()) => {
                        worker.warmth.count(usage, took);
                        Event::AttemptSucceeded { attempt, output: Arc::new(output), memory, workspace, usage }
                    }
                    Err(problem) => failed(&problem, Retry::Never),
                },
                Outcome::Failed { message, retry } => failed(&message, retry),
                Outcome::TimedOut => failed(&describe_timeout(timeout.unwrap_or_default(), loading), Retry::Allowed),
                Outcome::Lost(cause) => Event::lost(attempt, clip(&cause, MAX_MESSAGE_BYTES)),
                Outcome::Stopped => Event::lost(attempt, "its agent stopped it".into()),
                Outcome::Declined => {
                    worker.outdated = worker.outdated.max(Some(incarnation));
                    Event::AttemptDeclined { attempt }
                }
            };
            self.record(&token.run, event);
        }
        // Any report means that nothing of the attempt is alive.
        if self.fleet.by_id(id).is_some_and(|worker| worker.stopping.remove(&token).is_some()) {
            self.refresh_worker(&key);
        }
    }

    /// Where the checkpoint of this attempt's unit is kept, unless the attempt is stale.
    pub fn checkpoint_key(&self, id: &WorkerId, token: &Token) -> Option<String> {
        let (run, flight) = self.flight(id, token)?;
        Some(format!("{}.{}", token.run, run.unit(flight.attempt.unit)?.series?))
    }

    /// The namespace of an attempt that this worker was given and has not yet reported.
    pub fn namespace_of(&self, id: &WorkerId, token: &Token) -> Option<&str> {
        let worker = self.fleet.get(self.fleet.key_of(id)?)?;
        let namespace = worker.facts.key.namespace.as_str();
        // A worker can name any token as one that it is stopping, so that must not reach another namespace.
        let is_stopping = worker.stopping.contains_key(token)
            && self.runs.get(&token.run).is_some_and(|run| run.plan.header.namespace == namespace);
        (self.flight(id, token).is_some() || is_stopping).then_some(namespace)
    }

    pub(super) fn progress_of(&self, run: &Run, attempt: &Attempt) -> Option<Progress> {
        let agent = self.worker_named(run, &attempt.place.worker)?.agent.as_ref()?;
        agent.progress.iter().find(|(token, _)| *token == run.token(attempt.number)).map(|(_, progress)| *progress)
    }

    fn flight(&self, id: &WorkerId, token: &Token) -> Option<(&Run, &Flight)> {
        let run = self.runs.get(&token.run)?;
        Some((&**run, run.flights.get(&token.number).filter(|flight| flight.attempt.worker_id == *id)?))
    }
}

fn describe_timeout(timeout: Duration, loading: Option<String>) -> String {
    let passed = format!("the step's timeout of {} passed", format_duration(timeout));
    match loading {
        Some(key) => format!("{passed} while loading {key:?}; allow more time, or load it in a step of its own"),
        None => passed,
    }
}

/// Keeps what a heartbeat can cost the engine small.
fn bound(heartbeat: &mut Heartbeat) {
    heartbeat.running.truncate(MAX_LISTED);
    heartbeat.finished.truncate(MAX_LISTED);
    heartbeat.tenancies.truncate(MAX_LISTED);
    heartbeat.progress.truncate(MAX_LISTED);
    heartbeat.tasks.truncate(MAX_LISTED);
    heartbeat.tasks.retain(|task| task.len() <= limpet_protocol::MAX_KEY_BYTES);
    heartbeat.disk = clip(&heartbeat.disk, 64);
    if let Health::Unhealthy { reason, message } = &mut heartbeat.health {
        (*reason, *message) = (clip(reason, 32), clip(message, MAX_MESSAGE_BYTES));
    }
    if let Some(probe) = &mut heartbeat.probe {
        probe.product = clip(&probe.product, 63);
        probe.compute_capability = probe.compute_capability.as_deref().map(|text| clip(text, 8));
    }
}
