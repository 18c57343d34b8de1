//! Shell completion: a generated script for `kubectl-limpet`, and kubectl's plugin protocol for `kubectl limpet`.

use std::{process::ExitCode, time::Duration};

use clap::{CommandFactory, FromArgMatches};
use kube::{Api, ResourceExt, api::ListParams};
use limpet_crds::{Worker, Workflow};

use crate::{cluster::Target, view::print};

/// The name of the program that kubectl runs to complete the plugin's arguments. It can be a link to the plugin.
pub const PROGRAM: &str = "kubectl_complete-limpet";

/// The completion directive that tells the shell not to offer file names.
const NO_FILE_COMPLETION: &str = ":4";

/// The arguments of `completion`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The shell to generate completion code for
    shell: clap_complete::Shell,
}

/// Prints the completion script for `kubectl-limpet`.
pub fn print_script(Arguments { shell }: &Arguments) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(*shell, &mut crate::Arguments::command(), "kubectl-limpet", &mut script);
    // In its script for bash, clap_complete spells a hyphen in the program's name in two ways.
    print(String::from_utf8_lossy(&script).replace("kubectl__subcmd__limpet", "kubectl__limpet"))
}

/// Prints completions for kubectl. The process's arguments are the words typed so far, and the last is the one to
/// complete.
pub async fn print_completions() -> anyhow::Result<ExitCode> {
    let mut words: Vec<_> = std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    let partial = if words.len() > 1 { words.pop().unwrap_or_default() } else { String::new() };
    let mut root = crate::Arguments::command().ignore_errors(true);
    root.build();
    let matches = root.clone().try_get_matches_from(&words).unwrap_or_default();
    let command = matches.subcommand_name().and_then(|name| root.find_subcommand(name));
    let first_operand =
        command.and_then(|command| command.get_positionals().next()).map(|operand| operand.get_id().as_str());
    let choices: Vec<String> = match (command, first_operand) {
        _ if partial.starts_with('-') => command
            .unwrap_or(&root)
            .get_arguments()
            .filter_map(|flag| Some(format!("--{}", flag.get_long()?)))
            .collect(),
        (None, _) => root.get_subcommands().map(|command| command.get_name().into()).collect(),
        (_, Some(operand @ ("run" | "runs" | "workers"))) => {
            let names = async { list_names(&Target::from_arg_matches(&matches)?, operand == "workers").await };
            tokio::time::timeout(Duration::from_secs(2), names).await.ok().and_then(Result::ok).unwrap_or_default()
        }
        // With no directive, the shell offers files.
        _ => return Ok(ExitCode::SUCCESS),
    };
    for choice in choices {
        if choice.starts_with(&partial) {
            print(choice)?;
        }
    }
    print(NO_FILE_COMPLETION)?;
    Ok(ExitCode::SUCCESS)
}

/// Returns the names of up to 1,000 Workers or Workflows in the namespace.
async fn list_names(target: &Target, of_workers: bool) -> anyhow::Result<Vec<String>> {
    let client = target.connect().await?;
    let params = ListParams::default().limit(1000);
    if of_workers {
        let workers = Api::<Worker>::default_namespaced(client).list_metadata(&params).await?;
        Ok(workers.iter().map(ResourceExt::name_any).collect())
    } else {
        let workflows = Api::<Workflow>::default_namespaced(client).list_metadata(&params).await?;
        Ok(workflows.iter().map(ResourceExt::name_any).collect())
    }
}
