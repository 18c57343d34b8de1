//! Implements `kubectl limpet dead-letters`, which shows the steps that failed permanently.

use futures::{StreamExt, stream};
use kube::ResourceExt;
use limpet_crds::{Phase, Workflow};
use limpet_engine::details::{DeadLetter, RunDetails};
use serde::Serialize;

use crate::{
    cluster::{self, Selection, Target},
    operator,
    view::{self, Format, Table, print},
};

/// The arguments of `dead-letters`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Show the dead letters of this run in full, with their inputs and last log lines
    #[arg(conflicts_with_all = ["all_namespaces", "selector"])]
    run: Option<String>,
    #[command(flatten)]
    selection: Selection,
    /// Output format
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

/// A dead letter together with the run that it belongs to.
#[derive(Serialize)]
struct RunDeadLetter {
    namespace: Option<String>,
    run: String,
    #[serde(flatten)]
    letter: DeadLetter,
}

/// Lists the dead letters of the selected runs, or prints those of one run in full.
pub async fn execute(target: &Target, Arguments { run, selection, output }: Arguments) -> anyhow::Result<()> {
    let client = target.connect().await?;
    let mut workflows: Vec<Workflow> = match &run {
        Some(name) => vec![cluster::get_workflow(&client, name).await?],
        None => selection.list(&client).await?,
    };
    workflows.retain(|workflow| {
        workflow.status.iter().flat_map(|status| &status.steps).any(|step| step.phase == Phase::Failed)
    });
    let histories = workflows
        .iter()
        .map(async |workflow| (workflow, operator::read::<RunDetails>(&client, workflow, "story").await));
    let mut found = Vec::new();
    for (workflow, history) in stream::iter(histories).buffered(4).collect::<Vec<_>>().await {
        let history = history.map_err(|error| error.context(workflow.name_any()))?;
        for letter in history.dead_letters {
            found.push(RunDeadLetter { namespace: workflow.namespace(), run: workflow.name_any(), letter });
        }
    }
    if let Some(text) = output.and_then(|format| format.encode(&found)) {
        return print(text?);
    }
    if let Some(run) = run
        && !found.is_empty()
    {
        for entry in &found {
            print(describe(&entry.letter))?;
        }
        return print(format!(
            "To replay them: kubectl limpet retry {run}\nAdd --fresh if they need files or memory that no replay step rebuilds."
        ));
    }
    let mut table = Table::new(&["NAMESPACE", "RUN", "STEP", "AGE", "ERROR"]);
    for RunDeadLetter { namespace, run, letter } in found {
        table.add_row([namespace, Some(run), Some(letter.path), Some(view::format_age(letter.at)), Some(letter.error)]);
    }
    table.keep_columns_if(selection.all_namespaces, &["NAMESPACE"]).print("dead letters", output == Some(Format::Wide))
}

/// Formats a dead letter with its error, its input and its last log lines.
fn describe(DeadLetter { path, at, error, input, last_lines }: &DeadLetter) -> String {
    let mut lines = vec![format!("Step {path}, at {at}"), format!("  Error: {error}")];
    if let Some(input) = input {
        for (title, field) in [("Action", "action"), ("Env", "env"), ("Input", "input")] {
            let value = &input[field];
            if !value.is_null() && *value != serde_json::json!({}) {
                lines.push(format!("  {title}: {value}"));
            }
        }
    }
    lines.extend(last_lines.iter().map(|line| format!("  | {line}")));
    lines.iter().map(|line| view::sanitize(line) + "\n").collect()
}
