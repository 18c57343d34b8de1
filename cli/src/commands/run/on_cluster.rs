//! Creates Workflows on a cluster and watches them until they finish.

use std::{cell::RefCell, pin::pin};

use anyhow::{Context, bail, ensure};
use futures::{StreamExt, future::try_join_all};
use kube::{
    Api, Client, ResourceExt,
    api::{DynamicObject, GroupVersionKind, Patch, PatchParams, PostParams, TypeMeta},
    discovery::{Scope, pinned_kind},
    runtime::{WatchStreamExt, watcher},
};
use limpet_crds::{Workflow, WorkflowSpec, WorkflowTemplate};
use limpet_engine::{Plan, Templates};

use crate::{
    cluster::{FIELD_MANAGER, check_name, describe_error},
    commands::interrupt,
    files::{
        FileOptions,
        on_cluster::{for_download, for_upload},
    },
    manifests::Manifest,
    view::Progress,
};

/// Fetches the templates that the spec needs and adds them to `known`. Stops at the first one that the cluster lacks.
pub async fn fetch_missing_templates(
    client: &Client,
    manifest: &Manifest,
    spec: &WorkflowSpec,
    known: &mut Templates,
) -> anyhow::Result<()> {
    let namespace = manifest.metadata.namespace.as_deref().unwrap_or(client.default_namespace());
    let api = Api::<WorkflowTemplate>::namespaced(client.clone(), namespace);
    while let Some((_, name)) = Plan::missing_template(spec, known).filter(|(_, name)| check_name(name).is_ok()) {
        let Some(template) = api.get_opt(&name).await.map_err(describe_error)? else { break };
        let template = template.spec.read().with_context(|| format!("template {name}"))?;
        known.insert(name, template);
    }
    Ok(())
}

/// Applies the `others` manifests, creates the Workflows and, unless `detach` is set, waits for them to finish. Returns
/// the Workflows as last seen, or `None` if the command was interrupted.
pub async fn run(
    client: Client,
    others: &[Manifest],
    mut workflows: Vec<Workflow>,
    files: &FileOptions,
    detach: bool,
) -> anyhow::Result<Option<Vec<Workflow>>> {
    let interrupted = interrupt::signal()?;
    let progress = RefCell::new(Progress::new());
    let work = async {
        for workflow in &workflows {
            let Some(name) = &workflow.metadata.name else { continue };
            let existing = workflow_api(&client, workflow).get_metadata_opt(name).await.map_err(describe_error)?;
            ensure!(
                existing.is_none(),
                "a Workflow named {name} already exists; delete it, or use metadata.generateName"
            );
        }
        for manifest in others {
            apply(&client, manifest).await.with_context(|| manifest.to_string())?;
        }
        files
            .upload(&mut workflows, client.default_namespace(), async |namespace| for_upload(&client, namespace).await)
            .await?;
        let mut created = Vec::new();
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
        for workflow in &workflows {
            let new = workflow_api(&client, workflow).create(&params, workflow).await.map_err(describe_error)?;
            if !detach {
                progress.borrow_mut().print_if_changed(new.name_any(), "Created".into());
            }
            created.push(new);
        }
        if detach {
            return Ok(created);
        }
        let show = |workflow: &Workflow| {
            if let Some(status) = &workflow.status {
                progress.borrow_mut().show(&workflow.name_any(), status);
            }
        };
        let finished =
            try_join_all(created.into_iter().map(|workflow| watch_until_finished(&client, workflow, &show))).await?;
        files.download(&finished, async |workflow| for_download(&client, workflow, None).await).await?;
        Ok(finished)
    };
    let redraw = async {
        loop {
            tokio::time::sleep(Progress::TICK).await;
            progress.borrow_mut().redraw();
        }
    };
    tokio::select! {
        never = redraw => never,
        finished = work => finished.map(Some),
        () = interrupted => {
            eprintln!("Interrupted. The runs continue in the cluster.");
            Ok(None)
        }
    }
}

/// Returns the API for the Workflow's namespace, or for the default namespace if it has none.
fn workflow_api(client: &Client, workflow: &Workflow) -> Api<Workflow> {
    Api::namespaced(client.clone(), workflow.metadata.namespace.as_deref().unwrap_or(client.default_namespace()))
}

/// Applies a manifest of any kind with server-side apply.
async fn apply(client: &Client, manifest: &Manifest) -> anyhow::Result<()> {
    let kind = GroupVersionKind::try_from(TypeMeta {
        api_version: manifest.api_version.clone(),
        kind: manifest.kind.clone(),
    })?;
    let (resource, capabilities) = pinned_kind(client, &kind).await.map_err(describe_error)?;
    let namespace = manifest.metadata.namespace.as_deref().unwrap_or(client.default_namespace());
    let api: Api<DynamicObject> = match capabilities.scope {
        Scope::Cluster => Api::all_with(client.clone(), &resource),
        Scope::Namespaced => Api::namespaced_with(client.clone(), namespace, &resource),
    };
    let name = manifest.metadata.name.as_deref().context("only a Workflow can have a generated name")?;
    let params = PatchParams::apply(FIELD_MANAGER).force().validation_strict();
    api.patch(name, &params, &Patch::Apply(&manifest.object)).await.map_err(describe_error)?;
    Ok(())
}

/// Calls `show` with each version of the Workflow, and returns the finished one.
async fn watch_until_finished(
    client: &Client,
    created: Workflow,
    show: &impl Fn(&Workflow),
) -> anyhow::Result<Workflow> {
    let name = created.name_any();
    let mut versions = pin!(watcher::watch_object(workflow_api(client, &created), &name).default_backoff());
    while let Some(version) = versions.next().await {
        match version {
            Ok(Some(workflow)) if workflow.uid() == created.uid() => {
                show(&workflow);
                if workflow.status.as_ref().is_some_and(|status| status.is_finished()) {
                    return Ok(workflow);
                }
            }
            Ok(_) => break,
            Err(watcher::Error::InitialListFailed(error @ kube::Error::Api(_))) => return Err(describe_error(error)),
            Err(error) => eprintln!("warning: {error}; retrying"),
        }
    }
    bail!("Workflow {name} was deleted before it finished")
}
