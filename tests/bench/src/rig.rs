//! The benchmarks' test rig: a NATS server, the operator's runtime and real agents, on loopback and without Kubernetes.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt};
use limpet_agent::process::{Launch, Program, Tree};
use limpet_crds::{Phase, WorkerPhase, WorkerPoolSpec};
use limpet_engine::{Changes, Firing, Input, RunHeader, Settings, Submission, Templates, WorkerFacts, WorkerKey};
use limpet_operator::projection;
use limpet_protocol::{NatsAccess, RunId, env, subjects};
use limpet_runtime::{Completion, Handle, Host, NatsOptions, Runtime, Started, Storage, retry_with_deadline};
use limpet_store::StoreLink;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::time::timeout;

pub const NAMESPACE: &str = "bench";
/// The directory of this crate, which contains the handler.
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// A nats-server child process. Its temporary directory also contains the agents' files.
pub struct Server {
    tree: Tree,
    pub directory: TempDir,
    pub url: String,
    pub token: String,
    /// The artifact store that rigs on this server use.
    pub store: Option<StoreLink>,
}

/// Starts a process in `directory`, with its output in the file `log`.
pub async fn start_process(
    command: &[&str],
    env: &[(&str, String)],
    directory: &Path,
    log: &Path,
) -> anyhow::Result<Tree> {
    let program = Program::Command(command.iter().map(ToString::to_string).collect());
    let env = env.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
    let log = fs::File::create(log)?;
    let launch = Launch { program, env, hidden: Vec::new(), folder: Some(directory.into()) };
    Ok(Tree::start(&launch, || log.try_clone().map_or(Stdio::null(), Into::into)).await?)
}

/// Returns the path of a program that was built into the same directory as this one.
pub fn sibling_program(name: &str) -> anyhow::Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

impl Server {
    /// Starts a server with an empty store. With `is_synced`, it syncs every write to disk.
    pub async fn start(is_synced: bool) -> anyhow::Result<Self> {
        // Avoid /tmp, which may be an in-memory file system.
        Self::start_in(tempfile::tempdir_in("/var/tmp")?, is_synced).await
    }

    /// Restarts the server with the same store.
    pub async fn restart(mut self, is_synced: bool) -> anyhow::Result<Self> {
        self.tree.stop().await;
        Self::start_in(self.directory, is_synced).await
    }

    async fn start_in(directory: TempDir, is_synced: bool) -> anyhow::Result<Self> {
        let root = directory.path();
        let token = uuid::Uuid::new_v4().simple().to_string();
        let jetstream = json!({"store_dir": ".", "sync_interval": if is_synced { "always" } else { "2m" }});
        fs::write(
            root.join("nats.json"),
            json!({"listen": "127.0.0.1:-1", "jetstream": jetstream, "authorization": {"token": token}}).to_string(),
        )?;
        fs::write(root.join("token"), &token)?;
        let tree = start_process(&["nats-server", "--config", "nats.json"], &[], root, &root.join("nats.log")).await?;
        let address = || async {
            let log = fs::read_to_string(root.join("nats.log"))?;
            let line = log.lines().find_map(|line| line.split_once("client connections on "));
            Ok(format!("nats://{}", line.with_context(|| log.clone())?.1))
        };
        let url = retry_with_deadline("start nats-server", address).await?;
        Ok(Self { tree, url, token, directory, store: None })
    }

    /// Opens the runtime's storage on a new connection.
    pub async fn storage(&self) -> anyhow::Result<Storage> {
        Storage::open(&NatsOptions::single_server(self.url.clone(), self.token.clone(), 64 << 20)).await
    }
}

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
        let mut rig = Self { storage, handle, runtime: runtime.start(), agents: Vec::new() };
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
            rig.handle.send(Input::Worker(Box::new(facts)));
        }
        let mut ready = BTreeSet::new();
        while ready.len() < workers {
            let changed = rig.changes().await?.workers.into_iter();
            ready.extend(changed.filter(|(_, view)| view.phase == Some(WorkerPhase::Ready)).map(|(key, _)| key));
        }
        Ok(rig)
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
            for (_, status) in self.changes().await?.runs.into_iter().filter(|(_, status)| status.is_finished()) {
                ensure!(status.phase == Some(Phase::Succeeded), "a run failed: {:?}", status.message);
                live -= 1;
            }
        }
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

/// Returns the command line and resident memory, in MiB, of each process whose environment contains `marker`.
pub fn processes_with_env(marker: &str) -> Vec<(String, f64)> {
    memory_of_processes(marker, "VmRSS:")
}

/// The same, with the most memory that each has had.
pub fn peak_memory_of_processes(marker: &str) -> Vec<(String, f64)> {
    memory_of_processes(marker, "VmHWM:")
}

fn memory_of_processes(marker: &str, field: &str) -> Vec<(String, f64)> {
    let process = |directory: PathBuf| {
        let text =
            |name| fs::read(directory.join(name)).ok().map(|bytes| String::from_utf8_lossy(&bytes).replace('\0', " "));
        if !text("environ")?.contains(marker) {
            return None;
        }
        Some((text("cmdline")?, status_mib(&directory, field)?))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| process(entry.path())).collect()
}

/// Returns the resident memory (VmRSS), in MiB, of the process with this directory under `/proc`.
pub fn resident_mib(process: &Path) -> Option<f64> {
    status_mib(process, "VmRSS:")
}

fn status_mib(process: &Path, field: &str) -> Option<f64> {
    let status = fs::read_to_string(process.join("status")).ok()?;
    let kib: f64 = status.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024.0)
}
