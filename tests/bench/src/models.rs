//! Measures the time and the model loads that stickiness saves.
//!
//! - Model mix: the time to finish 400 three-step runs, all submitted at once, over eight models on four workers that
//!   each cache two. A step sleeps for 50 ms, and a load for 20 times as long. One baseline is the lower bound: every
//!   step and one load of each model, spread evenly over the workers. The other is the same runs with `sticky: none`
//!   and no key, for which the loads are also compared.
//! - OCR: the time of the OCR example's run, with a real model. The cold start includes starting the runtime and the
//!   worker, and the warm figure is a second run on that worker. The baseline runs the same tasks in sequence, each in
//!   a new Python process.

use std::{fs, time::Instant};

use anyhow::ensure;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{
    Scale,
    figure::{Figure, Target},
    rig::{Rig, SOURCE, Server, chain, pool},
};

const MODELS: usize = 8;
const WORKERS: usize = 4;
const STEPS: usize = 3;
/// How many steps' time a model takes to load. It must match `handler.py`.
const STEPS_PER_LOAD: usize = 20;

/// A Python program that calls one task of the OCR example, and prints its output as JSON.
const CALL_TASK_SCRIPT: &str = "import json, sys, limpet, ocr; \
    print(json.dumps(getattr(ocr, sys.argv[1])(limpet.Context(), **json.loads(sys.argv[2]))))";

/// Picks a model from a Zipf distribution: the model of rank k is chosen in proportion to 1/k.
fn pick_model(rng: &mut fastrand::Rng) -> usize {
    let weights = (1..=MODELS).map(|rank| 1.0 / rank as f64);
    let mut remaining = rng.f64() * weights.clone().sum::<f64>();
    for (model, weight) in weights.enumerate() {
        remaining -= weight;
        if remaining <= 0.0 {
            return model;
        }
    }
    MODELS
}

/// Returns the figures of the model mix.
pub async fn mix(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let runs = scale.pick(400, 8);
    let seconds = scale.pick(50, 2) as f64 / 1000.0;
    let measure = format!("{runs} runs over {MODELS} models on {WORKERS} workers");
    let mut bound = Figure::new(&measure, "the lower bound", "s", Target::AtMost(1.15));
    let mut gain = Figure::new(format!("{measure}, one seed"), "sticky: none, no key", "s", Target::Report);
    let mut loads =
        Figure::new(format!("Model loads in {runs} runs, one seed"), "sticky: none, no key", "loads", Target::Report);
    for seed in scale.rounds() {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let models: Vec<_> = (0..runs).map(|_| format!("model-{}", pick_model(&mut rng))).collect();
        let run_all = async |is_sticky: bool| {
            let server = Server::start(true).await?;
            let mut rig = Rig::start(&server, WORKERS, &pool(json!({"cache": {"keys": 2}}))?).await?;
            let log = server.directory.path().join("loads");
            let spec = |model: &String| {
                let mut spec = chain(
                    STEPS,
                    |_| json!({"task": "infer", "input": {"model": model, "seconds": seconds, "log": log}}),
                );
                if is_sticky {
                    spec["sticky"] = "soft".into();
                    spec["stickyKey"] = json!(model);
                } else {
                    spec["sticky"] = "none".into();
                    spec["stickyKey"] = Value::Null;
                }
                spec
            };
            let elapsed = rig.run(&models.iter().map(spec).collect::<Vec<_>>(), runs).await?;
            rig.stop().await;
            anyhow::Ok((elapsed, fs::read_to_string(log)?.lines().count() as f64))
        };
        let (elapsed, loaded) = run_all(true).await?;
        let lower_bound = (runs * STEPS + MODELS * STEPS_PER_LOAD) as f64 * seconds / WORKERS as f64;
        bound.rounds.push((elapsed, lower_bound));
        // Without stickiness the runs take several times as long, and one round is enough to show that.
        if seed == 0 {
            let (non_sticky_elapsed, non_sticky_loaded) = run_all(false).await?;
            gain.rounds.push((elapsed, non_sticky_elapsed));
            loads.rounds.push((loaded, non_sticky_loaded));
        }
    }
    Ok(vec![bound, gain, loads])
}

/// Returns the figures of the OCR example, on a new worker and on a warm one.
pub async fn ocr(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let example = format!("{SOURCE}/../../examples/ocr");
    let python = format!("{SOURCE}/../../.tools/examples/bin/python3");
    let mut spec = serde_saphyr::from_str::<Value>(&fs::read_to_string(format!("{example}/run.yaml"))?)?["spec"].take();
    spec["pool"] = Value::Null;
    let baseline = "a new process for each task";
    let mut cold = Figure::new("The OCR example, cold", baseline, "s", Target::Report);
    let mut warm = Figure::new("The OCR example, warm", baseline, "s", Target::Report);
    for _ in 0..scale.pick(3, 1) {
        let server = Server::start(true).await?;
        let start = Instant::now();
        let call = async |task: &str, input: Value| {
            let mut process = Command::new(&python);
            process.args(["-c", CALL_TASK_SCRIPT, task, &input.to_string()]).current_dir(server.directory.path());
            process.env("ORT_DISABLE_TELEMETRY", "1");
            let output =
                process.env("PYTHONPATH", format!("{example}:{SOURCE}/../../worker-agent/python")).output().await?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            Ok(serde_json::from_str::<Value>(String::from_utf8(output.stdout)?.lines().last().unwrap_or_default())?)
        };
        for file in call("scan", json!({"pages": spec["params"]["pages"]})).await?.as_array().into_iter().flatten() {
            call("read", json!({"file": file})).await?;
        }
        let processes = start.elapsed().as_secs_f64();

        let start = Instant::now();
        let mut rig =
            Rig::start(&server, 1, &pool(json!({"handler": {"command": [python, format!("{example}/ocr.py")]}}))?)
                .await?;
        rig.run([&spec], 1).await?;
        cold.rounds.push((start.elapsed().as_secs_f64(), processes));
        warm.rounds.push((rig.run([&spec], 1).await?, processes));
        rig.stop().await;
    }
    Ok(vec![cold, warm])
}
