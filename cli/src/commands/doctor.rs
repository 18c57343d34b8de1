//! Implements `kubectl limpet doctor`, which checks an installation and suggests fixes.
//!
//! Each `check_` function returns a summary if the check passes. Otherwise, the first line of its error says what is
//! wrong, and the second how to fix it.

use std::{process::ExitCode, time::Duration};

use anyhow::{Context, bail, ensure};
use k8s_openapi::api::{
    authorization::v1::{ResourceAttributes, SelfSubjectAccessReview, SelfSubjectAccessReviewSpec},
    core::v1::Service,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ListParams, PostParams},
};
use limpet_api::Health;
use limpet_crds::{Trigger, WorkerPool, Workflow};
use tokio::time::{error::Elapsed, timeout};

use crate::{
    cluster::{self, Target, describe_error},
    files::on_cluster,
    operator::{self, ALTERNATE_PORT, PRIMARY_PORT, Response},
    view::{self, print},
};

const DEFAULT_SERVICE: &str = "limpet-system/limpet-operator";
/// How long to wait for a health probe. The operator responds within 3 s, even if it has no leader to ask.
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);

/// The arguments of `doctor`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The operator's Service, if it cannot be discovered automatically
    #[arg(long, value_name = "NAMESPACE/NAME")]
    service: Option<String>,
}

