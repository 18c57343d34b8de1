//! Measures the scheduling cost of the engine alone, with no NATS and no agents, as the fleet and the queue grow.
//!
//! The figure is the mean time of one cycle, over 3,000 cycles: record a step's success, accept a new one-step run,
//! place the next step, and forget the finished run. It compares 1,000 busy workers and 10,000 waiting runs with a
//! tenth of both. The runs are compiled before the timing starts.

use std::{collections::VecDeque, time::Instant};

use anyhow::Context;
use limpet_engine::{Engine, Input, Settings};
use limpet_protocol::{Health, Heartbeat, Order, Outcome, Report, WarmKeys};
use limpet_runtime::now;
use serde_json::json;

use crate::{
    Scale,
    figure::{Figure, Target},
    rig::{facts, pool, submission},
};

/// Returns the placement figure.
pub fn measure(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let workers = scale.pick(100, 2);
    let steps = scale.pick(3000, 10);
    let measure = format!("Placing a step: {} workers, {} waiting runs", workers * 10, workers * 100);
    let mut figure = Figure::new(measure, "a tenth of the workers and runs", "µs", Target::AtMost(2.0));
    for _ in scale.rounds() {
        figure.rounds.push((microseconds_per_step(workers * 10, steps)?, microseconds_per_step(workers, steps)?));
    }
    Ok(vec![figure])
}

/// Returns the mean time of one cycle with this many workers. Each run has one of 50 sticky keys, and each worker is
/// warm for one of them. A new run arrives for each run that finishes.
fn microseconds_per_step(workers: usize, steps: usize) -> anyhow::Result<f64> {
    let mut engine = Engine::new(Settings::default());
    let pool = pool(json!({}))?;
    let mut rng = fastrand::Rng::with_seed(0);
    let mut new_run = || {
        submission(&json!({"stickyKey": format!("key-{}", rng.usize(..50)), "steps": [{"name": "a", "script": "-"}]}))
    };
    for number in 0..workers {
        let facts = facts(&format!("w-{number}"), &pool)?;
        let warm = WarmKeys { version: 1, cached: vec![format!("key-{}", number % 50)], recent: Vec::new() };
        let id = facts.id.clone();
        let heartbeat = Heartbeat {
            batches: Default::default(),
            pod: id.to_string(),
            incarnation: Default::default(),
            beat: 1,
            disk: Default::default(),
            health: Health::Ready,
            tasks: Default::default(),
            running: Default::default(),
            finished: Default::default(),
            bindings: Default::default(),
            warm,
            progress: Default::default(),
            probe: Default::default(),
            visible_gpus: None,
            is_restart_due: false,
            failed_starts: None,
            transfers: Some(Default::default()),
        };
        engine.handle(Input::Worker(Box::new(facts)), now());
        engine.heartbeat(&id, heartbeat, now());
    }
    // For each worker, one run is placed and ten wait.
    for _ in 0..workers * 11 {
        let (_, input) = new_run()?;
        engine.handle(input, now());
    }
    let mut orders = VecDeque::from(engine.decide(now()).orders);
    engine.take_changes();
    let arrivals = (0..steps).map(|_| new_run()).collect::<anyhow::Result<Vec<_>>>()?;

    let start = Instant::now();
    for (count, (_, arrival)) in arrivals.into_iter().enumerate() {
        let (worker, Order::Run(task)) = orders.pop_front().context("nothing was placed")? else {
            anyhow::bail!("expected an order to run a task")
        };
        let outcome = Outcome::Succeeded { output: json!(null), memory: None, workspace: false };
        engine.report(&worker, Report::from_outcome(task.token.clone(), outcome), now());
        engine.handle(arrival, now());
        orders.extend(engine.decide(now()).orders);
        engine.handle(Input::Forget(task.token.run), now());
        // Collect the changes about as often as the runtime would at full speed.
        if count % 100 == 99 {
            engine.take_changes();
        }
    }
    Ok(start.elapsed().as_secs_f64() * 1e6 / steps as f64)
}
