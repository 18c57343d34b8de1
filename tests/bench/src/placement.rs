//! What the engine alone spends to record one step's end and place the next, as the fleet and the queue grow.

use std::{collections::VecDeque, time::Instant};

use anyhow::Context;
use limpet_engine::{Engine, Input, Settings};
use limpet_operator::now;
use limpet_protocol::{Health, Heartbeat, Order, Outcome, Report, WarmKeys};
use serde_json::json;

use crate::{
    Scale,
    figure::{Figure, Target},
    rig::{facts, pool, submission},
};

pub fn measure(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let (workers, steps) = (scale.pick(100, 2), scale.pick(3000, 10));
    let measure = format!("Placing a step: {} workers, {} waiting runs", workers * 10, workers * 100);
    let mut figure = Figure::new(measure, "a tenth of both", "µs", Target::AtMost(2.0));
    for _ in scale.rounds() {
        figure.rounds.push((cost(workers * 10, steps)?, cost(workers, steps)?));
    }
    Ok(vec![figure])
}

/// Each run wants one of 50 keys, and each worker is warm for one. A new run comes for each that ends.
fn cost(workers: usize, steps: usize) -> anyhow::Result<f64> {
    let (mut engine, pool, mut rng) = (Engine::new(Settings::default()), pool(json!({}))?, fastrand::Rng::with_seed(0));
    let mut new_run = || {
        submission(&json!({"stickyKey": format!("key-{}", rng.usize(..50)), "steps": [{"name": "a", "script": "-"}]}))
    };
    for number in 0..workers {
        let facts = facts(&format!("w-{number}"), &pool)?;
        let warm = WarmKeys { version: 1, cached: vec![format!("key-{}", number % 50)], recent: Vec::new() };
        let (incarnation, disk, tasks, running, finished, tenancies, progress, probe) = Default::default();
        let (id, pod, health) = (facts.id.clone(), facts.id.to_string(), Health::Ready);
        engine.handle(Input::Worker(Box::new(facts)), now());
        engine.heartbeat(
            &id,
            Heartbeat {
                pod,
                incarnation,
                beat: 1,
                disk,
                health,
                tasks,
                running,
                finished,
                tenancies,
                warm,
                progress,
                probe,
                visible_gpus: None,
                is_restart_due: false,
                failed_starts: None,
            },
            now(),
        );
    }
    (0..workers * 11).try_for_each(|_| new_run().map(|(_, input)| engine.handle(input, now())))?;
    let mut out = VecDeque::from(engine.decide(now()).orders);
    engine.take_changes();
    let arrivals = (0..steps).map(|_| new_run()).collect::<anyhow::Result<Vec<_>>>()?;

    let start = Instant::now();
    for (count, (_, arrival)) in arrivals.into_iter().enumerate() {
        let (worker, Order::Run(task)) = out.pop_front().context("nothing was placed")? else {
            anyhow::bail!("an order is no task")
        };
        let outcome = Outcome::Succeeded { output: json!(null), memory: None, workspace: false };
        engine.report(&worker, Report::bare(task.token.clone(), outcome), now());
        engine.handle(arrival, now());
        out.extend(engine.decide(now()).orders);
        engine.handle(Input::Forget(task.token.run), now());
        // About as often as the runtime would, at full speed.
        if count % 100 == 99 {
            engine.take_changes();
        }
    }
    Ok(start.elapsed().as_secs_f64() * 1e6 / steps as f64)
}
