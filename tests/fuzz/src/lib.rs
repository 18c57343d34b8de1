//! The fuzz target: everything that reads what a worker or a handler sends, behind one function.
//!
//! Each line of the input is one message, in the form `KIND PART BODY`. `KIND` is the last word of a request's subject,
//! or `handler` for a line of the handler protocol. `PART` is the value of the part header, or `-` for none.
//!
//! `cargo fuzz run --fuzz-dir tests/fuzz --sanitizer none --features libfuzzer untrusted CORPUS tests/fuzz/seeds`

#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::ensure;
use async_nats::{HeaderMap, HeaderValue, Message};
use limpet_crds::{Timestamp, read};
use limpet_engine::{Engine, Input, RunHeader, Settings, Submission, Templates, WorkerFacts, WorkerKey};
use limpet_protocol::{RunId, WorkerId, parts};
use limpet_runtime::requests::{Effect, RequestHandler};
use serde_json::json;

/// The name of the worker that sends the messages, and of its namespace, pool and run.
const ROGUE: &str = "rogue";
/// The name of the worker that must not be affected, and of its namespace, pool and run.
const HONEST: &str = "honest";
const MAX_LINES: usize = 100;

/// What the messages achieved, which shows whether a seed still follows the protocol.
#[derive(Debug, Default)]
pub struct Outcome {
    pub history_entries: usize,
    /// The logs, checkpoints and events that the runtime would store.
    pub writes: usize,
    pub acknowledged_parts: usize,
    pub rejections: usize,
    pub grants: usize,
}

/// Handles each line as a message of one worker. Fails if any of them affects another worker or its run.
pub fn feed(bytes: &[u8]) -> anyhow::Result<Outcome> {
    let mut engine = Engine::new(Settings::default());
    add_busy_worker(&mut engine, HONEST)?;
    add_busy_worker(&mut engine, ROGUE)?;
    let own_worker: WorkerId = ROGUE.parse()?;
    let own_run: RunId = ROGUE.parse()?;
    let mut requests = RequestHandler::default();
    let mut outcome = Outcome::default();
    let mut now = Timestamp::default();
    for line in bytes.split(|byte| *byte == b'\n').take(MAX_LINES) {
        let mut fields = line.splitn(3, |byte| *byte == b' ');
        let kind = String::from_utf8_lossy(fields.next().unwrap_or_default());
        let part = String::from_utf8_lossy(fields.next().unwrap_or_default());
        let body = fields.next().unwrap_or_default();
        if kind == "handler" {
            let _ = limpet_agent::parse_handler_line(&String::from_utf8_lossy(body));
            continue;
        }
        for effect in requests.handle(&mut engine, request(&kind, &part, body), now) {
            outcome.record(effect, &own_run)?;
        }
        now = now + Duration::from_secs(1);
        let decisions = engine.decide(now);
        ensure!(decisions.entries.iter().all(|(run, _)| *run == own_run), "a worker changed another's run");
        ensure!(decisions.orders.iter().all(|(worker, _)| *worker == own_worker), "a worker made another act");
        outcome.history_entries += decisions.entries.len();
        // Reporting must not panic on what the worker has said either.
        engine.take_changes();
        engine.stats(now);
        engine.why(&own_run);
    }
    Ok(outcome)
}

impl Outcome {
    /// Counts an effect. Fails if it writes something for a run other than `own_run`.
    fn record(&mut self, effect: Effect, own_run: &RunId) -> anyhow::Result<()> {
        match effect {
            Effect::ReplyAfterCommit { .. } | Effect::Acknowledge(_) => {}
            Effect::Reject { .. } => self.rejections += 1,
            Effect::AcknowledgePart { .. } => self.acknowledged_parts += 1,
            Effect::StoreTelemetry { telemetry, .. } => {
                ensure!(telemetry.token.run == *own_run, "a worker wrote to another's log");
                self.writes += 1;
            }
            Effect::SaveCheckpoint { run, key, .. } => {
                ensure!(run == *own_run && key.starts_with(ROGUE), "a worker saved another's checkpoint");
                self.writes += 1;
            }
            Effect::GrantStore { namespace, .. } => {
                ensure!(namespace == ROGUE, "a worker got another namespace's files");
                self.grants += 1;
            }
            Effect::StoreEvent { namespace, .. } => {
                ensure!(namespace == ROGUE, "a worker sent an event to another namespace");
                self.writes += 1;
            }
        }
        Ok(())
    }
}

/// Builds a request on one of the subjects on which NATS lets the rogue worker publish.
fn request(kind: &str, part: &str, body: &[u8]) -> Message {
    let mut headers = HeaderMap::new();
    if part != "-"
        && let Ok(part) = part.parse::<HeaderValue>()
    {
        headers.insert(parts::HEADER, part);
    }
    Message {
        subject: format!("worker.{ROGUE}.{kind}").into(),
        reply: Some("inbox".into()),
        payload: body.to_vec().into(),
        headers: Some(headers),
        status: None,
        description: None,
        length: body.len(),
    }
}

/// Adds a worker that is running the first step of a run.
fn add_busy_worker(engine: &mut Engine, name: &str) -> anyhow::Result<()> {
    let now = Timestamp::default();
    let pool = read("spec", &json!({"template": {}}))?;
    let facts = WorkerFacts {
        node: Some("node".into()),
        pod: Some(name.into()),
        ..WorkerFacts::from_pool(WorkerKey::new(name, name), name.parse()?, name, &pool)
    };
    engine.handle(Input::Worker(Box::new(facts)), now);
    let heartbeat = json!({
        "pod": name, "incarnation": {"session": 1, "restarts": 0}, "beat": 1, "disk": "", "health": "ready",
        "tasks": [], "running": [], "finished": [], "tenancies": [], "progress": [],
        "warm": {"version": 0, "cached": [], "recent": []}, "transfers": {},
    });
    engine.heartbeat(&name.parse()?, serde_json::from_value(heartbeat)?, now);

    let steps = json!([
        {"name": "a", "script": "-", "replay": true, "artifacts": {"out": "a"}, "retry": {"limit": 3, "backoff": "0s"}},
        {"name": "b", "script": "-", "dependsOn": ["a"], "forEach": "${steps.a.output}", "input": "${item + 1}"},
    ]);
    let spec = read(
        "spec",
        &json!({"sticky": "soft", "stickyKey": "a", "persistWorkspace": true, "pool": name, "steps": steps}),
    )?;
    let header = RunHeader { id: name.parse()?, namespace: name.into(), name: name.into(), created_at: now };
    engine.handle(Input::Submit(Submission::compile(header, spec, &Templates::new())?), now);
    let decisions = engine.decide(now);
    ensure!(decisions.orders.len() == 1, "the run did not start");
    Ok(())
}
