//! Implements `kubectl limpet why`, which explains why a run is waiting.

use limpet_engine::Candidate;
use serde_json::json;

use crate::{
    cluster::{self, Target},
    operator,
    view::{self, Format, print},
};

/// The arguments of `why`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The name of the run
    run: String,
    /// Output format
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

/// Prints the run's state and, for each waiting step, the scheduler's verdict on each worker.
pub async fn execute(target: &Target, Arguments { run, output }: Arguments) -> anyhow::Result<()> {
    let client = target.connect().await?;
    let workflow = cluster::get_workflow(&client, &run).await?;
    let status = workflow.status.clone().unwrap_or_default();
    let workers: Vec<Candidate> =
        if status.is_finished() { Vec::new() } else { operator::read(&client, &workflow, "why").await? };
    let summary =
        json!({"phase": status.phase, "reason": status.reason, "message": status.message, "workers": workers});
    if let Some(text) = output.and_then(|format| format.encode(&summary)) {
        return print(text?);
    }
    let mut lines = view::run::heading(&run, &status);
    for candidates in workers.chunk_by(|one, next| one.step == next.step) {
        lines.push(String::new());
        if let Some(first) = candidates.first() {
            lines.push(format!("For step {}:", first.step));
        }
        for Candidate { worker, node, verdict, .. } in candidates {
            let location = node.as_ref().map(|node| format!(" (on {node})")).unwrap_or_default();
            lines.extend(view::wrap(&format!("  {worker}{location} {verdict}")));
        }
    }
    if workers.is_empty() && !status.is_finished() && status.reason.is_none() {
        lines.push("Nothing is blocking the run.".into());
    }
    print(lines.join("\n"))
}
