//! What stickiness saves.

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
/// As in the handler.
const STEPS_PER_LOAD: usize = 20;

const CALL: &str = "import json, sys, limpet, ocr; \
    print(json.dumps(getattr(ocr, sys.argv[1])(limpet.Context(), **json.loads(sys.argv[2]))))";

/// The model of rank k is wanted in proportion to 1/k.
fn popular_model(rng: &mut fastrand::Rng) -> usize {
    let weights = (1..=MODELS).map(|rank| 1.0 / rank as f64);
    let mut left = rng.f64() * weights.clone().sum::<f64>();
    weights
        .take_while(|weight| {
            left -= weight;
            left > 0.0
        })
        .count()
}

pub async fn mix(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let (runs, seconds) = (scale.pick(400, 8), scale.pick(50, 2) as f64 / 1000.0);
    let measure = format!("{runs} runs over {MODELS} models on {WORKERS} workers");
    let mut bound = Figure::new(&measure, "the lower bound", "s", Target::AtMost(1.15));
    let mut gain = Figure::new("The same", "sticky: none, no key", "s", Target::Report);
    let mut loads = Figure::new("Model loads in those runs", "sticky: none, no key", "loads", Target::Report);
    for seed in scale.rounds() {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let models: Vec<_> = (0..runs).map(|_| format!("model-{}", popular_model(&mut rng))).collect();
        let finish = async |is_sticky: bool| {
            let server = Server::start(true).await?;
            let (mut rig, log) = (
                Rig::start(&server, WORKERS, &pool(json!({"cache": {"keys": 2}}))?).await?,
                server.folder.path().join("loads"),
            );
            let spec = |model: &String| {
                let mut spec = chain(
                    STEPS,
                    |_| json!({"task": "infer", "input": {"model": model, "seconds": seconds, "log": log}}),
                );
                (spec["sticky"], spec["stickyKey"]) =
                    if is_sticky { ("soft".into(), json!(model)) } else { ("none".into(), Value::Null) };
                spec
            };
            let took = rig.run(&models.iter().map(spec).collect::<Vec<_>>(), runs).await?;
            rig.stop().await;
            anyhow::Ok((took, fs::read_to_string(log)?.lines().count() as f64))
        };
        let (took, loaded) = finish(true).await?;
        bound.rounds.push((took, (runs * STEPS + MODELS * STEPS_PER_LOAD) as f64 * seconds / WORKERS as f64));
        // It takes several times as long, and one round says as much.
        if seed == 0 {
            let (plain_took, plain_loaded) = finish(false).await?;
            gain.rounds.push((took, plain_took));
            loads.rounds.push((loaded, plain_loaded));
        }
    }
    Ok(vec![bound, gain, loads])
}

/// The example's run on a new worker and on a warm one, beside its tasks each in a process of its own.
pub async fn ocr(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let (example, python) =
        (format!("{SOURCE}/../../examples/ocr"), format!("{SOURCE}/../../.tools/examples/bin/python3"));
    let mut spec = serde_saphyr::from_str::<Value>(&fs::read_to_string(format!("{example}/run.yaml"))?)?["spec"].take();
    spec["pool"] = Value::Null;
    let beside = "a new process for each task";
    let mut cold = Figure::new("The OCR example, cold", beside, "s", Target::Report);
    let mut warm = Figure::new("The OCR example, warm", beside, "s", Target::Report);
    for _ in 0..scale.pick(3, 1) {
        let (server, start) = (Server::start(true).await?, Instant::now());
        let call = async |task: &str, input: Value| {
            let mut process = Command::new(&python);
            process.args(["-c", CALL, task, &input.to_string()]).current_dir(server.folder.path());
            process.env("ORT_DISABLE_TELEMETRY", "1");
            let output =
                process.env("PYTHONPATH", format!("{example}:{SOURCE}/../../worker-agent/python")).output().await?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            Ok(serde_json::from_str::<Value>(String::from_utf8(output.stdout)?.lines().last().unwrap_or_default())?)
        };
        for file in call("scan", json!({"pages": spec["params"]["pages"]})).await?.as_array().into_iter().flatten() {
            call("read", json!({"file": file})).await?;
        }
        let (processes, start) = (start.elapsed().as_secs_f64(), Instant::now());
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
