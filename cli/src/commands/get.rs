//! `kubectl limpet get`

use kube::ResourceExt;
use limpet_crds::Workflow;
use limpet_engine::story::Story;

use crate::{
    cluster::{self, Selection, Target},
    operator,
    view::{self, Format, Table, print},
};

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(conflicts_with_all = ["all_namespaces", "selector"])]
    run: Option<String>,
    #[command(flatten)]
    selection: Selection,
    /// With wide, nothing is cut short
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

pub async fn execute(target: &Target, Arguments { run, selection, output }: Arguments) -> anyhow::Result<()> {
    let client = target.connect().await?;
    let Some(name) = run else { return list(&selection.list(&client).await?, &selection, output) };
    let workflow = cluster::workflow(&client, &name).await?;
    if let Some(text) = output.and_then(|format| format.encode(&workflow)) {
        return print(text?);
    }
    let status = workflow.status.clone().unwrap_or_default();
    let is_wide = output == Some(Format::Wide);
    // The status alone is worth showing, as when the operator is down or the spec was refused.
    let story = match operator::read::<Story>(&client, &workflow, "story").await {
        Err(error) if !status.steps.is_empty() => {
            eprintln!("warning: there is no timeline: {error:#}");
            None
        }
        story => story.ok(),
    };
    let mut lines = view::run::heading(&name, &status);
    lines.extend(view::run::steps(&status, story.as_ref(), is_wide));
    if let Some(story) = story.filter(|story| !story.attempts.is_empty()) {
        lines.push(String::new());
        lines.extend(view::timeline::draw(
            &story.attempts,
            limpet_operator::now(),
            view::width().unwrap_or(80),
            is_wide,
        ));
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
        let age = view::age(workflow);
        let cells = [
            workflow.namespace(),
            Some(workflow.name_any()),
            phase,
            sticky,
            status.worker,
            status.node,
            status.progress,
            age,
        ];
        table.add(cells.into_iter().chain([status.reason, status.message]));
    }
    let is_wide = output == Some(Format::Wide);
    table
        .keep_if(selection.all_namespaces, &["NAMESPACE"])
        .keep_if(is_wide, &["NODE", "MESSAGE"])
        .print("runs", is_wide)
}
