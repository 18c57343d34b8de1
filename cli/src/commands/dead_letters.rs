//! `kubectl limpet dead-letters`

use futures::{StreamExt, stream};
use kube::ResourceExt;
use limpet_crds::{Phase, Workflow};
use limpet_engine::story::{DeadLetter, Story};
use serde::Serialize;

use crate::{
    cluster::{self, Selection, Target},
    operator,
    view::{self, Format, Table, print},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// Show this run's in full, with their inputs and last log lines
    #[arg(conflicts_with_all = ["all_namespaces", "selector"])]
    run: Option<String>,
    #[command(flatten)]
    selection: Selection,
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

#[derive(Serialize)]
struct Found {
    namespace: Option<String>,
    run: String,
    #[serde(flatten)]
    letter: DeadLetter,
}

pub async fn execute(target: &Target, Arguments { run, selection, output }: Arguments) -> anyhow::Result<()> {
    let client = target.connect().await?;
    let mut workflows: Vec<Workflow> = match &run {
        Some(name) => vec![cluster::workflow(&client, name).await?],
        None => selection.list(&client).await?,
    };
    workflows.retain(|workflow| {
        workflow.status.iter().flat_map(|status| &status.steps).any(|step| step.phase == Phase::Failed)
    });
    let stories =
        workflows.iter().map(async |workflow| (workflow, operator::read::<Story>(&client, workflow, "story").await));
    let mut found = Vec::new();
    for (workflow, story) in stream::iter(stories).buffered(4).collect::<Vec<_>>().await {
        let place = |letter| Found { namespace: workflow.namespace(), run: workflow.name_any(), letter };
        found.extend(story.map_err(|error| error.context(workflow.name_any()))?.dead_letters.into_iter().map(place));
    }
    if let Some(text) = output.and_then(|format| format.encode(&found)) {
        return print(text?);
    }
    if let Some(run) = run.filter(|_| !found.is_empty()) {
        found.iter().try_for_each(|it| print(in_full(&it.letter)))?;
        return print(format!(
            "To replay them: kubectl limpet retry {run}\nAdd --fresh if they need files or memory that no replay step rebuilds."
        ));
    }
    let mut table = Table::new(&["NAMESPACE", "RUN", "STEP", "AGE", "ERROR"]);
    for Found { namespace, run, letter } in found {
        table.add([namespace, Some(run), Some(letter.path), Some(view::since(letter.at)), Some(letter.error)]);
    }
    table.keep_if(selection.all_namespaces, &["NAMESPACE"]).print("dead letters", output == Some(Format::Wide))
}

fn in_full(DeadLetter { path, at, error, input, last_lines }: &DeadLetter) -> String {
    let mut lines = vec![format!("Step {path}, at {at}"), format!("  Error: {error}")];
    for (title, field) in [("Action", "action"), ("Env", "env"), ("Input", "input")] {
        let value =
            input.as_ref().map(|given| &given[field]).filter(|it| !it.is_null() && **it != serde_json::json!({}));
        lines.extend(value.map(|value| format!("  {title}: {value}")));
    }
    lines.extend(last_lines.iter().map(|line| format!("  | {line}")));
    lines.iter().map(|line| view::plain(line) + "\n").collect()
}
