//! Runs the local mode's workers as child processes. Each gets the `env` of its pod template, and starts in the
//! directory of its pool's manifest.

use std::{
    collections::BTreeSet,
    path::Path,
    process::Stdio,
    time::{Duration, SystemTime},
};

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use limpet_agent::process::{Exit, Launch, Program, Tree};
use limpet_crds::WorkerPoolSpec;
use limpet_engine::{ContainerExit, ExitCause, Input, WorkerFacts, WorkerKey};
use limpet_operator::projection::{self, gpu};
use limpet_protocol::{AgentConfig, NatsAccess, env};
use limpet_runtime::Handle;
use nix::unistd::{SysconfVar, gethostname, sysconf};
use serde_json::json;
use tokio::{sync::mpsc, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::{
    manifests::Manifest,
    view::{WorkerOutput, read_worker_output},
};

const RESTART_DELAY: Duration = Duration::from_secs(1);

/// The local workers, each with a task that restarts its agent.
pub struct Workers {
    /// The live view that receives the workers' output. Without one, they write directly to standard error.
    live_view: Option<mpsc::Sender<WorkerOutput>>,
    keys: BTreeSet<WorkerKey>,
    supervisors: JoinSet<()>,
    stopping: CancellationToken,
}

impl Workers {
    pub fn new(live_view: Option<mpsc::Sender<WorkerOutput>>) -> Self {
        Self { live_view, keys: BTreeSet::new(), supervisors: JoinSet::new(), stopping: CancellationToken::new() }
    }

    /// Starts the workers of a pool and registers them with the runtime. Their files go under `base_directory`.
    pub fn start(
        &mut self,
        pool: &Manifest,
        namespace: &str,
        nats: &NatsAccess,
        base_directory: &Path,
        runtime: &Handle,
    ) -> anyhow::Result<()> {
        let settings = pool.spec::<WorkerPoolSpec>()?.settings()?;
        let spec = &settings.spec;
        let container = &settings.container;
        let node = local_node()?;
        let name = pool.metadata.name.as_deref().with_context(|| format!("{pool}: a pool needs a metadata.name"))?;
        let namespace = pool.metadata.namespace.as_deref().unwrap_or(namespace);
        let variables = container.env.iter().flatten();
        for variable in variables.clone() {
            if variable.value_from.is_some() && std::env::var_os(&variable.name).is_none() {
                eprintln!(
                    "warning: {pool}: {} comes from the cluster; export it to pass it to local workers",
                    variable.name
                );
            }
        }

        let mut count = spec.autoscale.as_ref().map_or(spec.replicas, |bounds| bounds.min.max(1));
        if count > 1 && spec.handler.as_ref().is_some_and(|handler| handler.http.is_some()) {
            eprintln!("warning: {pool}: starting only one local worker, since more would need the same port");
            count = 1;
        }
        // A local pool never changes, so it has the revision that its workers have by default.
        runtime.send(Input::Pool { namespace: namespace.into(), name: name.into(), revision: Some(String::new()) });
        for ordinal in 0..count {
            let key = WorkerKey::new(namespace, &format!("{name}-{ordinal}"));
            ensure!(self.keys.insert(key.clone()), "{pool}: two pools have this name");
            let id = uuid::Uuid::new_v4().to_string();
            let gpu = gpu::container_gpus(container, &node);
            let facts = WorkerFacts {
                labels: projection::worker_labels(name, spec, node.labels(), gpu.as_ref()),
                capacity: projection::capacity(container, settings.template.spec.as_ref(), &node),
                gpu,
                node: node.metadata.name.clone(),
                pod: Some(id.clone()),
                ..projection::initial_facts(key, id.parse()?, name, spec)
            };
            // The directory is named by a number, because the path of the handler's socket must be short.
            let directories =
                ["workspaces", "run"].map(|leaf| base_directory.join(self.keys.len().to_string()).join(leaf));
            let config = projection::agent_config(&facts, &settings, nats.clone(), directories);
            let config = serde_json::to_string(&AgentConfig { has_live_view: self.live_view.is_some(), ..config })?;
            let log_level = std::env::var("LIMPET_LOG").unwrap_or_else(|_| "error".into());
            let agent_env =
                [(env::CONFIG, config), (env::POD_UID, id), (env::NODE, node.name_any()), ("LIMPET_LOG", log_level)];
            let template_env = variables
                .clone()
                .filter(|variable| variable.value_from.is_none())
                .map(|variable| (variable.name.clone(), variable.value.clone().unwrap_or_default()));
            let working_directory = pool.file.parent().filter(|parent| parent.is_dir() && !parent.starts_with("/dev"));
            let launch = Launch {
                program: Program::Agent,
                env: template_env.chain(agent_env.map(|(name, value)| (name.into(), value))).collect(),
                hidden: Vec::new(),
                folder: working_directory.map(Into::into),
            };
            runtime.send(Input::Worker(Box::new(facts.clone())));
            self.supervisors.spawn(supervise(
                launch,
                facts,
                runtime.clone(),
                self.live_view.clone(),
                self.stopping.clone(),
            ));
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.keys.len()
    }

    /// Stops all workers and waits for their processes to exit.
    pub async fn stop(self) {
        self.stopping.cancel();
        self.supervisors.join_all().await;
    }
}

/// Runs a worker's agent until `stopping` is cancelled, and restarts it as a kubelet would restart its container.
async fn supervise(
    launch: Launch,
    mut facts: WorkerFacts,
    runtime: Handle,
    live_view: Option<mpsc::Sender<WorkerOutput>>,
    stopping: CancellationToken,
) {
    // Standard output is reserved for the command's result.
    let output = || if live_view.is_some() { Stdio::piped() } else { Stdio::from(std::io::stderr()) };
    loop {
        let started_at = microseconds_now();
        let mut cause = ExitCause::Other;
        let problem = match Tree::start(&launch, output).await {
            Ok(mut tree) => {
                if let (Some(view), (Some(stdout), Some(stderr))) = (&live_view, tree.take_output()) {
                    tokio::spawn(read_worker_output(stdout, view.clone()));
                    tokio::spawn(read_worker_output(stderr, view.clone()));
                }
                stopping.run_until_cancelled(tree.wait()).await;
                let exit = tree.stop().await;
                if exit == Exit::OutOfMemory {
                    cause = ExitCause::OutOfMemory;
                }
                format!("its agent {exit}")
            }
            Err(error) => format!("its agent could not start: {error}"),
        };
        facts.last_exit = Some(ContainerExit { sessions: started_at..microseconds_now(), cause });
        runtime.send(Input::Worker(Box::new(WorkerFacts { pod_problem: Some(problem), ..facts.clone() })));
        let slept = stopping.run_until_cancelled(tokio::time::sleep(RESTART_DELAY)).await;
        if slept.is_none() {
            return;
        }
        runtime.send(Input::Worker(Box::new(facts.clone())));
    }
}

fn microseconds_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros().try_into().unwrap_or(u64::MAX)
}

/// Describes this machine as a Node, with its hostname, architecture, CPUs and memory.
fn local_node() -> anyhow::Result<Node> {
    let name = gethostname()?.to_string_lossy().to_lowercase();
    let arch = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    let [pages, page_size] =
        [SysconfVar::_PHYS_PAGES, SysconfVar::PAGE_SIZE].map(|variable| sysconf(variable).ok().flatten().unwrap_or(0));
    let allocatable =
        json!({"cpu": std::thread::available_parallelism()?.to_string(), "memory": (pages * page_size).to_string()});
    Ok(serde_json::from_value(json!({
        "metadata": {"name": name, "labels": {"kubernetes.io/hostname": name, "kubernetes.io/arch": arch}},
        "status": {"allocatable": allocatable},
    }))?)
}
