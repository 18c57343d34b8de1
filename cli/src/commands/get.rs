//! Implements `kubectl limpet get`, which lists runs or shows one run in detail.

use kube::ResourceExt;
use limpet_crds::Workflow;
use limpet_engine::details::RunDetails;

use crate::{
    cluster::{self, Selection, Target},
    operator,
    view::{self, Format, Table, print},
};

/// The arguments of `get`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The name of the run to show [default: list all runs]
    #[arg(conflicts_with_all = ["all_namespaces", "selector"])]
    run: Option<String>,
    #[command(flatten)]
    selection: Selection,
    /// Output format. The wide format adds columns and truncates nothing
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

/// Prints the steps and timeline of the named run, or lists the selected runs.
pub async fn execute(target: &Target, Arguments { run, selection, output }: Arguments) -> anyhow::Result<()> {
    let client = target.connect().await?;
    let Some(name) = run else { return list(&selection.list(&client).await?, &selection, output) };
    let workflow = cluster::get_workflow(&client, &name).await?;
    if let Some(text) = output.and_then(|format| format.encode(&workflow)) {
        return print(text?);
    }
    let status = workflow.status.clone().unwrap_or_default();
    let is_wide = output == Some(Format::Wide);
    // Show the status even without the history, such as when the operator is down or the spec was rejected.
    let history = match operator::read::<RunDetails>(&client, &workflow, "story").await {
        Err(error) if !status.steps.is_empty() => {
            eprintln!("warning: the timeline is unavailable: {error:#}");
            None
        }
        result => result.ok(),
    };
    let mut lines = view::run::heading(&name, &status);
    lines.extend(view::run::steps(&status, history.as_ref(), is_wide));
    if let Some(history) = history
        && !history.attempts.is_empty()
    {
        let width = view::width().unwrap_or(80);
        lines.push(String::new());
        lines.extend(view::timeline::draw(&history.attempts, limpet_runtime::now(), width, is_wide));
    }
    print(lines.join("\n"))
}

fn list(workflows: &[Workflow], selection: &Selection, output: Option<Format>) -> anyhow::Result<()> {
    if let Some(text) = output.and_then(|format| format.encode_list(workflows)) {
        return print(text?);
    }
    let mut table =
        Table::new(&["NAMESPACE", "NAME", "PHASE", "STICKY", "WORKER", "NODE", "PROGRESS", "AGE", "REASON", "MESSAGE"]);
    for workflow in workflows {
        let status = workflow.status.clone().unwrap_or_default();
        let sticky = status.sticky.map(|mode| format!("{mode:?}").to_lowercase());
        let phase = status.phase.map(|phase| phase.to_string());
        table.add_row([
            workflow.namespace(),
            Some(workflow.name_any()),
            phase,
            sticky,
            status.worker,
            status.node,
            status.progress,
            view::age(workflow),
            status.reason,
            status.message,
        ]);
    }
    let is_wide = output == Some(Format::Wide);
    table
        .keep_columns_if(selection.all_namespaces, &["NAMESPACE"])
        .keep_columns_if(is_wide, &["NODE", "MESSAGE"])
        .print("runs", is_wide)
}
