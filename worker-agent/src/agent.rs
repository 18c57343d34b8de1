//! The agent's shared state.

use std::{
    collections::{BTreeMap, HashMap},
    env, fs,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, OnceLock},
    time::SystemTime,
};

use anyhow::Context;
use limpet_protocol::{
    AgentConfig, BindingId, Gpus, Health, Heartbeat, Incarnation, StatePolicy, Task, Transfers,
    env::{CONFIG, NODE, POD_UID},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, watch};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    connection::HandlerState,
    gpus,
    lanes::Lanes,
    lock,
    operator_client::OperatorClient,
    persistence::PersistentWorkspace,
    printer::Printer,
    process::{Exit, Spawner},
    registry::AttemptRegistry,
    store::Store,
    warm_keys::WarmKeyTracker,
    workspaces::{self, Workspaces, delete_in_background},
};

/// The state that all attempts and background tasks of the agent share.
pub struct Agent {
    pub config: AgentConfig,
    pub node: String,
    pod_uid: String,
    /// Identifies this agent process. It is the start time, in microseconds since the Unix epoch.
    pub session: u64,
    pub operator: Arc<OperatorClient>,
    pub store: Store,
    pub workspaces: Workspaces,
    persistent_workspaces: Mutex<HashMap<BindingId, Arc<PersistentWorkspace>>>,
    pub spawner: Spawner,
    /// The state of the handler. Every change to it triggers a heartbeat.
    pub handler: watch::Sender<HandlerState>,
    /// One permit for each slot. The engine counts slots and devices too, but this field and `devices` enforce the
    /// limits even when a restarted engine does not yet know of a step.
    pub slots: Semaphore,
    pub devices: gpus::Devices,
    pub lanes: Lanes,
    pub shutdown: CancellationToken,
    pub warm_keys: Mutex<WarmKeyTracker>,
    /// The GPUs that the container has. It is set before the worker is ready.
    pub inventory: OnceLock<gpus::Inventory>,
    registry: Mutex<AttemptRegistry>,
    /// The Tokio tasks that a shutdown waits for: attempts, their reports and the handler's supervisor.
    pub task_tracker: TaskTracker,
}

/// A slot, and shares of the GPUs.
pub type Permits<'a> = (Option<SemaphorePermit<'a>>, Vec<OwnedSemaphorePermit>);

/// Reads an environment variable that the operator sets.
fn required_env(name: &str) -> anyhow::Result<String> {
    env::var(name).with_context(|| format!("{name} is not set"))
}

impl Agent {
    /// Reads the configuration from the environment, opens the workspaces and starts to connect to NATS.
    pub async fn from_env() -> anyhow::Result<Self> {
        let config: AgentConfig =
            serde_json::from_str(&required_env(CONFIG)?).with_context(|| format!("{CONFIG} is not valid"))?;
        delete_in_background(config.scratch.clone()).await?;
        fs::create_dir_all(config.scratch.join("tmp"))
            .with_context(|| format!("cannot create {}", config.scratch.display()))?;
        let (workspaces, bindings) = Workspaces::open(&config.workspaces, config.workspace_limit_bytes)
            .map_err(|error| workspaces::describe_open_error(&config.workspaces, error))?;
        let mut registry = AttemptRegistry::default();
        registry.bindings.extend(bindings);
        let operator = Arc::new(OperatorClient::connect(&config).await?);
        // A stateless pool keeps nothing between steps, and the kubelet evicts a pod whose volume passes its limit.
        let is_stateless = config.state != StatePolicy::Keep;
        let max_cache_bytes = if is_stateless { Some(0) } else { config.workspace_limit_bytes.map(|limit| limit / 2) };

        Ok(Self {
            node: required_env(NODE)?,
            pod_uid: required_env(POD_UID)?,
            session: SystemTime::UNIX_EPOCH.elapsed()?.as_micros().try_into()?,
            store: Store::new(Arc::clone(&operator), workspaces.new_temporary_path(), max_cache_bytes),
            operator,
            workspaces,
            persistent_workspaces: Mutex::default(),
            spawner: Spawner::default(),
            handler: watch::Sender::new(HandlerState::new(config.handler.is_some())),
            slots: Semaphore::new(config.slots as usize),
            devices: gpus::Devices::default(),
            lanes: Lanes::default(),
            shutdown: CancellationToken::new(),
            warm_keys: Mutex::default(),
            inventory: OnceLock::new(),
            registry: Mutex::new(registry),
            task_tracker: TaskTracker::new(),
            config,
        })
    }

