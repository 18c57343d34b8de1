//! The agent's state, and what it does with an order.

use std::{
    collections::BTreeMap,
    env, fs,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, OnceLock},
    time::{Duration, SystemTime},
};

use anyhow::Context;
use limpet_protocol::{AgentConfig, Health, Heartbeat, Incarnation, Order, Outcome, Report, StatePolicy};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{Semaphore, watch},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    attempt, gpus,
    handler::{self, HandlerState},
    ledger::Ledger,
    link::Link,
    lock,
    printer::Printer,
    process::{Exit, GRACE, Nursery},
    warmth::Warmth,
    workspaces::{self, Workspaces, discard},
};

pub struct Agent {
    pub config: AgentConfig,
    pub node: String,
    pod: String,
    pub session: u64,
    pub link: Link,
    pub workspaces: Workspaces,
    pub nursery: Nursery,
    pub handler: watch::Sender<HandlerState>,
    /// The engine counts slots and devices too. These hold even when a restarted engine does not yet know of a step.
    pub slots: Semaphore,
    pub devices: gpus::Devices,
    pub shutdown: CancellationToken,
    pub warmth: Mutex<Warmth>,
    /// Set before the worker is ready.
    pub inventory: OnceLock<gpus::Inventory>,
    ledger: Mutex<Ledger>,
    work: TaskTracker,
}

pub async fn serve() -> anyhow::Result<()> {
    use limpet_protocol::env::{CONFIG, NODE, POD_UID};
    let variable = |name| env::var(name).with_context(|| format!("{name} is not set"));
    let config: AgentConfig =
        serde_json::from_str(&variable(CONFIG)?).with_context(|| format!("{CONFIG} is not valid"))?;
    let mut terminated = signal(SignalKind::terminate())?;

    discard(config.scratch.clone()).await?;
    fs::create_dir_all(config.scratch.join("tmp"))
        .with_context(|| format!("cannot make {}", config.scratch.display()))?;
    let (workspaces, tenancies) = Workspaces::open(&config.workspaces, config.workspace_limit_bytes)
        .map_err(|error| workspaces::explain(&config.workspaces, error))?;
    let mut ledger = Ledger::default();
    ledger.tenancies.extend(tenancies);

    let agent = Arc::new(Agent {
        node: variable(NODE)?,
        pod: variable(POD_UID)?,
        session: SystemTime::UNIX_EPOCH.elapsed()?.as_micros().try_into()?,
        link: Link::connect(&config).await?,
        workspaces,
        nursery: Nursery::default(),
        handler: watch::Sender::new(HandlerState::new(config.handler.is_some())),
        slots: Semaphore::new(config.slots as usize),
        devices: gpus::Devices::default(),
        shutdown: CancellationToken::new(),
        warmth: Mutex::default(),
        inventory: OnceLock::new(),
        ledger: Mutex::new(ledger),
        work: TaskTracker::new(),
        config,
    });
    tracing::info!(worker = agent.config.worker_name, node = agent.node, "started");
    agent.work.spawn(handler::supervise(Arc::clone(&agent)));
    tokio::spawn(Arc::clone(&agent).take_inventory());
    tokio::spawn(Link::send_heartbeats(Arc::clone(&agent)));

    tokio::select! {
        () = agent.link.take_orders(|order| agent.obey(order)) => {}
        () = agent.shutdown.cancelled() => {}
        _ = terminated.recv() => {}
    }
    agent.shutdown.cancel();
    agent.beat_now();
    agent.work.close();
    // The steps' reports are a courtesy: the engine also learns of the loss from Kubernetes.
    let _ = tokio::time::timeout(GRACE + Duration::from_secs(1), agent.work.wait()).await;
    Ok(())
}

