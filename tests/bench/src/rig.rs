//! The benchmarks' test rig: a NATS server, the operator's runtime and real agents, on loopback and without Kubernetes.

use std::{
    collections::BTreeSet,
    path::Path,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt};
use limpet_agent::process::Tree;
use limpet_crds::{Phase, WorkerPhase, WorkerPoolSpec};
use limpet_engine::{Changes, Firing, Input, RunHeader, Settings, Submission, Templates, WorkerFacts, WorkerKey};
use limpet_operator::projection;
use limpet_protocol::{NatsAccess, RunId, env, subjects};
use limpet_runtime::{Completion, Handle, Host, Runtime, Started, Storage};
use serde_json::{Value, json};
use tokio::time::{sleep_until, timeout};

use crate::server::{Server, sibling_program, start_process};

pub const NAMESPACE: &str = "bench";
/// The directory of this crate, which contains the handler.
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// Describes a new worker of the pool to the engine.
pub fn facts(name: &str, pool: &WorkerPoolSpec) -> anyhow::Result<WorkerFacts> {
    let id = uuid::Uuid::new_v4().to_string();
    let bare = projection::initial_facts(WorkerKey::new(NAMESPACE, name), id.parse()?, "pool", pool);
    Ok(WorkerFacts { node: Some("node".into()), pod: Some(id), ..bare })
}

/// Compiles a Workflow spec. Returns the new run's ID and the input that submits it.
pub fn submission(spec: &Value) -> anyhow::Result<(RunId, Input)> {
    let id: RunId = uuid::Uuid::new_v4().to_string().parse()?;
    let header = RunHeader {
        id: id.clone(),
        namespace: NAMESPACE.into(),
        name: "run".into(),
        created_at: limpet_runtime::now(),
    };
    let submission = Submission::compile(header, limpet_crds::read("spec", spec)?, &Templates::new())?;
    Ok((id, Input::Submit(submission)))
}

/// Returns the spec of a hard-sticky run in which each step depends on the previous one. `step` gives the other fields
/// of the step at each index.
pub fn chain(length: usize, step: impl Fn(usize) -> Value) -> Value {
    let link = |index: usize| {
        let mut step = step(index);
        step["name"] = format!("s{index}").into();
        step["dependsOn"] = if index == 0 { json!([]) } else { json!([format!("s{}", index - 1)]) };
        step
    };
    json!({"sticky": "hard", "timeout": "1h", "steps": (0..length).map(link).collect::<Vec<_>>()})
}

/// Returns the spec of a run that stays live: it has a worker and an output, and sleeps before its last step.
pub fn live_run() -> Value {
    chain(3, |index| if index == 1 { json!({"sleep": "50m"}) } else { json!({"task": "describe"}) })
}

/// Returns the spec of a run whose only step appends the seconds from now until its start to `log`.
pub fn delay_probe(log: &Path) -> anyhow::Result<Value> {
    let input = json!({"since": SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64(), "log": log});
    Ok(json!({"steps": [{"name": "probe", "task": "note_delay", "input": input}]}))
}

/// Returns a pool spec with the given fields. The default handler is the benchmarks' `handler.py`.
pub fn pool(mut fields: Value) -> anyhow::Result<WorkerPoolSpec> {
    fields["template"] = json!({"spec": {"containers": [{"name": "main", "image": "none"}]}});
    if fields["handler"].is_null() {
        fields["handler"] = json!({"command": ["python3", format!("{SOURCE}/handler.py")]});
    }
    Ok(limpet_crds::read("spec", &fields)?)
}

/// The operator's runtime, running in this process, and the agents of its workers.
pub struct Rig {
    pub storage: Storage,
    pub handle: Handle,
    runtime: Started,
    agents: Vec<Tree>,
    workers: Vec<WorkerFacts>,
}

/// The runtime's host in a benchmark, which keeps the changes for the caller.
struct Collector(Option<Changes>);

impl Host for Collector {
    fn publish(&mut self, changes: Changes) -> anyhow::Result<Completion> {
        self.0 = Some(changes);
        Ok(Completion::Now)
    }

    fn create_workflow(&mut self, _: Firing) -> anyhow::Result<Completion> {
        anyhow::bail!("the benchmarks have no Triggers")
    }
}

