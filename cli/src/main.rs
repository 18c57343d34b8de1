//! `kubectl limpet`

mod cluster;
mod commands;
mod local;
mod manifests;
mod operator;
mod proxy;
mod view;

use std::{io, path::Path, process::ExitCode};

use clap::Parser;

/// Sticky GPU workflows.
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
    // The local mode starts this same file as its agents.
    if own_path == limpet_agent::NAME {
        return limpet_agent::main();
    }
    // SAFETY: no thread has been started yet.
    #[allow(unsafe_code)]
    unsafe {
        proxy::drop_unreadable_exceptions();
    }
    let work = async {
        if is_named(commands::completion::PROGRAM) {
            return commands::completion::answer_kubectl().await;
        }
        let Arguments { target, command } = Arguments::parse();
        command.execute(&target).await
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Into::into);
    runtime.and_then(|runtime| runtime.block_on(work)).unwrap_or_else(|error| {
        // As under `| head`. This is the code of a program that SIGPIPE has ended.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::from(141);
        }
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
