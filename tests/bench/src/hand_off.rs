//! Measures hand-off latency along a hard-sticky chain of 100 steps on one worker, with history synced to disk and
//! without.
//!
//! - The median and the 99th percentile are of the time from one task's end to the next one's start, as timed inside
//!   the handler. Each round has ten chains. The baseline is [`floor`], on the same server.
//! - The figure for commands is the median time between the timestamps that consecutive `command` steps write, so it
//!   includes one process's start and exit. Its baseline is the median of [`floor`] plus the median of the same
//!   interval when this program starts the processes directly.

use std::{fs, path::Path, process::Command};

use serde_json::json;

use crate::{
    Scale,
    figure::{Figure, Target, median, quantile},
    floor,
    rig::{Rig, chain, pool},
    server::Server,
};

const BASELINE: &str = "bare NATS";

/// Reads a file of times in seconds, one on each line, and deletes it. Returns the times in milliseconds.
pub fn take_times(file: &Path) -> anyhow::Result<Vec<f64>> {
    let times = fs::read_to_string(file)?.lines().map(|line| Ok(line.parse::<f64>()? * 1000.0)).collect();
    fs::remove_file(file)?;
    times
}

/// Returns the differences between consecutive times.
fn gaps(times: &[f64]) -> Vec<f64> {
    times.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

/// Returns the three hand-off figures for a synced server, and then for one that is not synced.
pub async fn measure(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let length = scale.pick(100, 5);
    let runs = scale.pick(10, 1);
    let mut figures = Vec::new();
    for (is_synced, setting, median_target) in [(true, "synced", 1.5), (false, "not synced", 2.0)] {
        let server = Server::start(is_synced).await?;
        let mut rig = Rig::start(&server, 1, &pool(json!({}))?).await?;
        let file = server.directory.path().join("times");
        let own_program = std::env::current_exe()?;
        let tasks = chain(length, |index| {
            let input = if index + 1 == length { json!({"save_to": file}) } else { json!({}) };
            json!({"task": "stamp", "input": input})
        });
        let commands = chain(length, |_| json!({"command": [own_program, "stamp", file]}));

        let mut median_latency =
            Figure::new(format!("Hand-off, median, {setting}"), BASELINE, "ms", Target::AtMost(median_target));
        let mut tail_latency =
            Figure::new(format!("Hand-off, 99th percentile, {setting}"), BASELINE, "ms", Target::AtMost(3.0));
        let mut command = Figure::new(
            format!("Hand-off of commands, {setting}"),
            "bare NATS and a process",
            "ms",
            Target::AtMost(2.0),
        );
        for _ in scale.rounds() {
            let mut latencies = Vec::new();
            let mut bare = Vec::new();
            for _ in 0..runs {
                bare.extend(floor::hand_offs(&server, length).await?.into_iter().skip(1));
                rig.run([&tasks], 1).await?;
                latencies.extend(take_times(&file)?);
            }
            median_latency.rounds.push((median(&latencies), median(&bare)));
            tail_latency.rounds.push((quantile(&latencies, 0.99), quantile(&bare, 0.99)));

            for _ in 0..length {
                Command::new(&own_program).arg("stamp").arg(&file).status()?;
            }
            let process_time = median(&gaps(&take_times(&file)?));
            rig.run([&commands], 1).await?;
            command.rounds.push((median(&gaps(&take_times(&file)?)), median(&bare) + process_time));
        }
        rig.stop().await;
        figures.extend([median_latency, tail_latency, command]);
    }
    Ok(figures)
}
