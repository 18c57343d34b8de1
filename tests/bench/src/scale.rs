//! Measures how fan-out, recovery and memory scale with size.
//!
//! - Fan-out: the time from submitting a run until it succeeds, for one `forEach` of 10,000 empty tasks on a worker
//!   with 32 slots and with synced history. The baseline is 1,000 items.
//! - Recovery: the time to connect, open a runtime and recover 10,000 sleeping runs from a store that also has 100,000
//!   finished runs. The baseline is a store with no finished runs.
//! - Memory: the resident memory of the agent, and of this process (which contains the runtime), after 1,000,000 steps
//!   with history not synced. The baselines are a fixed limit for the agent, and this process's memory after the first
//!   100,000 steps.

use std::{iter::repeat_n, path::Path, sync::Arc, time::Instant};

use anyhow::{Context, ensure};
use limpet_engine::Settings;
use limpet_protocol::RunId;
use limpet_runtime::Runtime;
use serde_json::json;

use crate::{
    Scale,
    figure::{Figure, Target},
    rig::{Rig, Server, chain, pool, processes_with_env, resident_mib, submission, with_finished_runs},
    throughput::{self, CONCURRENCY, STEPS},
};

/// Returns the fan-out figure.
pub async fn fan_out(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let server = Server::start(true).await?;
    let items = scale.pick(1000, 10);
    let mut rig = throughput::rig(&server).await?;
    let spec = |count| {
        json!({
            "params": {"items": Vec::from_iter(0..count)},
            "steps": [{"name": "each", "task": "nothing", "forEach": "${params.items}"}],
        })
    };
    let mut figure =
        Figure::new(format!("A fan-out of {} items", items * 10), format!("{items} items"), "s", Target::AtMost(12.0));
    for _ in scale.rounds() {
        let large = rig.run([&spec(items * 10)], 1).await?;
        let small = rig.run([&spec(items)], 1).await?;
        figure.rounds.push((large, small));
    }
    rig.stop().await;
    Ok(vec![figure])
}

/// Returns the recovery figure.
pub async fn recovery(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let live = scale.pick(10_000, 20);
    let finished = scale.pick(100_000, 100);
    let add_sleeping_runs = async |server: Server| {
        let mut rig = Rig::start(&server, 0, &pool(json!({}))?).await?;
        let spec = chain(3, |_| json!({"sleep": "20m"}));
        let mut runs = Vec::new();
        for _ in 0..live {
            let (id, input) = submission(&spec)?;
            rig.handle.send(input);
            runs.push(id);
        }
        let mut started = 0;
        while started < live {
            started += rig.changes().await?.runs.len();
        }
        anyhow::Ok((server, runs))
    };
    let recover = async |(server, runs): &(Server, Vec<RunId>)| {
        let start = Instant::now();
        let mut runtime = Runtime::open(server.storage().await?, Settings::default(), Arc::default()).await?;
        let recovered = runtime.recover(runs).await?.values().filter(|result| result.is_ok()).count();
        ensure!(recovered == live, "runs are missing");
        Ok(start.elapsed().as_secs_f64())
    };
    let full = add_sleeping_runs(with_finished_runs(finished).await?).await?;
    let empty = add_sleeping_runs(Server::start(true).await?).await?;
    let mut figure = Figure::new(
        format!("Recovery of {live} sleeping runs, {finished} finished"),
        "none finished",
        "s",
        Target::AtMost(1.5),
    );
    for _ in scale.rounds() {
        figure.rounds.push((recover(&full).await?, recover(&empty).await?));
    }
    Ok(vec![figure])
}

/// Returns the memory figures of the agent and of the runtime.
pub async fn memory(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let server = Server::start(false).await?;
    let tenth = scale.pick(100_000, 100);
    let spec = throughput::spec();
    let mut rig = throughput::rig(&server).await?;
    let own_memory = || resident_mib(Path::new("/proc/self")).context("cannot read this process's memory");
    rig.run(repeat_n(&spec, tenth / STEPS), CONCURRENCY).await?;
    let early = own_memory()?;
    rig.run(repeat_n(&spec, 9 * tenth / STEPS), CONCURRENCY).await?;
    let agent = processes_with_env(&server.directory.path().display().to_string())
        .into_iter()
        .find(|(command_line, _)| command_line.contains("limpet-agent serve"));
    let steps = tenth * 10;
    let figures = vec![
        Figure::new(format!("Agent's memory after {steps} steps"), "budget", "MiB", Target::AtMost(1.0))
            .with_round(agent.context("no agent")?.1, 10.0),
        Figure::new(
            format!("Runtime's memory after {steps} steps"),
            format!("after {tenth}"),
            "MiB",
            Target::AtMost(1.1),
        )
        .with_round(own_memory()?, early),
    ];
    rig.stop().await;
    Ok(figures)
}
