//! A NATS server, the operator's runtime and real agents, on loopback.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use limpet_agent::process::{Launch, Program, Tree};
use limpet_crds::{Phase, WorkerPhase, WorkerPoolSpec};
use limpet_engine::{Changes, Input, RunHeader, Settings, Submission, Templates, WorkerFacts, WorkerKey};
use limpet_operator::{
    projection,
    runtime::{Handle, Login, NatsOptions, News, Runtime, Storage, patiently},
};
use limpet_protocol::{NatsAccess, RunId, env};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{sync::mpsc, task::JoinSet, time::timeout};

pub const NAMESPACE: &str = "bench";
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

pub struct Server {
    tree: Tree,
    pub folder: TempDir,
    pub url: String,
    pub token: String,
}

async fn start(words: &[&str], env: &[(&str, String)], folder: &Path, log: &Path) -> anyhow::Result<Tree> {
    let program = Program::Command(words.iter().map(ToString::to_string).collect());
    let env = env.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
    let log = fs::File::create(log)?;
    Ok(Tree::start(&Launch { program, env, hidden: Vec::new(), folder: Some(folder.into()) }, || {
        log.try_clone().map_or(Stdio::null(), Into::into)
    })
    .await?)
}

/// One of the programs that were built with this one.
pub fn sibling(name: &str) -> anyhow::Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

impl Server {
    pub async fn start(is_synced: bool) -> anyhow::Result<Self> {
        // Not in /tmp, which may be memory.
        Self::start_in(tempfile::tempdir_in("/var/tmp")?, is_synced).await
    }

    pub async fn restart(mut self, is_synced: bool) -> anyhow::Result<Self> {
        self.tree.stop().await;
        Self::start_in(self.folder, is_synced).await
    }

    async fn start_in(folder: TempDir, is_synced: bool) -> anyhow::Result<Self> {
        let (home, token) = (folder.path(), uuid::Uuid::new_v4().simple().to_string());
        let jetstream = json!({"store_dir": ".", "sync_interval": if is_synced { "always" } else { "2m" }});
        fs::write(
            home.join("nats.json"),
            json!({"listen": "127.0.0.1:-1", "jetstream": jetstream, "authorization": {"token": token}}).to_string(),
        )?;
        fs::write(home.join("token"), &token)?;
        let tree = start(&["nats-server", "--config", "nats.json"], &[], home, &home.join("nats.log")).await?;
        let address = || async {
            let log = fs::read_to_string(home.join("nats.log"))?;
            let line = log.lines().find_map(|line| line.split_once("client connections on "));
            Ok(format!("nats://{}", line.with_context(|| log.clone())?.1))
        };
        Ok(Self { tree, url: patiently("start nats-server", address).await?, token, folder })
    }

    pub async fn storage(&self) -> anyhow::Result<Storage> {
        let login = Login::Token(self.token.clone());
        Storage::open(&NatsOptions {
            servers: vec![self.url.clone()],
            login,
            ca: None,
            replicas: 1,
            log_bytes: 64 << 20,
        })
        .await
    }
}

pub fn facts(name: &str, pool: &WorkerPoolSpec) -> anyhow::Result<WorkerFacts> {
    let id = uuid::Uuid::new_v4().to_string();
    let bare = projection::bare_facts(WorkerKey::new(NAMESPACE, name), id.parse()?, "pool", pool);
    Ok(WorkerFacts { node: Some("node".into()), pod: Some(id), ..bare })
}

pub fn submission(spec: &Value) -> anyhow::Result<(RunId, Input)> {
    let id: RunId = uuid::Uuid::new_v4().to_string().parse()?;
    let header = RunHeader {
        id: id.clone(),
        namespace: NAMESPACE.into(),
        name: "run".into(),
        created_at: limpet_operator::now(),
    };
    Ok((id, Input::Submit(Submission::compile(header, limpet_crds::read("spec", spec)?, &Templates::new())?)))
}

/// A hard run whose steps follow each other.
pub fn chain(length: usize, step: impl Fn(usize) -> Value) -> Value {
    let link = |at: usize| {
        let mut step = step(at);
        (step["name"], step["dependsOn"]) =
            (format!("s{at}").into(), at.checked_sub(1).map(|it| format!("s{it}")).into_iter().collect());
        step
    };
    json!({"sticky": "hard", "timeout": "1h", "steps": (0..length).map(link).collect::<Vec<_>>()})
}

