//! `kubectl limpet why`

use limpet_engine::Candidate;
use serde_json::json;

use crate::{
    cluster::{self, Target},
    operator,
    view::{self, Format, print},
};

#[derive(clap::Args)]
pub struct Arguments {
    run: String,
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

pub async fn execute(target: &Target, Arguments { run, output }: Arguments) -> anyhow::Result<()> {
    let client = target.connect().await?;
    let workflow = cluster::workflow(&client, &run).await?;
    let status = workflow.status.clone().unwrap_or_default();
    let workers: Vec<Candidate> =
        if status.is_finished() { Vec::new() } else { operator::read(&client, &workflow, "why").await? };
    let whole = json!({"phase": status.phase, "reason": status.reason, "message": status.message, "workers": workers});
    if let Some(text) = output.and_then(|format| format.encode(&whole)) {
        return print(text?);
    }
    let mut lines = view::run::heading(&run, &status);
    for candidates in workers.chunk_by(|one, next| one.step == next.step) {
        lines.push(String::new());
        lines.extend(candidates.first().map(|first| format!("For step {}:", first.step)));
        lines.extend(candidates.iter().flat_map(|Candidate { worker, node, verdict, .. }| {
            let place = node.as_ref().map(|node| format!(" (on {node})")).unwrap_or_default();
            view::wrap(&format!("  {worker}{place} {verdict}"))
        }));
    }
    if workers.is_empty() && !status.is_finished() && status.reason.is_none() {
        lines.push("Nothing holds it up.".into());
    }
    print(lines.join("\n"))
}
