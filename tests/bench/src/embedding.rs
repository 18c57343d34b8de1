//! Measures sentences a second through a model that takes batches of 64, on one worker.
//!
//! Limpet runs one `forEach` with an item for each sentence, timed from its submission until it has succeeded, with
//! every result in the synced history or in the artifact store. The baselines are the programs in `embedding/`. All
//! load the model, and embed two batches, before their time starts.

use anyhow::ensure;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{
    Scale,
    figure::{Figure, Target},
    peers,
    rig::{Rig, SOURCE, pool},
    server::server_with_store,
};

const BATCH_SIZE: usize = 64;

/// A model, and what is expected of Limpet with it.
struct Subject {
    title: &'static str,
    model: &'static str,
    python: String,
    sentences: usize,
    /// How many sentences the peers get. They are slower, and Temporal limits the length of a workflow's history.
    peer_sentences: usize,
    of_loop: Target,
    of_ray: Target,
}

pub async fn real_model(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let sentences = scale.pick(2048, 128);
    let subject = Subject {
        title: "MiniLM",
        model: "sentence-transformers/all-MiniLM-L6-v2",
        python: format!("{SOURCE}/../../.tools/models/bin/python3"),
        sentences,
        peer_sentences: sentences,
        of_loop: Target::AtLeast(0.9),
        of_ray: Target::AtLeast(1.0),
    };
    measure(&subject, scale).await
}

pub async fn stand_in(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let subject = Subject {
        title: "A stand-in that takes 10 ms for a batch",
        model: "stand-in",
        python: "python3".into(),
        sentences: scale.pick(16_384, 128),
        peer_sentences: scale.pick(4096, 128),
        of_loop: Target::AtLeast(0.8),
        of_ray: Target::AtLeast(3.0),
    };
    measure(&subject, scale).await
}

async fn measure(subject: &Subject, scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let figure = |baseline, target| Figure::new(subject.title, baseline, "sentences/s", target);
    let mut bare_loop = figure("a bare loop", subject.of_loop);
    let mut ray = figure("Ray Serve", subject.of_ray);
    let mut temporal = figure("Temporal", Target::AtLeast(1.0));
    let mut chunked = figure("Temporal, 64 in each activity", Target::Report);
    let count = subject.peer_sentences.to_string();
    for _ in scale.rounds() {
        let own = limpet_rate(subject).await?;
        let mut command = script(subject, "bare_loop.py");
        bare_loop
            .rounds
            .push((own, peers::last_number(command.arg(subject.model).arg(subject.sentences.to_string())).await?));
        if peers::are_installed() {
            ray.rounds.push((own, peers::measure("embedding/ray_serve.py", &[subject.model, &count]).await?));
            for (figure, chunk) in [(&mut temporal, 1), (&mut chunked, BATCH_SIZE)] {
                let rate =
                    peers::measure("embedding/temporal.py", &[subject.model, &count, &chunk.to_string()]).await?;
                figure.rounds.push((own, rate));
            }
        }
    }
    Ok([bare_loop, ray, temporal, chunked].into_iter().filter(|figure| !figure.rounds.is_empty()).collect())
}

fn script(subject: &Subject, name: &str) -> Command {
    let mut command = Command::new(&subject.python);
    command.arg(format!("{SOURCE}/embedding/{name}"));
    command.env("PYTHONPATH", format!("{SOURCE}/../../worker-agent/python"));
    command
}

async fn limpet_rate(subject: &Subject) -> anyhow::Result<f64> {
    let output = script(subject, "model.py").arg(subject.sentences.to_string()).output().await?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let sentences: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    let spec = |texts: &[Value]| {
        let step =
            json!({"name": "embed", "forEach": "${params.texts}", "task": "encode", "input": {"text": "${item}"}});
        json!({"params": {"texts": texts}, "steps": [step]})
    };

    let (server, _store) = server_with_store(None).await?;
    let command = [&subject.python, &format!("{SOURCE}/embedding/handler.py"), subject.model];
    let mut rig = Rig::start(&server, 1, &pool(json!({"handler": {"command": command}}))?).await?;
    rig.run([&spec(&sentences[..sentences.len().min(2 * BATCH_SIZE)])], 1).await?;
    let seconds = rig.run([&spec(&sentences)], 1).await?;
    rig.stop().await;
    Ok(sentences.len() as f64 / seconds)
}
