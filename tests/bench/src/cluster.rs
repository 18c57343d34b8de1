//! Measures Limpet through the test cluster's API server, with the chart's defaults: TLS, accounts and synced history.
//!
//! - Latency, given as runs per second: the reciprocal of the median time from creating a ten-step run until a watch
//!   sees it succeed, over 21 runs made one at a time. The baseline is the reciprocal of the time to run ten pods in
//!   sequence.
//! - Throughput: 400 one-step runs, created by eight concurrent clients, divided by the time until all have succeeded.
//!   The baseline is the rate at which the same clients create a Workflow and write its status once.
//! - Writes per run: the API server's count of write requests during those 400 runs, without the creates.
//! - Idle writes: the same count over 20 seconds with no runs. Writes to the leader election Lease are not counted.
//! - Memory: the resident memory of one operator process once 10,000 hard runs wait in a `sleep` step. Each has
//!   a worker, and the output of its first step.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, Client, ResourceExt,
    api::{ListParams, Patch, PatchParams, PostParams},
    runtime::{WatchStreamExt, wait::await_condition, watcher},
};
use limpet_crds::{Phase, WorkerPool, Workflow, labels};
use serde_json::{Value, from_value, json};
use tokio::time::sleep;

use crate::{
    Scale,
    figure::{Figure, Target, median},
    memory::processes_with_env,
    rig::{SOURCE, chain, live_run},
    throughput,
};

const IMAGE: &str = "limpet.test/worker:1";
/// The number of concurrent API requests with which runs are created.
const CLIENTS: usize = 8;

/// Returns the five figures, in the order of the module's header.
pub async fn measure(scale: Scale) -> anyhow::Result<Vec<Figure>> {
    let client = Client::try_default().await?;
    let workflows = Api::<Workflow>::default_namespaced(client.clone());
    start_pool(&client).await?;
    let ten_steps = throughput::spec();
    let one_step = chain(1, |_| json!({"task": "nothing"}));
    let runs = scale.pick(400, 8);

    let mut speed = Figure::new(
        "Runs of ten no-op steps, one at a time, create to Finished",
        "ten pods in a row",
        "runs/s",
        Target::AtLeast(200.0),
    );
    let mut rate = Figure::new(
        "Run throughput through the API server",
        "a create and a status write",
        "runs/s",
        Target::AtLeast(0.4),
    );
    let mut writes = Figure::new("Operator's API writes for a one-step run", "budget", "writes", Target::AtMost(1.0));
    for round in 0..scale.pick(3, 1) {
        let mut times = Vec::new();
        for number in 0..scale.pick(21, 1) {
            times.push(run_all(&workflows, &format!("speed-{round}-{number}"), &ten_steps, 1).await?);
            sleep(Duration::from_millis(100)).await;
        }
        let pods = scale.pick(10, 1);
        let pod_seconds = run_pods_sequentially(&client, pods).await?;
        speed.rounds.push((1.0 / median(&times), pods as f64 / 10.0 / pod_seconds));

        let bare = baseline_rate(&workflows, &one_step, runs).await?;
        let before = count_writes(&client).await?;
        let seconds = run_all(&workflows, &format!("rate-{round}"), &one_step, runs).await?;
        rate.rounds.push((runs as f64 / seconds, bare));
        let writes_per_run = (count_writes(&client).await? - before) / runs as f64;
        // Subtract each run's create, which this program makes.
        writes.rounds.push((writes_per_run - 1.0, 3.0));
    }

    // The pool's status covers the last minute, so the operator is not idle until that minute has passed.
    sleep(Duration::from_secs(scale.pick(75, 0) as u64)).await;
    let before = count_writes(&client).await?;
    sleep(Duration::from_secs(scale.pick(20, 0) as u64)).await;
    let idle = Figure::new(
        "Operator's API writes in 20 idle seconds, excluding the lease",
        "one write",
        "writes",
        Target::AtMost(0.0),
    );
    let idle = idle.with_round(count_writes(&client).await? - before, 1.0);
    let memory = measure_memory(&client, &workflows, scale.pick(10_000, 10)).await?;
    Ok(vec![speed, rate, writes, idle, memory])
}

/// Creates a pool of one worker, and waits until it is ready.
async fn start_pool(client: &Client) -> anyhow::Result<()> {
    let handler = std::fs::read_to_string(format!("{SOURCE}/handler.py"))?;
    let template = json!({"spec": {"containers": [{"name": "main", "image": IMAGE}]}});
    let spec = json!({
        "slots": throughput::CONCURRENCY,
        "maxRuns": 10_000,
        "handler": {"command": ["python3", "-c", handler]},
        "template": template,
    });
    let pools = Api::<WorkerPool>::default_namespaced(client.clone());
    pools.create(&PostParams::default(), &WorkerPool::new("bench", from_value(spec)?)).await?;
    let is_ready = |pool: Option<&WorkerPool>| {
        pool.and_then(|pool| pool.status.as_ref()).is_some_and(|status| status.ready_replicas == 1)
    };
    tokio::time::timeout(Duration::from_secs(120), await_condition(pools, "bench", is_ready)).await??;
    Ok(())
}

async fn create(workflows: &Api<Workflow>, spec: &Value, labels: Value) -> anyhow::Result<Workflow> {
    let workflow = from_value(json!({"metadata": {"generateName": "bench-", "labels": labels}, "spec": spec}))?;
    Ok(workflows.create(&PostParams::default(), &workflow).await?)
}

