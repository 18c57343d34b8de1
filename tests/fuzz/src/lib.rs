//! Everything that reads what a worker or a handler sends, behind one function.
//!
//! `cargo fuzz run --fuzz-dir tests/fuzz --sanitizer none --features libfuzzer untrusted CORPUS tests/fuzz/seeds`

#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::ensure;
use limpet_crds::{Timestamp, read};
use limpet_engine::{Engine, Input, RunHeader, Settings, Submission, Templates, WorkerFacts, WorkerKey};
use limpet_operator::projection::bare_facts;
use limpet_protocol::{Health, Heartbeat, RunId, WorkerId, parts::Assembly};
use serde_json::json;

/// Takes each line as a message of the worker `rogue`, and returns how many entries of history that made.
///
/// Fails if any of it reaches the run of the worker `honest`.
pub fn feed(bytes: &[u8]) -> anyhow::Result<usize> {
    let (mut engine, mut now, mut entries) = (Engine::new(Settings::default()), Timestamp::default(), 0);
    ["honest", "rogue"].into_iter().try_for_each(|name| add_busy_worker(&mut engine, name))?;
    let (rogue, honest, mut assembly): (WorkerId, RunId, _) =
        ("rogue".parse()?, "honest".parse()?, Assembly::default());
    for line in bytes.split(|byte| *byte == b'\n').take(100) {
        let text = String::from_utf8_lossy(line);
        let _ = (limpet_agent::parse_handler_line(&text), assembly.add(&text, line));
        if let Ok(heartbeat) = serde_json::from_slice(line) {
            engine.heartbeat(&rogue, heartbeat, now);
        } else if let Ok(report) = serde_json::from_slice(line) {
            engine.report(&rogue, report, now);
        }
        now = now + Duration::from_secs(1);
        let decisions = engine.decide(now);
        ensure!(decisions.entries.iter().all(|(run, _)| *run != honest), "a worker changed another's run");
        ensure!(decisions.orders.iter().all(|(worker, _)| *worker == rogue), "a worker made another act");
        entries += decisions.entries.len();
        let _ = (engine.take_changes(), engine.census(now), engine.why(&"rogue".parse()?));
    }
    Ok(entries)
}

/// The worker, its pool and its run all have this name.
fn add_busy_worker(engine: &mut Engine, name: &str) -> anyhow::Result<()> {
    let (now, pod) = (Timestamp::default(), name.to_string());
    let bare = bare_facts(WorkerKey::new("n", name), name.parse()?, name, &read("spec", &json!({"template": {}}))?);
    engine.handle(
        Input::Worker(Box::new(WorkerFacts { node: Some("node".into()), pod: Some(pod.clone()), ..bare })),
        now,
    );
    let (disk, tasks, running, finished, bindings, warm, progress, probe) = Default::default();
    let (incarnation, health) = (limpet_protocol::Incarnation { session: 1, restarts: 0 }, Health::Ready);
    let heartbeat = Heartbeat {
        pod,
        incarnation,
        beat: 1,
        disk,
        health,
        tasks,
        running,
        finished,
        bindings,
        warm,
        progress,
        probe,
        visible_gpus: None,
        is_restart_due: false,
        failed_starts: None,
    };
    engine.heartbeat(&name.parse()?, heartbeat, now);

    let steps = json!([
        {"name": "a", "script": "-", "replay": true, "retry": {"limit": 3, "backoff": "0s"}},
        {"name": "b", "script": "-", "dependsOn": ["a"], "forEach": "${steps.a.output}", "input": "${item + 1}"},
    ]);
    let spec = read("spec", &json!({"sticky": "soft", "stickyKey": "a", "pool": name, "steps": steps}))?;
    let header = RunHeader { id: name.parse()?, namespace: "n".into(), name: name.into(), created_at: now };
    engine.handle(Input::Submit(Submission::compile(header, spec, &Templates::new())?), now);
    ensure!(engine.decide(now).orders.len() == 1, "the run did not start");
    Ok(())
}
