//! The `limpet-operator` command: runs the operator, or one of its maintenance tasks.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Context;
use clap::Parser;
use limpet_operator::kubernetes::{self, Options, Scope, StoreOptions};
use tracing_subscriber::EnvFilter;

/// Limpet's Kubernetes operator.
#[derive(Parser)]
#[command(name = "limpet-operator", version)]
enum Command {
    /// Run WorkerPools, Workflows and Triggers
    Run(Box<Options>),
    /// Run the artifact store
    Store(Box<StoreOptions>),
    /// Delete all Workers, to free their GPUs after an uninstall
    RemoveWorkers(Scope),
    /// Check that a running operator can reach NATS and the leader
    Check { url: http::Uri },
    /// Write the CustomResourceDefinitions to a directory
    WriteCrds { directory: PathBuf },
}

fn main() -> ExitCode {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "info,async_nats=warn".into());
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
    let result = match limpet_operator::executor() {
        Ok(executor) => executor.block_on(execute(Command::parse())),
        Err(error) => Err(error.into()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(options) => kubernetes::run(*options).await,
        Command::Store(options) => kubernetes::run_store(*options).await,
        Command::RemoveWorkers(scope) => kubernetes::remove_workers(&scope).await,
        Command::Check { url } => kubernetes::check_health(url).await,
        Command::WriteCrds { directory } => write_crds(&directory),
    }
}

fn write_crds(directory: &std::path::Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(directory)?;
    for crd in limpet_crds::definitions() {
        let path = directory.join(format!("{}.yaml", crd.spec.names.plural));
        let text =
            format!("# Generated from the types in crds/src by `make generate`.\n{}", serde_saphyr::to_string(&crd)?);
        std::fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