/// Creates `count` runs with the label `batch`. Returns the seconds from the first create until a watch has seen each
/// of them in `phase`.
async fn create_and_wait(
    workflows: &Api<Workflow>,
    batch: &str,
    spec: &Value,
    count: usize,
    phase: Phase,
) -> anyhow::Result<f64> {
    let mut events = watcher(workflows.clone(), watcher::Config::default().labels(&format!("batch={batch}")))
        .default_backoff()
        .boxed();
    while !matches!(events.try_next().await?, Some(watcher::Event::InitDone)) {}
    // The watch itself opens only when it is polled.
    let _ = tokio::time::timeout(Duration::from_millis(100), events.next()).await;
    let start = Instant::now();
    let creates = stream::iter(0..count)
        .map(Ok)
        .try_for_each_concurrent(CLIENTS, async |_| create(workflows, spec, json!({"batch": batch})).await.map(drop));
    let arrivals = async {
        let mut changed = events.applied_objects();
        let mut arrived = BTreeSet::new();
        while arrived.len() < count {
            let run = tokio::time::timeout(Duration::from_secs(120), changed.try_next())
                .await??
                .context("the watch has ended")?;
            let status = run.status.clone().unwrap_or_default();
            ensure!(status.phase != Some(Phase::Failed), "a run failed: {:?}", status.message);
            if status.phase == Some(phase) {
                arrived.insert(run.name_any());
            }
        }
        Ok(start.elapsed().as_secs_f64())
    };
    let ((), seconds) = tokio::try_join!(creates, arrivals)?;
    Ok(seconds)
}

/// Creates `count` runs, and returns the seconds until all have succeeded.
async fn run_all(workflows: &Api<Workflow>, batch: &str, spec: &Value, count: usize) -> anyhow::Result<f64> {
    create_and_wait(workflows, batch, spec, count, Phase::Succeeded).await
}

/// Runs `count` pods that exit at once, each after the previous one has succeeded. Returns the elapsed seconds.
async fn run_pods_sequentially(client: &Client, count: usize) -> anyhow::Result<f64> {
    let pods = Api::<Pod>::default_namespaced(client.clone());
    let start = Instant::now();
    let container = json!({"name": "main", "image": IMAGE, "command": ["true"]});
    let pod: Pod = from_value(
        json!({"metadata": {"generateName": "step-"}, "spec": {"restartPolicy": "Never", "containers": [container]}}),
    )?;
    for _ in 0..count {
        let name = pods.create(&PostParams::default(), &pod).await?.name_any();
        let has_succeeded =
            |pod: Option<&Pod>| pod.and_then(|pod| pod.status.as_ref()?.phase.as_deref()) == Some("Succeeded");
        tokio::time::timeout(Duration::from_secs(120), await_condition(pods.clone(), &name, has_succeeded)).await??;
    }
    Ok(start.elapsed().as_secs_f64())
}

/// Returns how many Workflows per second the API server can create and give one status write. They have the finished
/// label, so that the operator ignores them.
async fn baseline_rate(workflows: &Api<Workflow>, spec: &Value, count: usize) -> anyhow::Result<f64> {
    let start = Instant::now();
    let status = Patch::Merge(json!({"status": {"phase": "Succeeded"}}));
    let pair = async |_| {
        let name = create(workflows, spec, json!({labels::FINISHED: "true"})).await?.name_any();
        workflows.patch_status(&name, &PatchParams::default(), &status).await?;
        anyhow::Ok(())
    };
    stream::iter(0..count).map(Ok).try_for_each_concurrent(CLIENTS, pair).await?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

/// Returns the API server's own count of write requests for the resources that the operator may write: Limpet's custom
/// resources, Events and pods. It first waits for the last writes to arrive.
async fn count_writes(client: &Client) -> anyhow::Result<f64> {
    sleep(Duration::from_secs(2)).await;
    let metrics = client.request_text(http::Request::get("/metrics").body(Vec::new())?).await?;
    let has = |line: &str, label: &str, values: &[&str]| {
        values.iter().any(|value| line.contains(&format!(r#"{label}="{value}""#)))
    };
    let writes = metrics.lines().filter(|line| {
        let is_operator_resource = has(line, "group", &["limpet.dev", "events.k8s.io"])
            || (has(line, "resource", &["pods"]) && has(line, "subresource", &[""]));
        line.starts_with("apiserver_request_total")
            && is_operator_resource
            && has(line, "verb", &["POST", "PUT", "PATCH", "APPLY", "DELETE"])
    });
    Ok(writes.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum())
}

/// Measures the operator's resident memory with `runs` live runs.
async fn measure_memory(client: &Client, workflows: &Api<Workflow>, runs: usize) -> anyhow::Result<Figure> {
    create_and_wait(workflows, "sleepers", &live_run(), runs, Phase::Waiting).await?;
    let operators = Api::<Pod>::all(client.clone())
        .list(&ListParams::default().labels("app.kubernetes.io/component=operator"))
        .await?;
    let marker = format!("LIMPET_POD_NAME={}", operators.items.first().context("there is no operator")?.name_any());
    let figure = Figure::new(format!("Operator's memory with {runs} live runs"), "budget", "MiB", Target::AtMost(1.0));
    let (_, mib) = processes_with_env(&marker).into_iter().next().context("cannot find the operator's process")?;
    Ok(figure.with_round(mib, 150.0))
}
