//! Measures the time and the model loads that stickiness saves.
//!
//! 400 three-step runs use eight models on four workers that each cache two. A step sleeps for 50 ms, and a load for 20
//! times as long. The runs arrive at random times, a quarter faster than the workers can serve them, so that a queue
//! builds up. Each round has another seed.

use std::{fs, path::Path, time::Duration};

use serde_json::{Value, json};

use crate::{
    Scale,
    figure::{Figure, Target},
    peers,
    rig::{Rig, chain, pool},
    server::Server,
};

const MODELS: usize = 8;
const WORKERS: usize = 4;
const CACHED_MODELS: usize = 2;
const STEPS: usize = 3;
/// How many steps' time a model takes to load. It must match `handler.py`.
const STEPS_PER_LOAD: usize = 20;
/// How much faster the runs arrive than the workers can serve their steps.
const OVERLOAD: f64 = 1.25;

/// The runs of one round.
struct Workload {
    step_seconds: f64,
    /// The time of each run in seconds, and its model. The earliest is first.
    arrivals: Vec<(f64, String)>,
}

/// How one system has done.
#[derive(Clone, Copy)]
struct Outcome {
    seconds: f64,
    loads: f64,
}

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

impl Workload {
    fn new(seed: u64, runs: usize, step_seconds: f64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let period = (runs * STEPS) as f64 * step_seconds / WORKERS as f64 / OVERLOAD;
        let mut arrivals: Vec<_> =
            (0..runs).map(|_| (rng.f64() * period, format!("model-{}", pick_model(&mut rng)))).collect();
        arrivals.sort_by(|one, other| one.0.total_cmp(&other.0));
        Self { step_seconds, arrivals }
    }

    /// Returns the time of every step and of one load of each model, spread evenly over the workers.
    fn lower_bound(&self) -> f64 {
        (self.arrivals.len() * STEPS + MODELS * STEPS_PER_LOAD) as f64 * self.step_seconds / WORKERS as f64
    }

    async fn on_limpet(&self, sticky: &str, has_key: bool) -> anyhow::Result<Outcome> {
        let server = Server::start(true).await?;
        let mut rig = Rig::start(&server, WORKERS, &pool(json!({"cache": {"keys": CACHED_MODELS}}))?).await?;
        let log = server.directory.path().join("loads");
        let arrival = |(at, model): &(f64, String)| {
            let input = json!({"model": model, "seconds": self.step_seconds, "log": log});
            let mut spec = chain(STEPS, |_| json!({"task": "infer", "input": input}));
            spec["sticky"] = sticky.into();
            spec["stickyKey"] = if has_key { json!(model) } else { Value::Null };
            (Duration::from_secs_f64(*at), spec)
        };
        let seconds = rig.run_as_they_arrive(self.arrivals.iter().map(arrival).collect()).await?;
        rig.stop().await;
        Ok(Outcome { seconds, loads: count_lines(&log)? })
    }

    async fn on_ray_serve(&self) -> anyhow::Result<Outcome> {
        let log = tempfile::NamedTempFile::new()?;
        let workload = json!({
            "workers": WORKERS, "cachedModels": CACHED_MODELS, "steps": STEPS, "arrivals": self.arrivals,
            "stepSeconds": self.step_seconds, "loadSeconds": self.step_seconds * STEPS_PER_LOAD as f64, "log": log.path(),
        });
        let seconds = peers::measure("ray_multiplexing.py", &[&workload.to_string()]).await?;
        Ok(Outcome { seconds, loads: count_lines(log.path())? })
    }
}

fn count_lines(file: &Path) -> anyhow::Result<f64> {
    Ok(fs::read_to_string(file)?.lines().count() as f64)
}

/// Returns the figures of soft runs with their model as `stickyKey`, beside each alternative.
pub async fn mix(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let runs = scale.pick(400, 8);
    let title = format!("{runs} runs over {MODELS} models on {WORKERS} workers");
    let mut bound = Figure::new(&title, "the lower bound", "s", Target::AtMost(1.1));
    let figures_beside = |baseline, of_loads| {
        [
            Figure::new(&title, baseline, "s", Target::Report),
            Figure::new("Model loads in those runs", baseline, "loads", of_loads),
        ]
    };
    let mut ray = figures_beside("Ray Serve's multiplexing", Target::Below(1.0));
    let mut key_alone = figures_beside("a key alone", Target::Report);
    let mut no_key = figures_beside("no key", Target::Report);
    for seed in scale.rounds() {
        let workload = Workload::new(seed as u64, runs, scale.pick(50, 2) as f64 / 1000.0);
        let own = workload.on_limpet("soft", true).await?;
        let add_round = |[time, loads]: &mut [Figure; 2], other: Outcome| {
            time.rounds.push((own.seconds, other.seconds));
            loads.rounds.push((own.loads, other.loads));
        };
        bound.rounds.push((own.seconds, workload.lower_bound()));
        add_round(&mut key_alone, workload.on_limpet("none", true).await?);
        add_round(&mut no_key, workload.on_limpet("none", false).await?);
        if peers::are_installed() {
            add_round(&mut ray, workload.on_ray_serve().await?);
        }
    }
    let figures = [bound].into_iter().chain(ray).chain(key_alone).chain(no_key);
    Ok(figures.filter(|figure| !figure.rounds.is_empty()).collect())
}
