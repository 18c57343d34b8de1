//! Measures throughput: steps completed per second over 1,000 hard-sticky runs of ten empty tasks, 32 runs at a time,
//! on one worker with 32 slots and with history synced to disk. A warm-up of 100 runs is not timed.
//!
//! - The first figure compares an empty store with Restate, which runs half as many runs with the same steps and
//!   concurrency (see `restate/measure.cjs`).
//! - The second compares a store that already has 100,000 finished runs with an empty one.

use std::{iter::repeat_n, process::Stdio};

use anyhow::ensure;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{
    Scale,
    figure::{Figure, Target},
    rig::{Rig, SOURCE, chain, pool, with_finished_runs},
    server::Server,
};

/// The number of concurrent runs, which is also the worker's number of slots.
pub const CONCURRENCY: usize = 32;
/// The number of steps in each run.
pub const STEPS: usize = 10;

/// Starts a rig with one worker that has a slot for each concurrent run.
pub async fn rig(server: &Server) -> anyhow::Result<Rig> {
    Rig::start(server, 1, &pool(json!({"slots": CONCURRENCY}))?).await
}

/// Returns the spec of a chain of [`STEPS`] tasks that do nothing.
pub fn spec() -> Value {
    chain(STEPS, |_| json!({"task": "nothing"}))
}

/// Returns the throughput figures. The comparison with Restate is left out if Restate is not installed.
pub async fn measure(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let runs = scale.pick(1000, 32);
    let stored = scale.pick(100_000, 100);
    let spec = spec();
    let steps_per_second = async |server: &Server| {
        let mut rig = rig(server).await?;
        rig.run(repeat_n(&spec, runs / 10), CONCURRENCY).await?;
        let seconds = rig.run(repeat_n(&spec, runs), CONCURRENCY).await?;
        rig.stop().await;
        anyhow::Ok((runs * STEPS) as f64 / seconds)
    };
    let full = with_finished_runs(stored).await?;
    let mut versus_restate = Figure::new(
        "Step throughput, 32 runs at once, submitted in-process, synced",
        "Restate, over HTTP",
        "steps/s",
        Target::AtLeast(3.0),
    );
    let mut with_history = Figure::new(
        format!("Step throughput with {stored} finished runs stored"),
        "none stored",
        "steps/s",
        Target::AtLeast(0.9),
    );
    for _ in scale.rounds() {
        let fresh = steps_per_second(&Server::start(true).await?).await?;
        with_history.rounds.push((steps_per_second(&full).await?, fresh));
        if let Some(restate_rate) = measure_restate(runs / 2).await? {
            versus_restate.rounds.push((fresh, restate_rate));
        }
    }
    Ok([versus_restate, with_history].into_iter().filter(|figure| !figure.rounds.is_empty()).collect())
}

/// Returns Restate's steps per second, or `None` if `run.sh` could not install it. Restate runs in a network namespace
/// with no outside route, because it checks for updates.
async fn measure_restate(runs: usize) -> anyhow::Result<Option<f64>> {
    let Ok(installed) = std::env::var("LIMPET_RESTATE") else { return Ok(None) };
    let mut command = Command::new("unshare");
    command.args([
        "--map-root-user",
        "--net",
        "--pid",
        "--fork",
        "--kill-child",
        "sh",
        "-c",
        r#"ip link set lo up && exec node "$@""#,
        "-",
    ]);
    command.args([
        format!("{SOURCE}/restate/measure.cjs"),
        runs.to_string(),
        CONCURRENCY.to_string(),
        STEPS.to_string(),
    ]);
    let output =
        command.env("NODE_PATH", format!("{installed}/node_modules")).stderr(Stdio::inherit()).output().await?;
    ensure!(output.status.success(), "Restate's benchmark failed");
    Ok(Some(String::from_utf8(output.stdout)?.trim().parse()?))
}
