//! Implements `kubectl limpet download`, which fetches the files that a run's steps have stored.

use std::{path::PathBuf, process::ExitCode};

use anyhow::ensure;

use super::interrupt;
use crate::{
    cluster::{self, Target},
    files::{
        download::{Layout, download},
        on_cluster,
    },
};

/// The arguments of `download`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The name of the run
    run: String,
    /// The name of the step [default: all finished steps, each in a directory with its name]
    step: Option<String>,
    /// The directory to write to. It is created if necessary, and files with the same names are replaced
    #[arg(short, long, value_name = "DIR", default_value = ".")]
    directory: PathBuf,
}

/// Downloads the files of one step, or of all steps.
pub async fn execute(target: &Target, Arguments { run, step, directory }: Arguments) -> anyhow::Result<ExitCode> {
    let client = target.connect().await?;
    let workflow = cluster::get_workflow(&client, &run).await?;
    let (store, steps) = on_cluster::for_download(&client, &workflow, step.as_deref()).await?;
    let layout = if step.is_some() { Layout::Flat } else { Layout::DirectoryPerStep };
    let count = tokio::select! {
        count = download(&store, steps, &directory, layout) => count?,
        () = interrupt::signal()? => return Ok(interrupt::EXIT_CODE.into()),
    };
    let subject = step.map_or_else(|| format!("no finished step of {run} has"), |step| format!("step {step} has not"));
    ensure!(count > 0, "{subject} stored a file; a step declares files in `artifacts`, or returns limpet.Artifact");
    Ok(ExitCode::SUCCESS)
}
