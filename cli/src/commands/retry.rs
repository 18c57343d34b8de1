//! Implements `kubectl limpet retry`, which creates a new Workflow from a finished one.

use std::process::ExitCode;

use anyhow::ensure;
use kube::{ResourceExt, api::ObjectMeta};
use limpet_crds::{Workflow, WorkflowSpec, labels};

use super::run::{FollowOptions, on_cluster};
use crate::{
    cluster::{self, Target},
    files::FileOptions,
};

const SUFFIX: &str = "-retry-";
/// The prefixes of the labels with which Argo CD, Flux, Helm, kapp and kubectl track their objects. These tools would
/// prune a retry that had such a label, since the retry is not in their source.
const TRACKING_LABEL_PREFIXES: [&str; 7] = [
    "app.kubernetes.io/instance",
    "app.kubernetes.io/managed-by",
    "applyset.kubernetes.io/",
    "argocd.argoproj.io/",
    "helm.toolkit.fluxcd.io/",
    "kapp.k14s.io/",
    "kustomize.toolkit.fluxcd.io/",
];

/// The arguments of `retry`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The name of the finished run
    run: String,
    /// Run all steps again, including those that succeeded
    #[arg(long)]
    fresh: bool,
    #[command(flatten)]
    follow: FollowOptions,
}

/// Creates the retry and, unless `--detach` is given, waits for it to finish.
pub async fn execute(target: &Target, Arguments { run, fresh, follow }: Arguments) -> anyhow::Result<ExitCode> {
    let client = target.connect().await?;
    let earlier = cluster::get_workflow(&client, &run).await?;
    ensure!(earlier.status.as_ref().is_some_and(|status| status.is_finished()), "{run} has not finished");
    let stem = run.split(SUFFIX).next().unwrap_or(&run);
    let stem = stem[..stem.floor_char_boundary(50)].trim_end_matches(['.', '-']);
    let inherited_labels = earlier.labels().clone().into_iter().filter(|(key, _)| is_inherited(key));
    let metadata = ObjectMeta {
        generate_name: Some(format!("{stem}{SUFFIX}")),
        labels: Some(inherited_labels.collect()),
        ..ObjectMeta::default()
    };
    let spec = WorkflowSpec {
        resume_from: (!fresh).then_some(run),
        // An empty key also overrides the template's. With the earlier run's key, this run would be a duplicate.
        idempotency_key: if fresh { Some(String::new()) } else { earlier.spec.idempotency_key.clone() },
        start_at: None,
        cancel: None,
        paused: None,
        approvals: Default::default(),
        signals: Default::default(),
        ..earlier.spec
    };
    let workflows = vec![Workflow { metadata, spec, status: None }];
    follow.print_result(on_cluster::run(client, &[], workflows, &FileOptions::default(), follow.detach).await?)
}

/// Returns whether a retry copies this label from the earlier run.
fn is_inherited(label: &str) -> bool {
    !label.starts_with(labels::PREFIX) && !TRACKING_LABEL_PREFIXES.iter().any(|prefix| label.starts_with(prefix))
}