/// Runs the checks and prints one result for each. Fails if any check fails.
pub async fn execute(target: &Target, Arguments { service }: Arguments) -> anyhow::Result<ExitCode> {
    let client = target.connect().await?;
    let version = client.apiserver_version().await.map_err(describe_error)?.git_version;
    report("cluster", Ok(format!("Kubernetes {version}")))?;
    let mut is_healthy = report("kinds", check_crds(&client).await)?;
    // The other checks need the custom resources.
    if is_healthy {
        is_healthy &= report("rights", check_permissions(&client).await)?;
        let operator = check_operator(&client, service).await;
        let store = operator.as_ref().ok().and_then(|(_, store)| store.clone());
        is_healthy &= report("operator", operator.map(|(summary, _)| summary))?;
        if let Some(store) = store {
            is_healthy &= report("store", check_store(&client, &store).await)?;
        }
        is_healthy &= report("pools", check_pools(&client).await)?;
        is_healthy &= report("triggers", check_triggers(&client).await)?;
    }
    Ok(if is_healthy { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Prints the result of a check, and returns whether the check passed.
fn report(subject: &str, finding: anyhow::Result<String>) -> anyhow::Result<bool> {
    let (mark, text) = match &finding {
        Ok(text) => (console::style("ok  ").green(), text.clone()),
        Err(problem) => (console::style("FAIL").red(), format!("{problem:#}")),
    };
    let lines: Vec<_> = text.lines().map(view::sanitize).collect();
    print(format!("{mark}  {subject:<9} {}", lines.join(&format!("\n{:16}", ""))))?;
    Ok(finding.is_ok())
}

/// Checks that the cluster serves all of Limpet's custom resources.
async fn check_crds(client: &Client) -> anyhow::Result<String> {
    let version = Workflow::api_version(&());
    let served = client.list_api_group_resources(&version).await.map(|list| list.resources).unwrap_or_default();
    let wanted = limpet_crds::definitions().map(|crd| crd.spec.names.kind);
    let missing: Vec<_> =
        wanted.into_iter().filter(|kind| served.iter().all(|resource| resource.kind != *kind)).collect();
    ensure!(
        missing.is_empty(),
        "the cluster has no CustomResourceDefinition for {}\nInstall or upgrade the Helm chart, with crds.install=true.",
        missing.join(", ")
    );
    Ok(format!("{version} is served"))
}

/// Checks that the user can create Workflows in the namespace.
async fn check_permissions(client: &Client) -> anyhow::Result<String> {
    let namespace = client.default_namespace();
    let resource_attributes = Some(ResourceAttributes {
        group: Some("limpet.dev".into()),
        resource: Some("workflows".into()),
        verb: Some("create".into()),
        namespace: Some(namespace.into()),
        ..Default::default()
    });
    let spec = SelfSubjectAccessReviewSpec { resource_attributes, ..Default::default() };
    let review = SelfSubjectAccessReview { spec, ..Default::default() };
    let review = Api::all(client.clone()).create(&PostParams::default(), &review).await.map_err(describe_error)?;
    let is_allowed = review.status.is_some_and(|status| status.allowed);
    ensure!(
        is_allowed,
        "you cannot create Workflows in {namespace}\nAsk for the edit role there, or choose a namespace with -n."
    );
    Ok(format!("you can create Workflows in {namespace}"))
}

/// Checks that the operator is reachable and reports itself healthy. Also returns the Service of its artifact store.
async fn check_operator(client: &Client, service: Option<String>) -> anyhow::Result<(String, Option<String>)> {
    let service = match service {
        Some(given) => given,
        None => find_service(client).await.unwrap_or_else(|| DEFAULT_SERVICE.into()),
    };
    let (namespace, name) = service.split_once('/').context("--service must have the form NAMESPACE/NAME")?;
    let advice =
        format!("For details, run: kubectl -n {namespace} get pods; kubectl -n {namespace} logs deployment/{name}");
    let (primary, alternate) =
        tokio::join!(probe_health(client, &service, PRIMARY_PORT), probe_health(client, &service, ALTERNATE_PORT));
    let (response, port_notice) = match (primary, alternate) {
        (Ok(response), _) => (response, ""),
        (Err(_), Ok(response)) => (response, "\nThe API server cannot reach its port 8080, so this plugin uses 9443."),
        (Err(error), _) if is_blocked(&error) => bail!(
            "the API server cannot reach the pods of {service}: {error:#}\n\
             Allow the control plane to connect to their port 8080 or 9443, in the firewall or the nodes' security group."
        ),
        (Err(error), _) => {
            bail!("{service} is not responding: {error:#}\n{advice}\nIf it is installed elsewhere, specify --service.")
        }
    };
    let health: Health = response.decode()?;
    if let Some(problem) = health.problem {
        bail!("{problem}\n{advice}");
    }
    let own = env!("CARGO_PKG_VERSION");
    let version_notice = if health.version == own { String::new() } else { format!("; the plugin's version is {own}") };
    let summary = format!(
        "version {} has a leader in {namespace}, and NATS is storing its history{version_notice}{port_notice}",
        health.version
    );
    Ok((summary, health.store))
}

/// Checks that the artifact store answers, and can use its volume or bucket.
async fn check_store(client: &Client, service: &str) -> anyhow::Result<String> {
    let (namespace, name) = operator::split_service(service)?;
    let probe = timeout(PROBE_TIMEOUT, on_cluster::check_health(client, service)).await;
    if let Err(error) = probe.with_context(|| format!("no response within {PROBE_TIMEOUT:?}")).flatten() {
        bail!(
            "{service} is not available, so steps that move files wait: {error:#}\n\
             For details, run: kubectl -n {namespace} describe pods -l app.kubernetes.io/component=store; \
             kubectl -n {namespace} logs deployment/{name}"
        );
    }
    Ok(format!("{service} is storing artifacts"))
}

/// Requests the operator's health on one port.
async fn probe_health(client: &Client, service: &str, port: &str) -> anyhow::Result<Response> {
    let response = timeout(PROBE_TIMEOUT, operator::request_on_port(client, service, port, "health", "")).await;
    response.with_context(|| format!("no response within {PROBE_TIMEOUT:?}"))?
}

/// Returns whether the error suggests a firewall between the API server and the pods. A Service with no ready pod gives
/// a different error at once, because the API server then opens no connection.
fn is_blocked(error: &anyhow::Error) -> bool {
    error.is::<Elapsed>() || error.to_string().contains("error trying to reach service")
}

/// Finds the operator's Service by its labels, or else in the status of a Workflow. Returns it as NAMESPACE/NAME.
async fn find_service(client: &Client) -> Option<String> {
    let params = ListParams::default().labels("app.kubernetes.io/name=limpet,app.kubernetes.io/component=operator");
    let services = Api::<Service>::all(client.clone()).list(&params).await;
    if let Ok(services) = services
        && let Some(service) = services.items.first()
    {
        return Some(format!("{}/{}", service.namespace()?, service.name_any()));
    }
    let runs = Api::<Workflow>::default_namespaced(client.clone()).list(&ListParams::default().limit(20)).await.ok()?;
    runs.into_iter().find_map(|run| Some(operator::without_port(&run.status?.read_service?).into()))
}

/// Checks that each WorkerPool in the namespace has a status and reports no problem.
async fn check_pools(client: &Client) -> anyhow::Result<String> {
    let pools = cluster::list(Api::<WorkerPool>::default_namespaced(client.clone()), None).await?;
    if pools.is_empty() {
        return Ok(format!("none in {} yet; steps that run code require a WorkerPool", client.default_namespace()));
    }
    let problem = |pool: &WorkerPool| {
        let name = pool.name_any();
        let status = pool.status.clone().unwrap_or_default();
        if status.conditions.is_empty() {
            return Some(format!("{name} has no status\nIf the chart sets watchNamespaces, add this namespace."));
        }
        Some(format!(
            "{name}: {}\nFor details, run: kubectl describe workerpool {name}; kubectl limpet workers -o wide",
            status.message?
        ))
    };
    let problems: Vec<_> = pools.iter().filter_map(problem).collect();
    ensure!(problems.is_empty(), problems.join("\n"));
    let ready: u32 = pools.iter().filter_map(|pool| Some(pool.status.as_ref()?.ready_replicas)).sum();
    Ok(format!("{} found; workers ready: {ready}", pools.len()))
}

/// Checks that no Trigger in the namespace reports a problem.
async fn check_triggers(client: &Client) -> anyhow::Result<String> {
    let triggers = cluster::list(Api::<Trigger>::default_namespaced(client.clone()), None).await?;
    let problem = |trigger: &Trigger| {
        let message = trigger.status.clone().filter(|status| status.reason.is_some())?.message?;
        Some(format!("{}: {message}", trigger.name_any()))
    };
    let problems: Vec<_> = triggers.iter().filter_map(problem).collect();
    ensure!(problems.is_empty(), problems.join("\n"));
    Ok(format!("{} found; none stalled", triggers.len()))
}