impl Rig {
    /// Starts the runtime and the workers, and waits until the workers are ready.
    pub async fn start(server: &Server, workers: usize, pool: &WorkerPoolSpec) -> anyhow::Result<Self> {
        let storage = server.storage().await?;
        let mut runtime = Runtime::open(storage.clone(), Settings::default(), Arc::default()).await?;
        if let Some(store) = &server.store {
            runtime.use_store(store.clone());
        }
        let handle = runtime.handle();
        let mut rig = Self { storage, handle, runtime: runtime.start(), agents: Vec::new(), workers: Vec::new() };
        let root = server.directory.path();
        for number in 0..workers {
            let mut facts = facts(&format!("w-{number}"), pool)?;
            facts.labels.insert("number".into(), number.to_string());
            let nats = NatsAccess {
                servers: vec![server.url.clone()],
                ca: None,
                token_file: root.join("token"),
                api_prefix: "$JS.API".into(),
            };
            let directories = ["workspaces", "run"].map(|name| root.join(facts.id.to_string()).join(name));
            let config = json!(projection::agent_config(&facts, &pool.settings()?, nats, directories)).to_string();
            let variables = [(env::CONFIG, config), (env::POD_UID, facts.id.to_string()), (env::NODE, "node".into())];
            let agent = sibling_program(limpet_agent::NAME)?.display().to_string();
            let log = root.join(format!("w-{number}.log"));
            rig.agents.push(start_process(&[&agent, "run"], &variables, root, &log).await?);
            rig.workers.push(facts.clone());
            rig.handle.send(Input::Worker(Box::new(facts)));
        }
        let mut ready = BTreeSet::new();
        while ready.len() < workers {
            let changed = rig.changes().await?.workers.into_iter();
            ready.extend(changed.filter(|(_, view)| view.phase == Some(WorkerPhase::Ready)).map(|(key, _)| key));
        }
        Ok(rig)
    }

    /// Stops the runtime, and starts another that recovers these runs and takes over the same workers.
    pub async fn replace_runtime(self, server: &Server, runs: &[RunId]) -> anyhow::Result<Self> {
        let Self { agents, workers, runtime, .. } = self;
        drop(runtime);
        let storage = server.storage().await?;
        let mut runtime = Runtime::open(storage.clone(), Settings::default(), Arc::default()).await?;
        let recovered = runtime.recover(runs).await?.values().filter(|result| result.is_ok()).count();
        ensure!(recovered == runs.len(), "runs are missing");
        let handle = runtime.handle();
        for facts in &workers {
            handle.send(Input::Worker(Box::new(facts.clone())));
        }
        Ok(Self { storage, handle, runtime: runtime.start(), agents, workers })
    }

    /// Waits for the runtime's next batch of changes.
    pub async fn changes(&mut self) -> anyhow::Result<Changes> {
        let update = timeout(Duration::from_secs(120), self.runtime.next_update()).await;
        let update = update.context("the runtime has reported no change for two minutes")??;
        let mut collector = Collector(None);
        self.runtime.deliver(update, &mut collector)?;
        collector.0.context("the runtime's update had no changes")
    }

    /// Runs the specs, up to `concurrency` at a time, until all have succeeded. Returns the elapsed seconds.
    pub async fn run(&mut self, specs: impl IntoIterator<Item = &Value>, concurrency: usize) -> anyhow::Result<f64> {
        let mut specs = specs.into_iter();
        let mut live = 0;
        let start = Instant::now();
        loop {
            for spec in specs.by_ref().take(concurrency - live) {
                let (_, input) = submission(spec)?;
                self.handle.send(input);
                live += 1;
            }
            if live == 0 {
                return Ok(start.elapsed().as_secs_f64());
            }
            live -= self.count_successes().await?;
        }
    }

    /// Submits each spec once its time since the start has passed. Returns the seconds until all have succeeded.
    pub async fn run_as_they_arrive(&mut self, arrivals: Vec<(Duration, Value)>) -> anyhow::Result<f64> {
        let mut live = arrivals.len();
        let handle = self.handle.clone();
        let start = Instant::now();
        let submit = async {
            for (at, spec) in arrivals {
                sleep_until((start + at).into()).await;
                handle.send(submission(&spec)?.1);
            }
            anyhow::Ok(())
        };
        let wait = async {
            while live > 0 {
                live -= self.count_successes().await?;
            }
            Ok(())
        };
        tokio::try_join!(submit, wait)?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// Waits for the next changes, and returns how many runs have succeeded in them. Fails if any other has ended.
    async fn count_successes(&mut self) -> anyhow::Result<usize> {
        let mut count = 0;
        for (_, status) in self.changes().await?.runs.into_iter().filter(|(_, status)| status.is_finished()) {
            ensure!(status.phase == Some(Phase::Succeeded), "a run failed: {:?}", status.message);
            count += 1;
        }
        Ok(count)
    }

    pub async fn stop(self) {
        for mut agent in self.agents {
            agent.stop().await;
        }
    }
}

/// Starts a synced server whose store has `count` copies of the history of a real one-step run.
pub async fn with_finished_runs(count: usize) -> anyhow::Result<Server> {
    let server = Server::start(false).await?;
    let mut rig = Rig::start(&server, 1, &pool(json!({}))?).await?;
    rig.run([&chain(1, |_| json!({"task": "nothing"}))], 1).await?;
    let original = rig.storage.history.run_ids().await?.pop_first().context("the run has no history")?;
    let entries = rig.storage.history.read_run(&original).await?;
    let record = json!({"format": 1, "entries": entries}).to_string();
    let copy = async |_| {
        let id: RunId = uuid::Uuid::new_v4().to_string().parse()?;
        let payload = record.replace(&original.to_string(), &id.to_string());
        anyhow::Ok(rig.storage.nats.jetstream.publish(subjects::history(&id), payload.into()).await?.await?)
    };
    futures::stream::iter(0..count).map(copy).buffered(256).try_for_each(async |_| Ok(())).await?;
    rig.stop().await;
    server.restart(true).await
}
