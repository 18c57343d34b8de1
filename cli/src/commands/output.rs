//! `kubectl limpet output`

use anyhow::ensure;
use serde_json::Value;

use crate::{
    cluster::{self, Target},
    operator,
    view::{Format, print},
};

#[derive(clap::Args)]
pub struct Arguments {
    run: String,
    step: Option<String>,
    /// The default is JSON, except that text is printed as it is
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

pub async fn execute(target: &Target, Arguments { run, step, output }: Arguments) -> anyhow::Result<()> {
    let is_name = |step: &String| step.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    ensure!(step.as_ref().is_none_or(is_name), "{:?} is not the name of a step", step.unwrap_or_default());
    let client = target.connect().await?;
    let path = step.map_or_else(|| "output".into(), |step| format!("output?step={step}"));
    let value: Value = operator::read(&client, &cluster::workflow(&client, &run).await?, &path).await?;
    match (output.and_then(|format| format.encode(&value)), value) {
        (Some(text), _) => print(text?),
        (None, Value::String(text)) => print(text),
        (None, value) => print(format!("{value:#}")),
    }
}
