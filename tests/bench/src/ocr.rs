//! Measures the time of the OCR example's run, with a real model.
//!
//! The cold start includes starting the runtime and the worker, and the warm figure is a second run on that worker. The
//! baseline runs the same tasks in sequence, each in a new Python process.

use std::{fs, time::Instant};

use anyhow::ensure;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{
    Scale,
    figure::{Figure, Target},
    rig::{Rig, SOURCE, pool},
    server::Server,
};

/// A Python program that calls one task of the OCR example, and prints its output as JSON.
const CALL_TASK_SCRIPT: &str = "import json, sys, limpet, ocr; \
    print(json.dumps(getattr(ocr, sys.argv[1])(limpet.Context(), **json.loads(sys.argv[2]))))";

/// Returns the figures of the OCR example, on a new worker and on a warm one.
pub async fn measure(scale: Scale) -> anyhow::Result<Vec<Figure>> {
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
