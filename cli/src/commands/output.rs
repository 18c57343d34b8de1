//! Implements `kubectl limpet output`, which prints the full outputs of a run's steps.

use limpet_protocol::has_stored_value;
use serde_json::Value;

use crate::{
    cluster::{self, Target},
    files::{download, on_cluster},
    operator,
    view::{Format, print},
};

/// The arguments of `output`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The name of the run
    run: String,
    /// The name of the step [default: all steps]
    step: Option<String>,
    /// Output format [default: JSON, except that a string is printed without quotes]
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

/// Prints the output of one step, or of all steps.
pub async fn execute(target: &Target, Arguments { run, step, output }: Arguments) -> anyhow::Result<()> {
    let path = operator::path_for_step("output", step.as_deref())?;
    let client = target.connect().await?;
    let workflow = cluster::get_workflow(&client, &run).await?;
    let mut value: Value = operator::read(&client, &workflow, &path).await?;
    if has_stored_value(&value) {
        let (store, _) = on_cluster::for_download(&client, &workflow, step.as_deref()).await?;
        value = download::expand_values(&store, value).await?;
    }
    if let Some(text) = output.and_then(|format| format.encode(&value)) {
        return print(text?);
    }
    match value {
        Value::String(text) => print(text),
        value => print(format!("{value:#}")),
    }
}
