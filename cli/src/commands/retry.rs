//! `kubectl limpet retry`

use std::process::ExitCode;

use anyhow::ensure;
use kube::{ResourceExt, api::ObjectMeta};
use limpet_crds::{Workflow, WorkflowSpec, labels};

use super::run::{Following, on_cluster};
use crate::cluster::{self, Target};

const SUFFIX: &str = "-retry-";
/// The starts of the labels by which Argo CD, Flux, Helm, kapp and kubectl know their own objects. They would prune a
/// retry that carried one, since it is not in their source.
const TRACKING_LABELS: [&str; 7] = [
    "app.kubernetes.io/instance",
    "app.kubernetes.io/managed-by",
    "applyset.kubernetes.io/",
    "argocd.argoproj.io/",
    "helm.toolkit.fluxcd.io/",
    "kapp.k14s.io/",
    "kustomize.toolkit.fluxcd.io/",
];

#[derive(clap::Args)]
pub struct Arguments {
    run: String,
    /// Run every step again, and not only those that did not succeed
    #[arg(long)]
    fresh: bool,
    #[command(flatten)]
    following: Following,
}

pub async fn execute(target: &Target, Arguments { run, fresh, following }: Arguments) -> anyhow::Result<ExitCode> {
    let client = target.connect().await?;
    let earlier = cluster::workflow(&client, &run).await?;
    ensure!(earlier.status.as_ref().is_some_and(|status| status.is_finished()), "{run} has not finished");
    let stem = run.split(SUFFIX).next().unwrap_or(&run);
    let own_labels = earlier.labels().clone().into_iter().filter(|(key, _)| is_inherited(key));
    let metadata = ObjectMeta {
        generate_name: Some(format!("{}{SUFFIX}", stem[..stem.floor_char_boundary(50)].trim_end_matches(['.', '-']))),
        labels: Some(own_labels.collect()),
        ..ObjectMeta::default()
    };
    let spec = WorkflowSpec {
        resume_from: (!fresh).then_some(run),
        // An empty key also overrides the template's. With the old one, this run would be a duplicate.
        idempotency_key: if fresh { Some(String::new()) } else { earlier.spec.idempotency_key.clone() },
        start_at: None,
        cancel: None,
        paused: None,
        approvals: Default::default(),
        signals: Default::default(),
        ..earlier.spec
    };
    let workflows = vec![Workflow { metadata, spec, status: None }];
    following.conclude(on_cluster::run(client, &[], workflows, following.detach).await?)
}

fn is_inherited(label: &str) -> bool {
    !label.starts_with(labels::PREFIX) && !TRACKING_LABELS.iter().any(|start| label.starts_with(start))
}
