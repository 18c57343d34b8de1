//! Implements `kubectl limpet output`, which prints the full outputs of a run's steps.

use anyhow::ensure;
use serde_json::Value;

use crate::{
    cluster::{self, Target},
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
    let path = match step {
        Some(step) => {
            let is_valid = step.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            ensure!(is_valid, "{step:?} is not a valid step name");
            format!("output?step={step}")
        }
        None => "output".into(),
    };
    let client = target.connect().await?;
    let workflow = cluster::get_workflow(&client, &run).await?;
    let value: Value = operator::read(&client, &workflow, &path).await?;
    if let Some(text) = output.and_then(|format| format.encode(&value)) {
        return print(text?);
    }
    match value {
        Value::String(text) => print(text),
        value => print(format!("{value:#}")),
    }
}