pub fn pool(mut fields: Value) -> anyhow::Result<WorkerPoolSpec> {
    fields["template"] = json!({"spec": {"containers": [{"name": "main", "image": "none"}]}});
    if fields["handler"].is_null() {
        fields["handler"] = json!({"command": ["python3", format!("{SOURCE}/handler.py")]});
    }
    Ok(limpet_crds::read("spec", &fields)?)
}

pub struct Rig {
    pub storage: Storage,
    pub handle: Handle,
    news: mpsc::UnboundedReceiver<News>,
    agents: Vec<Tree>,
    _runtime: JoinSet<anyhow::Result<std::convert::Infallible>>,
}

impl Rig {
    /// Returns once the workers are ready.
    pub async fn start(server: &Server, workers: usize, pool: &WorkerPoolSpec) -> anyhow::Result<Self> {
        let (storage, (sender, news)) = (server.storage().await?, mpsc::unbounded_channel());
        let runtime = Runtime::open(storage.clone(), Settings::default(), Arc::default()).await?;
        let (handle, mut tasks) = (runtime.handle(), JoinSet::new());
        tasks.spawn(runtime.run(sender));
        let mut rig = Self { storage, handle, news, agents: Vec::new(), _runtime: tasks };
        let home = server.folder.path();
        for number in 0..workers {
            let facts = facts(&format!("w-{number}"), pool)?;
            let nats = NatsAccess {
                servers: vec![server.url.clone()],
                ca: None,
                token_file: home.join("token"),
                api_prefix: "$JS.API".into(),
            };
            let folders = ["workspaces", "run"].map(|name| home.join(facts.id.to_string()).join(name));
            let config = json!(projection::agent_config(&facts, &pool.settings()?, nats, folders)).to_string();
            let variables = [(env::CONFIG, config), (env::POD_UID, facts.id.to_string()), (env::NODE, "node".into())];
            let agent = sibling(limpet_agent::NAME)?.display().to_string();
            rig.agents.push(start(&[&agent, "run"], &variables, home, &home.join(format!("w-{number}.log"))).await?);
            rig.handle.send(Input::Worker(Box::new(facts)));
        }
        let mut ready = BTreeSet::new();
        while ready.len() < workers {
            let changed = rig.changes().await?.workers.into_iter();
            ready.extend(changed.filter(|(_, view)| view.phase == Some(WorkerPhase::Ready)).map(|(key, _)| key));
        }
        Ok(rig)
    }

    pub async fn changes(&mut self) -> anyhow::Result<Changes> {
        match timeout(Duration::from_secs(120), self.news.recv())
            .await
            .context("nothing has happened for two minutes")?
        {
            Some(News::Changes(changes)) => Ok(changes),
            _ => anyhow::bail!("the runtime has ended"),
        }
    }

    /// Keeps `at_once` runs going until all have succeeded. Returns the seconds that took.
    pub async fn run(&mut self, specs: impl IntoIterator<Item = &Value>, at_once: usize) -> anyhow::Result<f64> {
        let (mut specs, mut live, start) = (specs.into_iter(), 0, Instant::now());
        loop {
            for spec in specs.by_ref().take(at_once - live) {
                self.handle.send(submission(spec)?.1);
                live += 1;
            }
            if live == 0 {
                return Ok(start.elapsed().as_secs_f64());
            }
            for (id, status) in self.changes().await?.runs.into_iter().filter(|(_, status)| status.is_finished()) {
                ensure!(status.phase == Some(Phase::Succeeded), "a run failed: {:?}", status.message);
                self.handle.send(Input::Forget(id));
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

/// The resident MiB of each process whose environment holds `mark`, with its command line.
pub fn residents(mark: &str) -> Vec<(String, f64)> {
    let process = |folder: PathBuf| {
        let text =
            |name| fs::read(folder.join(name)).ok().map(|bytes| String::from_utf8_lossy(&bytes).replace('\0', " "));
        text("environ")?.contains(mark).then(|| Some((text("cmdline")?, resident(&folder)?)))?
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| process(entry.path())).collect()
}

pub fn resident(process: &Path) -> Option<f64> {
    let status = fs::read_to_string(process.join("status")).ok()?;
    let kib: f64 =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024.0)
}
