//! The plugin's subcommands. Each command, or group of related commands, has its own module.

pub mod completion;
mod control;
mod dead_letters;
mod doctor;
mod download;
mod emit;
mod get;
mod interrupt;
mod lint;
mod logs;
mod output;
mod retry;
mod run;
mod why;
mod workers;

use std::process::ExitCode;

use self::control::{ApprovalArguments, RunSelection, SignalArguments};
use crate::cluster::Target;

/// A subcommand. The doc comments of the variants, and of their arguments' fields, are the `--help` text.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Apply manifests or run a template, and wait for each Workflow to finish
    Run(run::Arguments),
    /// List runs, or show the steps and timeline of one run
    Get(get::Arguments),
    /// Explain why a run is waiting, and why each worker cannot take it
    Why(why::Arguments),
    /// Print the logs and streamed values of a run's steps
    Logs(logs::Arguments),
    /// Print the full output of a step, or of all steps
    Output(output::Arguments),
    /// Download the files that a step, or all steps, have stored
    Download(download::Arguments),
    /// List workers with their GPUs, warm keys and cache hit rates
    Workers(workers::Arguments),
    /// Drain workers: let them finish their runs, and then replace them
    Drain(workers::DrainArguments),
    /// Cancel runs permanently
    Cancel(RunSelection),
    /// Pause runs, so that they start no new steps
    Pause(RunSelection),
    /// Resume paused runs
    Resume(RunSelection),
    /// Retry a finished run, from its failed step or from the beginning
    Retry(retry::Arguments),
    /// Approve an approval step
    Approve(ApprovalArguments),
    /// Reject an approval step, which fails it
    Reject(ApprovalArguments),
    /// Send a signal to a run
    Signal(SignalArguments),
    /// Send an event to the namespace
    Emit(emit::Arguments),
    /// List the steps that failed permanently
    DeadLetters(dead_letters::Arguments),
    /// Validate manifests without connecting to a cluster
    Lint(lint::Arguments),
    /// Diagnose problems with the installation and suggest fixes
    Doctor(doctor::Arguments),
    /// Output shell completion code for the specified shell
    Completion(completion::Arguments),
}

impl Command {
    /// Runs the command and returns the exit code of the process.
    pub async fn execute(self, target: &Target) -> anyhow::Result<ExitCode> {
        let result = match self {
            Self::Run(arguments) => return run::execute(target, arguments).await,
            Self::Retry(arguments) => return retry::execute(target, arguments).await,
            Self::Download(arguments) => return download::execute(target, arguments).await,
            Self::Lint(arguments) => return lint::execute(&arguments),
            Self::Doctor(arguments) => return doctor::execute(target, arguments).await,
            Self::Get(arguments) => get::execute(target, arguments).await,
            Self::Why(arguments) => why::execute(target, arguments).await,
            Self::Logs(arguments) => logs::execute(target, arguments).await,
            Self::Output(arguments) => output::execute(target, arguments).await,
            Self::Workers(arguments) => workers::list(target, arguments).await,
            Self::Drain(arguments) => workers::drain(target, arguments).await,
            Self::Cancel(runs) => runs.set_field(target, "cancel", true, "cancelled").await,
            Self::Pause(runs) => runs.set_field(target, "paused", true, "paused").await,
            Self::Resume(runs) => runs.set_field(target, "paused", false, "resumed").await,
            Self::Approve(approval) => approval.answer(target, true).await,
            Self::Reject(approval) => approval.answer(target, false).await,
            Self::Signal(signal) => signal.send(target).await,
            Self::Emit(arguments) => emit::execute(target, arguments).await,
            Self::DeadLetters(arguments) => dead_letters::execute(target, arguments).await,
            Self::Completion(arguments) => completion::print_script(&arguments),
        };
        result.map(|()| ExitCode::SUCCESS)
    }
}

/// Parses a command-line value as JSON, and falls back to a string. Invalid JSON that starts with `{` or `[` is an
/// error.
fn parse_json_or_text(text: &str) -> anyhow::Result<serde_json::Value> {
    match serde_json::from_str(text) {
        Ok(value) => Ok(value),
        Err(error) if text.trim_start().starts_with(['{', '[']) => {
            anyhow::bail!("the value looks like JSON, but is not valid JSON: {error}")
        }
        Err(_) => Ok(text.into()),
    }
}
