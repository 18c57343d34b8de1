//! Implements `kubectl limpet run`, which validates manifests and runs their Workflows on a cluster or in the local
//! mode.

pub mod on_cluster;
mod params;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, ensure};
use kube::{Client, ResourceExt, api::ObjectMeta};
use limpet_crds::{Phase, Trigger, Workflow, WorkflowSpec, labels};
use limpet_engine::Templates;

use super::interrupt;
use crate::{
    cluster::Target,
    files::FileOptions,
    local,
    manifests::{self, Manifest, check, warnings},
    view::{Format, print},
};

/// The arguments of `run`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The files or directories that contain the manifests, or - for standard input
    #[arg(short, long = "filename", value_name = "FILE", required_unless_present = "template", num_args = 1..)]
    files: Vec<PathBuf>,
    /// Run this WorkflowTemplate, from the files or the cluster, instead of the Workflows in the files
    #[arg(short, long, value_name = "NAME")]
    template: Option<String>,
    /// Set a param on each Workflow. The value is a string, unless the param's default or schema has another JSON type
    #[arg(short, long = "param", value_name = "NAME=VALUE", value_parser = params::parse_assignment)]
    params: Vec<(String, String)>,
    #[command(flatten)]
    file_options: FileOptions,
    /// Run memoized steps even if they have a stored result, and replace that result
    #[arg(long)]
    no_memoize: bool,
    /// Run on this machine instead of a cluster, with child processes as workers. Requires nats-server
    #[arg(long, conflicts_with = "detach")]
    local: bool,
    #[command(flatten)]
    follow: FollowOptions,
}

/// The flags of `run` and `retry` that control whether to wait for the new Workflows, and how to print them.
#[derive(clap::Args)]
pub struct FollowOptions {
    /// Print the names of the created Workflows and exit without waiting for them
    #[arg(short, long)]
    pub detach: bool,
    /// Output format. The Workflows are printed as a List
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

impl FollowOptions {
    /// Prints the Workflows as the flags ask, and returns the exit code. `workflows` is `None` after an interrupt.
    pub fn print_result(&self, workflows: Option<Vec<Workflow>>) -> anyhow::Result<ExitCode> {
        let Some(workflows) = workflows else { return Ok(ExitCode::from(interrupt::EXIT_CODE)) };
        if let Some(text) = self.output.and_then(|format| format.encode_list(&workflows)) {
            print(text?)?;
        } else if self.detach {
            for workflow in &workflows {
                print(workflow.name_any())?;
            }
        }
        let succeeded =
            |workflow: &Workflow| workflow.status.as_ref().is_some_and(|status| status.phase == Some(Phase::Succeeded));
        Ok(if self.detach || workflows.iter().all(succeeded) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Loads and validates the manifests, and then runs their Workflows.
pub async fn execute(target: &Target, arguments: Arguments) -> anyhow::Result<ExitCode> {
    let all = if arguments.files.is_empty() { Vec::new() } else { manifests::load(&arguments.files)? };
    let (mut runs, others): (Vec<_>, Vec<_>) = all.into_iter().partition(Manifest::is::<Workflow>);
    if let Some(template) = &arguments.template {
        runs = vec![Manifest::for_template(template)?];
    }
    let has_local_triggers = arguments.local && others.iter().any(Manifest::is::<Trigger>);
    ensure!(
        !runs.is_empty() || has_local_triggers,
        "the files contain no Workflow; to run a template, name it with --template"
    );

    // Everything is checked before anything is started.
    for manifest in runs.iter().chain(&others) {
        if let (Some(own), Some(given)) = (&manifest.metadata.namespace, &target.namespace) {
            ensure!(own == given, "{manifest}: its namespace does not match the --namespace flag");
        }
    }
    for warning in runs.iter().chain(&others).flat_map(warnings::for_manifest) {
        eprintln!("{warning}");
    }
    for manifest in &others {
        check::validate(manifest, &others)?;
    }
    let files = &arguments.file_options;
    let mut stand_ins = Vec::new();
    for file in &files.uploads {
        let mut others = arguments.params.iter().map(|(name, _)| name).chain(stand_ins.iter().map(|(name, _)| name));
        ensure!(others.all(|name| *name != file.name), "--file {}: this param is given twice", file.name);
        stand_ins.push((file.name.clone(), file.stand_in()?));
    }
    let mut workflows: Vec<Workflow> = Vec::new();
    let mut client = None;
    let mut used_params = params::UsedParams::default();
    for manifest in &runs {
        let mut spec: WorkflowSpec = manifest.spec()?;
        let mut templates = check::templates(manifest, &others);
        if !arguments.local && limpet_engine::Plan::missing_template(&spec, &templates).is_some() {
            let client = connect_once(&mut client, target).await?;
            on_cluster::fetch_missing_templates(client, manifest, &spec, &mut templates).await?;
        }
        used_params.add(&spec, &templates)?;
        spec.params.extend(stand_ins.clone());
        if arguments.no_memoize {
            spec.ignore_memos = Some(true);
        }
        let new = build_workflow(manifest, spec, &arguments.params, &templates)?;
        let has_same_name = |other: &Workflow| {
            other.metadata.name == new.metadata.name && other.metadata.namespace == new.metadata.namespace
        };
        ensure!(
            new.metadata.name.is_none() || !workflows.iter().any(has_same_name),
            "{manifest}: two Workflows have this name"
        );
        workflows.push(new);
    }

    let given = arguments.params.iter().map(|(name, _)| ("-p", name));
    for (flag, name) in given.chain(files.uploads.iter().map(|file| ("--file", &file.name))) {
        if let Some(warning) = used_params.warning_about(flag, name) {
            eprintln!("{warning}");
        }
    }

    files.check_download_target()?;
    let finished = if arguments.local {
        local::run(target.namespace.as_deref().unwrap_or("default"), &others, workflows, files, interrupt::signal()?)
            .await?
    } else {
        let client = connect_once(&mut client, target).await?.clone();
        on_cluster::run(client, &others, workflows, files, arguments.follow.detach).await?
    };
    if finished.is_none() && files.wants_download() {
        eprintln!("warning: --download: nothing was downloaded, because the command was interrupted");
    }
    arguments.follow.print_result(finished)
}

/// Returns the client, and connects on first use. Connecting late means that an error in a file is reported even where
/// there is no cluster.
async fn connect_once<'a>(client: &'a mut Option<Client>, target: &Target) -> anyhow::Result<&'a Client> {
    match client {
        Some(client) => Ok(client),
        none => Ok(none.insert(target.connect().await?)),
    }
}

/// Builds and validates the Workflow to create from a manifest and the `-p` flags.
fn build_workflow(
    manifest: &Manifest,
    mut spec: WorkflowSpec,
    given: &[(String, String)],
    templates: &Templates,
) -> anyhow::Result<Workflow> {
    params::assign(&mut spec, given, templates).with_context(|| manifest.to_string())?;
    let ObjectMeta { name, generate_name, namespace, labels, annotations, owner_references, .. } =
        manifest.metadata.clone();
    let is_finished = labels.as_ref().is_some_and(|labels| labels.contains_key(labels::FINISHED));
    ensure!(!is_finished, "{manifest}: it has the label {}, so it would never run", labels::FINISHED);
    check::validate_workflow(manifest, spec.clone(), templates)?;
    let metadata =
        ObjectMeta { name, generate_name, namespace, labels, annotations, owner_references, ..Default::default() };
    Ok(Workflow { metadata, spec, status: None })
}