impl Agent {
    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }

    pub fn incarnation(&self) -> Incarnation {
        Incarnation { session: self.session, restarts: self.handler.borrow().restarts }
    }

    async fn take_inventory(self: Arc<Self>) {
        let inventory = if self.config.probe_gpus { gpus::Inventory::take().await } else { gpus::Inventory::default() };
        self.inventory.get_or_init(|| inventory);
        self.beat_now();
    }

    pub fn obey(self: &Arc<Self>, order: Order) {
        let agent = Arc::clone(self);
        match order {
            // An earlier agent may have started it, and the engine has counted it as lost.
            Order::Run(task) if task.incarnation.session != self.session => {}
            Order::Run(task) => {
                if let Some(stop) = self.ledger().admit(&task) {
                    self.work.spawn(async move {
                        let report = attempt::run(&agent, &task, &stop).await;
                        agent.ledger().finish(&task.token);
                        agent.clear_vacated();
                        agent.report(report).await;
                    });
                }
            }
            Order::Stop(token) => {
                if self.ledger().stop(&token) {
                    self.work.spawn(async move { agent.report(Report::bare(token, Outcome::Stopped)).await });
                }
            }
            Order::Release(tenancy) => {
                self.ledger().release(tenancy);
                self.clear_vacated();
                self.ask_to_restart_if_due();
            }
        }
    }

    /// Sends the next heartbeat without waiting for its time.
    pub fn beat_now(&self) {
        self.handler.send_modify(|_| {});
    }

    /// The engine allows the restart in its reply to a heartbeat, and the worker may just have become free.
    fn ask_to_restart_if_due(&self) {
        if self.handler.borrow().is_restart_due() {
            self.beat_now();
        }
    }

    /// Restarts the handler if it is still the incarnation that the engine has allowed that for.
    pub fn restart_handler(&self, allowed: Incarnation) {
        if allowed == self.incarnation()
            && let Some(connection) = &self.handler.borrow().connection
        {
            handler::restart_when_allowed(connection);
        }
    }

    pub fn printer(&self, label: &str) -> Printer {
        Printer::new(label, self.config.has_live_view)
    }

    async fn report(&self, report: Report) {
        self.link.report(&report).await;
        self.ledger().recorded(report.token);
        self.ask_to_restart_if_due();
    }

    fn clear_vacated(&self) {
        for tenancy in self.ledger().take_vacated() {
            self.workspaces.release(&tenancy);
            if let Some(connection) = &self.handler.borrow().connection {
                connection.release(&tenancy);
            }
        }
    }

    pub fn heartbeat(&self, beat: u64) -> Heartbeat {
        let (ledger, handler) = (self.ledger(), self.handler.borrow());
        let inventory = self.inventory.get();
        let health = match handler.reported_health() {
            _ if self.shutdown.is_cancelled() => {
                Health::Unhealthy { reason: "ShuttingDown".into(), message: "its agent is shutting down".into() }
            }
            Health::Ready if inventory.is_none() => Health::Starting,
            health => health,
        };
        Heartbeat {
            pod: self.pod.clone(),
            incarnation: Incarnation { session: self.session, restarts: handler.restarts },
            beat,
            disk: self.workspaces.disk.clone(),
            health,
            tasks: handler.tasks.clone(),
            running: ledger.running.keys().cloned().collect(),
            finished: ledger.finished.iter().cloned().collect(),
            tenancies: ledger.tenancies.iter().cloned().collect(),
            warm: lock(&self.warmth).keys(),
            progress: ledger
                .running
                .iter()
                .filter_map(|(token, running)| Some((token.clone(), running.progress?)))
                .collect(),
            probe: inventory.and_then(|inventory| inventory.probe.clone()),
            visible_gpus: inventory.and_then(gpus::Inventory::count),
            is_restart_due: handler.is_restart_due(),
            failed_starts: handler.failed_starts,
        }
    }

    /// The folder that a stateless pool's steps get as `TMPDIR`, so that it can be wiped.
    pub fn wiped_folder(&self) -> Option<PathBuf> {
        (self.config.state != StatePolicy::Keep).then(|| self.config.scratch.join("tmp"))
    }

    /// The variables of both the handler and commands.
    pub fn common_env(&self) -> BTreeMap<String, String> {
        let mut env = BTreeMap::from([("LIMPET_WORKER".into(), self.config.worker_name.clone())]);
        env.extend(self.wiped_folder().map(|folder| ("TMPDIR".into(), folder.display().to_string())));
        env
    }

    /// Without its keeper a tree cannot be found, and only the end of the whole worker is sure to end it.
    pub fn check_accounted_for(&self, exit: &Exit) {
        if *exit == Exit::Unaccounted {
            tracing::error!("a keeper process was killed; restarting the worker to end what it kept");
            self.shutdown.cancel();
        }
    }
}
