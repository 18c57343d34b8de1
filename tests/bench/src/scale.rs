//! Measures how fan-out, recovery and memory scale with size.
//!
//! - Fan-out: the time from submitting a run until it succeeds, for one `forEach` of 100,000 empty tasks on a worker
//!   with 32 slots and with synced history. The baseline is 10,000 items.
//! - Recovery: the time to connect, open a runtime and recover 10,000 sleeping runs from a store that also has 100,000
//!   finished runs. The baseline is a store with no finished runs.
//! - Takeover: the time from connecting a new runtime until a step starts in a handler, with 10,000 live runs that each
//!   have one of four workers and an output. The baseline is 100 such runs.
//! - Memory: the resident memory of the agent, and of this process (which contains the runtime), after 1,000,000 steps
//!   with history not synced. The baselines are a fixed limit for the agent, and this process's memory after the first
//!   100,000 steps.

use std::{
    collections::BTreeSet,
    iter::repeat_n,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use limpet_crds::Reason;
use limpet_engine::Settings;
use limpet_protocol::RunId;
use limpet_runtime::Runtime;
use serde_json::json;
use tokio::time::sleep;

use crate::{
    Scale,
    figure::{Figure, Target},
    hand_off::take_times,
    memory::{processes_with_env, resident_mib},
    rig::{Rig, chain, delay_probe, live_run, pool, submission, with_finished_runs},
    server::Server,
    throughput::{self, CONCURRENCY, STEPS},
};

/// Returns the fan-out figure.
pub async fn fan_out(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let server = Server::start(true).await?;
    let items = scale.pick(10_000, 10);
    let mut rig = throughput::rig(&server).await?;
    let spec = |count| {
        json!({
            "params": {"items": Vec::from_iter(0..count)},
            "steps": [{"name": "each", "task": "nothing", "forEach": "${params.items}"}],
        })
    };
    let mut figure =
        Figure::new(format!("A fan-out of {} items", items * 10), format!("{items} items"), "s", Target::AtMost(11.0));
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

/// Returns the takeover figure.
pub async fn takeover(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let many = scale.pick(10_000, 20);
    let few = scale.pick(100, 2);
    let measure = format!("From a new leader's start to its first step, {many} live runs");
    let mut figure = Figure::new(measure, format!("{few} live runs"), "ms", Target::AtMost(3.0));
    figure.rounds.extend(takeover_times(many, scale).await?.into_iter().zip(takeover_times(few, scale).await?));
    Ok(vec![figure])
}

/// Returns the milliseconds of a takeover in each round.
async fn takeover_times(live: usize, scale: Scale) -> anyhow::Result<Vec<f64>> {
    let server = Server::start(true).await?;
    let mut rig = Rig::start(&server, 4, &pool(json!({"maxRuns": live.div_ceil(4), "slots": 8}))?).await?;
    let spec = live_run();
    let mut runs = Vec::new();
    for _ in 0..live {
        let (id, input) = submission(&spec)?;
        rig.handle.send(input);
        runs.push(id);
    }
    let mut sleeping = BTreeSet::new();
    while sleeping.len() < live {
        let changed = rig.changes().await?.runs.into_iter();
        sleeping.extend(
            changed.filter(|(_, status)| status.reason == Some(Reason::Sleeping.to_string())).map(|(id, _)| id),
        );
    }
    let log = server.directory.path().join("delays");
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in scale.rounds() {
        // The leader's end falls anywhere between two heartbeats.
        sleep(Duration::from_millis(rng.u64(..scale.pick(2000, 1) as u64))).await;
        let probe = delay_probe(&log)?;
        rig = rig.replace_runtime(&server, &runs).await?;
        rig.run([&probe], 1).await?;
    }
    rig.stop().await;
    take_times(&log)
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
