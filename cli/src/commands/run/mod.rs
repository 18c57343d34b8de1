//! `kubectl limpet run`

pub mod on_cluster;
mod params;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, ensure};
use kube::{Client, api::ObjectMeta};
use limpet_crds::{Phase, Trigger, Workflow, WorkflowSpec, labels};
use limpet_engine::Templates;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    cluster::Target,
    local,
    manifests::{self, Manifest, check, warnings},
    view::{Format, print},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// A file, a folder, or - for standard input
    #[arg(short, long = "filename", value_name = "FILE", required_unless_present = "template", num_args = 1..)]
    files: Vec<PathBuf>,
    /// Run this WorkflowTemplate, of the files or of the cluster, instead of the files' Workflows
    #[arg(short, long, value_name = "NAME")]
    template: Option<String>,
    /// Set a param of each Workflow. It is text, unless the param's default or schema gives it another JSON type
    #[arg(short, long = "param", value_name = "NAME=VALUE", value_parser = params::assignment)]
    params: Vec<(String, String)>,
    /// Run on this machine, with child processes as workers. Needs nats-server, and no cluster
    #[arg(long, conflicts_with = "detach")]
    local: bool,
    #[command(flatten)]
    following: Following,
}

#[derive(clap::Args)]
pub struct Following {
    /// Print the names of the new Workflows, and do not wait for them
    #[arg(short, long)]
    pub detach: bool,
    /// Print the Workflows as a List
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

impl Following {
    /// There are no `workflows` after an interruption.
    pub fn conclude(&self, workflows: Option<Vec<Workflow>>) -> anyhow::Result<ExitCode> {
        let Some(workflows) = workflows else { return Ok(ExitCode::from(130)) };
        match self.output.and_then(|format| format.encode_list(&workflows)) {
            Some(text) => print(text?)?,
            None if self.detach => workflows.iter().map(kube::ResourceExt::name_any).try_for_each(print)?,
            None => {}
        }
        let succeeded =
            |workflow: &Workflow| workflow.status.as_ref().is_some_and(|status| status.phase == Some(Phase::Succeeded));
        Ok(if self.detach || workflows.iter().all(succeeded) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

pub async fn execute(target: &Target, arguments: Arguments) -> anyhow::Result<ExitCode> {
    let all = if arguments.files.is_empty() { Vec::new() } else { manifests::load(&arguments.files)? };
    let (mut runs, others): (Vec<_>, Vec<_>) = all.into_iter().partition(Manifest::is::<Workflow>);
    if let Some(template) = &arguments.template {
        runs = vec![Manifest::run_of(template)?];
    }
    let only_listens = arguments.local && others.iter().any(Manifest::is::<Trigger>);
    ensure!(!runs.is_empty() || only_listens, "the files hold no Workflow; to run a template, name it with --template");

    // Everything is checked before anything is started.
    for manifest in runs.iter().chain(&others) {
        let conflict =
            manifest.metadata.namespace.as_ref().zip(target.namespace.as_ref()).filter(|(own, given)| own != given);
        ensure!(conflict.is_none(), "{manifest}: its namespace is not the one given with --namespace");
    }
    for warning in runs.iter().chain(&others).flat_map(warnings::of) {
        eprintln!("{warning}");
    }
    others.iter().try_for_each(|manifest| check::alone(manifest, &others))?;
    let mut workflows: Vec<Workflow> = Vec::new();
    let mut client = None;
    let mut reads = params::Reads::default();
    for manifest in &runs {
        let spec: WorkflowSpec = manifest.spec()?;
        let mut templates = check::templates(manifest, &others);
        if !arguments.local && limpet_engine::Plan::missing_template(&spec, &templates).is_some() {
            on_cluster::add_templates(connected(&mut client, target).await?, manifest, &spec, &mut templates).await?;
        }
        reads.add(&spec, &templates)?;
        let new = workflow(manifest, spec, &arguments.params, &templates)?;
        let is_namesake = |other: &Workflow| {
            (&other.metadata.name, &other.metadata.namespace) == (&new.metadata.name, &new.metadata.namespace)
        };
        ensure!(
            new.metadata.name.is_none() || !workflows.iter().any(is_namesake),
            "{manifest}: two Workflows have this name"
        );
        workflows.push(new);
    }

    for (name, _) in &arguments.params {
        if let Some(warning) = reads.warning_about(name) {
            eprintln!("{warning}");
        }
    }

    let finished = if arguments.local {
        local::run(target.namespace.as_deref().unwrap_or("default"), &others, workflows, interruption()?).await?
    } else {
        on_cluster::run(connected(&mut client, target).await?.clone(), &others, workflows, arguments.following.detach)
            .await?
    };
    arguments.following.conclude(finished)
}

/// As late as can be, so that a mistake in a file is told even where there is no cluster.
async fn connected<'a>(client: &'a mut Option<Client>, target: &Target) -> anyhow::Result<&'a Client> {
    match client {
        Some(client) => Ok(client),
        none => Ok(none.insert(target.connect().await?)),
    }
}

fn interruption() -> std::io::Result<impl Future<Output = ()>> {
    let [interrupt, terminate, hang_up] =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
    let (mut interrupt, mut terminate, mut hang_up) = (interrupt?, terminate?, hang_up?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hang_up.recv() => {}
        }
    })
}

fn workflow(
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
    check::run(manifest, spec.clone(), templates)?;
    let metadata =
        ObjectMeta { name, generate_name, namespace, labels, annotations, owner_references, ..Default::default() };
    Ok(Workflow { metadata, spec, status: None })
}
