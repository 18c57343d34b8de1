//! Measures how long a single step waits behind a fan-out of 10,000 items of another fairness key, on one worker.
//!
//! The wait is from the submission of a one-step run until its task starts, as timed inside the handler. The runs come
//! one at a time, at random moments. An item takes 10 ms, and in the second figure so does a batch of 64.

use std::time::Duration;

use limpet_engine::Input;
use serde_json::json;
use tokio::time::sleep;

use crate::{
    Scale,
    figure::{Figure, Target, quantile},
    hand_off::take_times,
    rig::{Rig, delay_probe, pool, submission},
    server::Server,
};

/// It must match `handler.py`.
const ITEM_MS: u64 = 10;
/// How many steps are timed behind one fan-out. A batched one must still be running after the last.
const STEPS_PER_FAN_OUT: usize = 25;

pub async fn measure(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let items = 10_000;
    let server = Server::start(true).await?;
    let mut rig = Rig::start(&server, 1, &pool(json!({}))?).await?;
    let log = server.directory.path().join("waits");
    let mut rng = fastrand::Rng::with_seed(0);
    let mut figures = Vec::new();
    for (task, kind) in [("item", "items"), ("items", "batched items")] {
        let step = json!({"name": "each", "task": task, "forEach": "${params.items}"});
        let fan_out = json!({"fairnessKey": "large", "params": {"items": Vec::from_iter(0..items)}, "steps": [step]});
        let measure = format!("A step's wait behind {items} {kind}, 99th percentile");
        let mut figure = Figure::new(measure, "one item's time", "ms", Target::AtMost(2.0));
        for _ in scale.rounds() {
            for _ in 0..scale.pick(8, 1) {
                let (id, input) = submission(&fan_out)?;
                rig.handle.send(input);
                while rig.changes().await?.runs.iter().all(|(run, _)| *run != id) {}
                for _ in 0..scale.pick(STEPS_PER_FAN_OUT, 1) {
                    sleep(Duration::from_micros(rng.u64(..2 * ITEM_MS * 1000))).await;
                    let mut single = delay_probe(&log)?;
                    single["fairnessKey"] = "small".into();
                    rig.run([&single], 1).await?;
                }
                rig.handle.send(Input::Forget(id));
            }
            figure.rounds.push((quantile(&take_times(&log)?, 0.99), ITEM_MS as f64));
        }
        figures.push(figure);
    }
    rig.stop().await;
    Ok(figures)
}
