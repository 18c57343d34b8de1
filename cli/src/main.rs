//! The entry point of `kubectl limpet`, the kubectl plugin and local mode of Limpet.
//!
//! The same binary also acts as the local mode's worker agent and as kubectl's completion program. The name that it was
//! started with selects the role.

mod answers;
mod cluster;
mod commands;
mod files;
mod local;
mod manifests;
mod operator;
mod proxy;
mod view;

use std::{io, path::Path, process::ExitCode};

use clap::Parser;

/// The exit code of a process that was killed by SIGPIPE.
const EXIT_BROKEN_PIPE: u8 = 141;

/// Run and manage sticky GPU workflows on Kubernetes
#[derive(Parser)]
#[command(name = "kubectl-limpet", bin_name = "kubectl limpet", version)]
struct Arguments {
    #[command(flatten)]
    target: cluster::Target,
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let own_path = std::env::args_os().next().unwrap_or_default();
    let is_named = |name: &str| Path::new(&own_path).file_name().is_some_and(|own| own == name);
    // The local mode starts this same binary as its agents.
    if own_path == limpet_agent::NAME {
        return limpet_agent::main();
    }
    // SAFETY: no thread has been started yet.
    #[allow(unsafe_code)]
    unsafe {
        proxy::remove_invalid_no_proxy_entries();
    }
    let work = async {
        if is_named(commands::completion::PROGRAM) {
            return commands::completion::print_completions().await;
        }
        let Arguments { target, command } = Arguments::parse();
        command.execute(&target).await
    };
    let result = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime.block_on(work),
        Err(error) => Err(error.into()),
    };
    match result {
        Ok(code) => code,
        Err(error) if is_broken_pipe(&error) => ExitCode::from(EXIT_BROKEN_PIPE),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Returns whether the reader of the output has closed the pipe, as `head` does.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