    pub fn registry(&self) -> MutexGuard<'_, AttemptRegistry> {
        lock(&self.registry)
    }

    /// Returns the current incarnation, which changes whenever the agent or its handler restarts.
    pub fn incarnation(&self) -> Incarnation {
        Incarnation { session: self.session, restarts: self.handler.borrow().restarts }
    }

    /// Waits for a slot, and for these devices.
    pub async fn acquire(&self, gpus: Option<&Gpus>) -> Permits<'_> {
        let slot = self.slots.acquire().await.ok();
        (slot, self.devices.acquire(gpus).await)
    }

    /// Fills in `inventory`.
    pub async fn discover_gpus(&self) {
        let inventory =
            if self.config.probe_gpus { gpus::Inventory::discover().await } else { gpus::Inventory::default() };
        self.inventory.get_or_init(|| inventory);
        self.trigger_heartbeat();
    }

    /// Makes the heartbeat loop send its next heartbeat without waiting for the interval to pass.
    pub fn trigger_heartbeat(&self) {
        self.handler.send_modify(|_| {});
    }

    /// Triggers a heartbeat if the handler is due to restart.
    ///
    /// The engine allows the restart in its reply to a heartbeat, and the worker may just have become free.
    pub fn request_restart_if_due(&self) {
        if self.handler.borrow().is_restart_due() {
            self.trigger_heartbeat();
        }
    }

    /// Returns a printer that writes to the pod's log, with `label` before each line.
    pub fn printer(&self, label: &str) -> Printer {
        Printer::new(label, self.config.has_live_view)
    }

    /// Returns the workspace of a task whose run has `persistWorkspace`.
    pub fn persistent_workspace(&self, task: &Task) -> Option<Arc<PersistentWorkspace>> {
        let binding =
            task.binding.as_ref().filter(|_| task.files.as_ref().is_some_and(|files| files.persists_workspace))?;
        let new = || Arc::new(PersistentWorkspace::new(self.workspaces.path_of(binding)));
        Some(Arc::clone(lock(&self.persistent_workspaces).entry(binding.clone()).or_insert_with(new)))
    }

    /// Deletes the workspace and the `ctx.state` of each released binding that has no running attempt left.
    pub fn clean_up_released_bindings(&self) {
        let bindings = self.registry().take_idle_released();
        for binding in bindings {
            lock(&self.persistent_workspaces).remove(&binding);
            self.workspaces.delete(&self.workspaces.path_of(&binding));
            if let Some(connection) = &self.handler.borrow().connection {
                connection.release(&binding);
            }
        }
    }

    /// Returns a snapshot of the agent's state, as the heartbeat with the sequence number `beat`.
    pub fn build_heartbeat(&self, beat: u64) -> Heartbeat {
        let registry = self.registry();
        let handler = self.handler.borrow();
        let inventory = self.inventory.get();
        let health = if self.shutdown.is_cancelled() {
            Health::Unhealthy { reason: "ShuttingDown".into(), message: "its agent is shutting down".into() }
        } else {
            match handler.reported_health() {
                Health::Ready if inventory.is_none() => Health::Starting,
                health => health,
            }
        };
        Heartbeat {
            pod: self.pod_uid.clone(),
            incarnation: Incarnation { session: self.session, restarts: handler.restarts },
            beat,
            disk: self.workspaces.disk_id.clone(),
            health,
            tasks: handler.announced.tasks.clone(),
            batches: handler.announced.batches.clone(),
            running: registry.running.keys().cloned().collect(),
            finished: registry.finished.iter().cloned().collect(),
            bindings: registry.bindings.iter().cloned().collect(),
            warm: lock(&self.warm_keys).expire_and_snapshot(),
            progress: registry
                .running
                .iter()
                .filter_map(|(token, running)| Some((token.clone(), running.progress?)))
                .collect(),
            probe: inventory.and_then(|inventory| inventory.probe.clone()),
            visible_gpus: inventory.and_then(gpus::Inventory::count),
            is_restart_due: handler.is_restart_due(),
            failed_starts: handler.failed_starts,
            transfers: Some(Transfers {
                awaiting_start: registry.awaiting_start(),
                held: self.store.held(),
                bytes: self.store.totals(),
            }),
        }
    }

    /// Returns the directory that a stateless pool's steps get as `TMPDIR`, so that it can be wiped after each step.
    pub fn stateless_tmp_dir(&self) -> Option<PathBuf> {
        if self.config.state == StatePolicy::Keep { None } else { Some(self.config.scratch.join("tmp")) }
    }

    /// Empties the `TMPDIR` of a stateless pool's steps.
    pub async fn wipe_tmp_dir(&self) {
        let Some(tmp_dir) = self.stateless_tmp_dir() else { return };
        let _ = delete_in_background(tmp_dir.clone()).await;
        if let Err(error) = fs::create_dir_all(tmp_dir) {
            tracing::warn!(%error, "cannot create the steps' TMPDIR");
        }
    }

    /// Returns the environment variables that both the handler and commands get.
    pub fn common_env(&self) -> BTreeMap<String, String> {
        let mut env = BTreeMap::from([("LIMPET_WORKER".into(), self.config.worker_name.clone())]);
        if let Some(tmp_dir) = self.stateless_tmp_dir() {
            env.insert("TMPDIR".into(), tmp_dir.display().to_string());
        }
        env
    }

    /// Shuts the agent down if `exit` shows that a tree's keeper was killed.
    ///
    /// Without its keeper the tree's processes cannot be found, and only a restart of the whole worker is sure to end
    /// them.
    pub fn shut_down_if_keeper_killed(&self, exit: &Exit) {
        if *exit == Exit::Unaccounted {
            tracing::error!("a keeper process was killed; restarting the worker to stop its orphaned processes");
            self.shutdown.cancel();
        }
    }
}
