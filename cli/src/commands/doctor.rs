//! `kubectl limpet doctor`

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
use limpet_crds::{Trigger, WorkerPool, Workflow};
use limpet_operator::server::Health;
use tokio::time::{error::Elapsed, timeout};

use crate::{
    cluster::{self, Target, explain},
    operator::{self, ALTERNATE_PORT, Answer, USUAL_PORT},
    view::{self, print},
};

const USUAL_SERVICE: &str = "limpet-system/limpet-operator";
/// The operator answers within 3 s, even if it has no leader to ask.
const KNOCK_LIMIT: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub struct Arguments {
    /// The operator's Service, if it cannot be found
    #[arg(long, value_name = "NAMESPACE/NAME")]
    service: Option<String>,
}

pub async fn execute(target: &Target, Arguments { service }: Arguments) -> anyhow::Result<ExitCode> {
    let client = target.connect().await?;
    let version = client.apiserver_version().await.map_err(explain)?.git_version;
    let mut is_well = report("cluster", Ok(format!("Kubernetes {version}")))? && report("kinds", kinds(&client).await)?;
    if is_well {
        is_well &= report("rights", rights(&client).await)?;
        is_well &= report("operator", operator(&client, service).await)?;
        is_well &= report("pools", pools(&client).await)?;
        is_well &= report("triggers", triggers(&client).await)?;
    }
    Ok(if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The first line of a problem says what is wrong, and the second how to mend it.
fn report(subject: &str, finding: anyhow::Result<String>) -> anyhow::Result<bool> {
    let (mark, text) = match &finding {
        Ok(text) => (console::style("ok  ").green(), text.clone()),
        Err(problem) => (console::style("FAIL").red(), format!("{problem:#}")),
    };
    let lines: Vec<_> = text.lines().map(view::plain).collect();
    print(format!("{mark}  {subject:<9} {}", lines.join(&format!("\n{:16}", "")))).map(|()| finding.is_ok())
}

async fn kinds(client: &Client) -> anyhow::Result<String> {
    let version = Workflow::api_version(&());
    let served = client.list_api_group_resources(&version).await.map(|list| list.resources).unwrap_or_default();
    let wanted = limpet_crds::definitions().map(|crd| crd.spec.names.kind);
    let missing: Vec<_> = wanted.into_iter().filter(|kind| served.iter().all(|it| it.kind != *kind)).collect();
    ensure!(
        missing.is_empty(),
        "the cluster lacks {}\nInstall or upgrade the Helm chart, with crds.install=true.",
        missing.join(", ")
    );
    Ok(format!("{version} is served"))
}

async fn rights(client: &Client) -> anyhow::Result<String> {
    let namespace = client.default_namespace();
    let [group, resource, verb, within] = ["limpet.dev", "workflows", "create", namespace].map(|it| Some(it.into()));
    let resource_attributes =
        Some(ResourceAttributes { group, resource, verb, namespace: within, ..Default::default() });
    let spec = SelfSubjectAccessReviewSpec { resource_attributes, ..Default::default() };
    let review = SelfSubjectAccessReview { spec, ..Default::default() };
    let review = Api::all(client.clone()).create(&PostParams::default(), &review).await.map_err(explain)?;
    let is_allowed = review.status.is_some_and(|status| status.allowed);
    ensure!(
        is_allowed,
        "you may not create Workflows in {namespace}\nAsk for the edit role there, or choose a namespace with -n."
    );
    Ok(format!("you may create Workflows in {namespace}"))
}

async fn operator(client: &Client, service: Option<String>) -> anyhow::Result<String> {
    let service = match service {
        Some(given) => given,
        None => find_service(client).await.unwrap_or_else(|| USUAL_SERVICE.into()),
    };
    let (namespace, name) = service.split_once('/').context("write --service NAMESPACE/NAME")?;
    let advice = format!("Look at: kubectl -n {namespace} get pods; kubectl -n {namespace} logs deployment/{name}");
    let (usual, alternate) = tokio::join!(knock(client, &service, USUAL_PORT), knock(client, &service, ALTERNATE_PORT));
    let (answer, detour) = match (usual, alternate) {
        (Ok(answer), _) => (answer, ""),
        (Err(_), Ok(answer)) => (answer, "\nThe API server cannot reach its port 8080, so this plugin uses 9443."),
        (Err(error), _) if is_blocked(&error) => bail!(
            "the API server cannot reach the pods of {service}: {error:#}\n\
             Let the control plane connect to their port 8080 or 9443, in the firewall or the nodes' security group."
        ),
        (Err(error), _) => {
            bail!("{service} does not answer: {error:#}\n{advice}\nIf it is installed elsewhere, give --service.")
        }
    };
    let health: Health = operator::decode(answer)?;
    if let Some(problem) = health.problem {
        bail!("{problem}\n{advice}");
    }
    let own = env!("CARGO_PKG_VERSION");
    let remark = if health.version == own { String::new() } else { format!("; this plugin is {own}") };
    Ok(format!("{} leads in {namespace}, and NATS keeps its history{remark}{detour}", health.version))
}

async fn knock(client: &Client, service: &str, port: &str) -> anyhow::Result<Answer> {
    let answer = timeout(KNOCK_LIMIT, operator::ask(client, service, port, "health", "")).await;
    answer.with_context(|| format!("no answer in {KNOCK_LIMIT:?}"))?
}

/// For a Service with no ready pod, the API server says so at once, and dials nothing.
fn is_blocked(error: &anyhow::Error) -> bool {
    error.is::<Elapsed>() || error.to_string().contains("error trying to reach service")
}

async fn find_service(client: &Client) -> Option<String> {
    let ours = ListParams::default().labels("app.kubernetes.io/name=limpet,app.kubernetes.io/component=operator");
    if let Some(service) =
        Api::<Service>::all(client.clone()).list(&ours).await.ok().and_then(|list| list.items.into_iter().next())
    {
        return Some(format!("{}/{}", service.namespace()?, service.name_any()));
    }
    let runs = Api::<Workflow>::default_namespaced(client.clone()).list(&ListParams::default().limit(20)).await.ok()?;
    runs.into_iter().find_map(|run| Some(operator::without_port(&run.status?.read_service?).into()))
}

async fn pools(client: &Client) -> anyhow::Result<String> {
    let pools = cluster::list(Api::<WorkerPool>::default_namespaced(client.clone()), None).await?;
    if pools.is_empty() {
        return Ok(format!("{} has none yet; steps that run code need one", client.default_namespace()));
    }
    let problem = |pool: &WorkerPool| {
        let (name, status) = (pool.name_any(), pool.status.clone().unwrap_or_default());
        if status.conditions.is_empty() {
            return Some(format!("{name} has no status\nIf the chart sets watchNamespaces, add this namespace."));
        }
        Some(format!(
            "{name}: {}\nLook at: kubectl describe workerpool {name}; kubectl limpet workers -o wide",
            status.message?
        ))
    };
    let problems: Vec<_> = pools.iter().filter_map(problem).collect();
    ensure!(problems.is_empty(), problems.join("\n"));
    let ready: u32 = pools.iter().filter_map(|pool| Some(pool.status.as_ref()?.ready_replicas)).sum();
    Ok(format!("{}; workers ready: {ready}", pools.len()))
}

async fn triggers(client: &Client) -> anyhow::Result<String> {
    let triggers = cluster::list(Api::<Trigger>::default_namespaced(client.clone()), None).await?;
    let problem = |trigger: &Trigger| {
        let message = trigger.status.clone().filter(|status| status.reason.is_some())?.message?;
        Some(format!("{}: {message}", trigger.name_any()))
    };
    let problems: Vec<_> = triggers.iter().filter_map(problem).collect();
    ensure!(problems.is_empty(), problems.join("\n"));
    Ok(format!("{}, none of them stalled", triggers.len()))
}
