//! The event loop around the engine.
//!
//! Each iteration of the loop (`Runtime::event_loop`) does the following:
//!
//! 1. It gives the engine the commands and NATS requests that have arrived.
//! 2. It asks the engine for its decisions.
//! 3. It commits the new entries to the history.
//! 4. Only then does it act: it sends orders and replies, and publishes the changes.
//!
//! Whatever arrives during a commit joins the next one, so a busy operator writes in large batches.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    mem::take,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use async_nats::{Message, Subject};
use futures::{FutureExt, Stream, StreamExt};
use limpet_engine::{Decisions, Engine, HistoryError, Input, MemoRequest, Settings, SharedEntry};
use limpet_protocol::{Order, Receipt, RunId, TriggerId, WorkerId, encode, subjects};
use limpet_store::{Right, StoreLink};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    artifacts::{self, Artifacts},
    background::{BackgroundWriter, Purge, StorageOp},
    checkpoints::Checkpoints,
    handle::{Command, Handle},
    history::History,
    host::{Started, Update},
    journal::Journal,
    loop_health::LoopHealth,
    memos::MemoKeeper,
    now,
    pulse::Pulse,
    queues::{self, TaskQueues},
    records::DamagedRecord,
    requests::{Acknowledgement, Effect, RequestHandler},
    retry::retry_with_deadline,
    scan::Scan,
    shared_entries::Sweeper,
    storage::Storage,
    trace_ids,
};

/// The shortest time between two publications of changes, so that a fast run does not build a status for every step.
/// It does not apply when all the runs that changed have ended.
const CHANGES_INTERVAL: Duration = Duration::from_millis(20);
/// The most requests that are handled before a commit, so that a flood of messages cannot delay it indefinitely.
const MAX_REQUESTS_PER_ITERATION: usize = 512;
/// How long a commit may take before incoming requests are dropped.
const SHED_LOAD_AFTER: Duration = Duration::from_secs(5);
/// The longest that the loop sleeps before it reads the time again, because the wall clock can jump.
const MAX_SLEEP: Duration = Duration::from_secs(1);
/// How many orders one receipt can carry, and how large each can be. A receipt must fit in one NATS message.
const MAX_REPLIED_ORDERS: usize = 4;
const MAX_REPLIED_ORDER_BYTES: usize = 128 << 10;

/// Why a run cannot be restored from its history.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RecoveryError {
    #[error(transparent)]
    Damaged(#[from] DamagedRecord),
    #[error(transparent)]
    Inconsistent(#[from] HistoryError),
}

/// Drives the engine: feeds it inputs, commits its decisions to NATS, and carries them out.
pub struct Runtime {
    pub(crate) engine: Engine,
    storage: Storage,
    journal: Journal,
    pub(crate) checkpoints: Checkpoints,
    sweeper: Sweeper,
    queues: TaskQueues,
    request_handler: RequestHandler,
    handle: Handle,
    commands: mpsc::UnboundedReceiver<Command>,
    /// Moves to its own task when the runtime starts.
    background_writer: Option<BackgroundWriter>,
    stored_triggers: BTreeSet<TriggerId>,
    is_tracing: bool,
    artifacts: Option<Artifacts>,
    /// Replies that are sent after the next commit.
    replies: Vec<(Subject, Vec<u8>)>,
    acknowledgements: Vec<Acknowledgement>,
    /// Operations that go to the background writer after the next commit.
    storage_ops: Vec<StorageOp>,
}

impl Runtime {
    /// Takes over the history from any earlier leader, and restores the shared entries into a new engine.
    pub async fn open(storage: Storage, settings: Settings, loop_health: Arc<LoopHealth>) -> anyhow::Result<Self> {
        let nats = &storage.nats;
        retry_with_deadline("set up the task stream", || queues::create_stream(nats)).await?;
        let checkpoints = retry_with_deadline("set up the checkpoints", || Checkpoints::open(nats)).await?;
        let journal =
            retry_with_deadline("take over the history", || Journal::open(&storage, Arc::clone(&loop_health))).await?;

        let mut engine = Engine::new(settings);
        let mut sweeper = Sweeper::default();
        let mut stored_triggers = BTreeSet::new();
        for shared_entry in storage.history.shared_entries().await? {
            sweeper.track(&shared_entry);
            if let SharedEntry::Trigger { id, .. } = &shared_entry {
                stored_triggers.insert(id.clone());
            }
            engine.restore_shared(shared_entry);
        }
        let (background_writer, storage_ops) = BackgroundWriter::new(&storage, &checkpoints);
        let (handle, commands) = Handle::new(storage_ops);
        Ok(Self {
            engine,
            storage,
            journal,
            checkpoints,
            sweeper,
            queues: TaskQueues::default(),
            request_handler: RequestHandler::default(),
            handle,
            commands,
            background_writer: Some(background_writer),
            stored_triggers,
            is_tracing: false,
            artifacts: None,
            replies: Vec::new(),
            acknowledgements: Vec::new(),
            storage_ops: Vec::new(),
        })
    }

    /// Returns a handle through which other tasks send inputs and queries.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Gives every attempt a `TRACEPARENT`.
    pub fn enable_tracing(&mut self) {
        self.is_tracing = true;
    }

    /// Gives runs an artifact store. Without one, a step that has files to move waits.
    pub fn use_store(&mut self, link: StoreLink) {
        self.artifacts = Some(Artifacts::new(link));
    }

    /// Takes the IDs of the Triggers that the history mentions. Some of them may have been deleted since.
    pub fn take_stored_triggers(&mut self) -> BTreeSet<TriggerId> {
        take(&mut self.stored_triggers)
    }

    /// Restores those of `runs` that have a history, and returns for each of them whether it could be restored.
    /// It is fastest if the oldest run comes first.
    pub async fn recover(&mut self, runs: &[RunId]) -> anyhow::Result<BTreeMap<RunId, Result<(), RecoveryError>>> {
        let mut outcomes = BTreeMap::new();
        let mut scan = Scan::of(&self.storage.history.0, runs).await;
        let mut unscanned = Vec::new();
        for id in runs {
            let Some(entries) = scan.take(id) else {
                unscanned.push(id.clone());
                continue;
            };
            self.checkpoints.track(id);
            outcomes.insert(id.clone(), self.engine.restore(&entries).map_err(RecoveryError::from));
        }
        for chunk in unscanned.chunks(History::RUNS_PER_READ) {
            for (id, entries) in self.storage.history.read(chunk).await? {
                self.checkpoints.track(&id);
                let outcome = match entries {
                    Ok(entries) => self.engine.restore(&entries).map_err(RecoveryError::from),
                    Err(damage) => Err(damage.into()),
                };
                outcomes.insert(id, outcome);
            }
        }
        Ok(outcomes)
    }

    /// Starts the event loop in a task of its own.
    pub fn start(mut self) -> Started {
        let handle = self.handle();
        let (sender, updates) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            let Err(error) = self.run_all_tasks(&sender).await;
            error
        });
        Started { handle, updates, task: AbortOnDropHandle::new(task) }
    }

    /// Runs the event loop, the background tasks and the epoch watch until one of them ends.
    async fn run_all_tasks(&mut self, updates: &mpsc::UnboundedSender<Update>) -> anyhow::Result<Infallible> {
        let nats = self.storage.nats.clone();
        let mut background = tokio::task::JoinSet::new();
        let handle = self.handle();
        let to_engine = move |event| handle.send(Input::Event(event));
        let event_follower = self.storage.events.follow(self.engine.event_cursor(), to_engine).await?;
        background.spawn(event_follower);
        let background_writer = self.background_writer.take().context("the runtime has already been started")?;
        background.spawn(background_writer.run());
        background.spawn(self.queues.reconciler(&nats));
        let (memo_requests, memo_queue) = mpsc::unbounded_channel();
        let keeper = MemoKeeper { nats: nats.clone(), artifacts: self.artifacts.clone(), handle: self.handle() };
        background.spawn(keeper.run(memo_queue));
        background.spawn(Pulse::publish_periodically(nats.client.clone()));

        let agent_requests = nats.client.subscribe(subjects::ALL_REQUESTS).await?;
        let why_requests = nats.client.subscribe(subjects::WHY).await?;
        let requests = futures::stream::select(agent_requests, why_requests);
        let journal = self.journal.clone();
        tokio::select! {
            result = self.event_loop(requests, updates, &memo_requests) => result,
            error = journal.watch_epoch() => Err(error.into()),
            _ = background.join_next() => anyhow::bail!("a background task has ended"),
        }
    }

    /// Repeats the steps that the module's header lists.
    async fn event_loop(
        &mut self,
        mut requests: impl Stream<Item = Message> + Unpin,
        updates: &mpsc::UnboundedSender<Update>,
        memo_keeper: &mpsc::UnboundedSender<MemoRequest>,
    ) -> anyhow::Result<Infallible> {
        let publish = |update| updates.send(update).ok().context("the receiver of the engine's updates has stopped");
        let mut changes_due_at = Instant::now();
        loop {
            // Take in what has arrived.
            while let Ok(command) = self.commands.try_recv() {
                self.handle_command(command);
            }
            for _ in 0..MAX_REQUESTS_PER_ITERATION {
                let Some(Some(message)) = requests.next().now_or_never() else { break };
                self.handle_message(message).await;
            }

            // Decide and commit.
            let Decisions { shared_entries, entries, orders, firings, memo_requests, loads } =
                self.engine.decide(now());
            tokio::select! {
                biased;
                committed = self.journal.commit(&shared_entries, &entries) => committed?,
                () = shed_load(&mut requests) => anyhow::bail!("the NATS connection was closed"),
            }

            // Act on what has been committed.
            self.dispatch(orders).await;
            for (subject, reply) in take(&mut self.replies) {
                self.storage.nats.publish_best_effort(subject, reply).await;
            }
            for shared_entry in &shared_entries {
                self.sweeper.track(shared_entry);
            }
            for op in self.storage_ops.drain(..) {
                self.handle.enqueue(op);
            }
            for subject in self.sweeper.take_due_purges(now()) {
                self.handle.enqueue(StorageOp::Purge(Purge::SharedEntries(subject)));
            }
            for request in memo_requests {
                memo_keeper.send(request).ok().context("the keeper of the memos has stopped")?;
            }
            for load in loads {
                tokio::spawn(artifacts::load(self.artifacts.clone(), self.handle(), load));
            }
            if !firings.is_empty() {
                publish(Update::Firings(firings))?;
            }
            if self.engine.has_only_endings() || (self.engine.has_changes() && changes_due_at <= Instant::now()) {
                // Let the NATS client send the orders before the statuses are built.
                tokio::task::yield_now().await;
                publish(Update::Changes(self.engine.take_changes()))?;
                changes_due_at = Instant::now() + CHANGES_INTERVAL;
            }

            // Wait for the next input or timer.
            let until_timer = self.engine.next_wake().map_or(MAX_SLEEP, |at| at.since(now()).min(MAX_SLEEP));
            let mut wake_at = Instant::now() + until_timer;
            if self.engine.has_changes() {
                wake_at = wake_at.min(changes_due_at);
            }
            tokio::select! {
                Some(command) = self.commands.recv() => self.handle_command(command),
                message = requests.next() => {
                    let message = message.context("the NATS connection was closed")?;
                    self.handle_message(message).await;
                }
                () = sleep_until(wake_at) => {}
            }
        }
    }

    /// Applies a command from a [`Handle`], and keeps the task queues and checkpoints in step with the engine.
    fn handle_command(&mut self, command: Command) {
        let input = match command {
            Command::Call(call) => return call(&mut self.engine),
            Command::Input(input) => input,
        };
        match &input {
            Input::Worker(facts) => self.queues.add(&facts.key, &facts.id),
            Input::WorkerRemoved(key) => self.queues.remove(key),
            Input::Forget(run) => {
                let may_have_checkpoints = self.checkpoints.untrack(run);
                if may_have_checkpoints {
                    self.storage_ops.push(StorageOp::Purge(Purge::Checkpoints(run.clone())));
                }
            }
            _ => {}
        }
        self.engine.handle(input, now());
    }

    /// Gives a NATS message to the engine, and carries out or queues what follows from it.
    async fn handle_message(&mut self, message: Message) {
        for effect in self.request_handler.handle(&mut self.engine, message, now()) {
            let Storage { nats, events, logs, .. } = &self.storage;
            match effect {
                Effect::ReplyAfterCommit { reply, payload } => self.replies.push((reply, payload)),
                Effect::Acknowledge(acknowledgement) => self.acknowledgements.push(acknowledgement),
                Effect::Reject { reply, cause } => self.reject(reply, cause),
                Effect::AcknowledgePart { reply, receipt } => nats.publish_best_effort(reply, encode(&receipt)).await,
                Effect::StoreTelemetry { telemetry, reply } => logs.append(&telemetry, reply).await,
                Effect::SaveCheckpoint { run, key, checkpoint, reply } => {
                    self.checkpoints.track(&run);
                    self.storage_ops.push(StorageOp::SaveCheckpoint { key, checkpoint, reply });
                }
                Effect::GrantStore { namespace, reply } => {
                    let access =
                        self.artifacts.as_ref().map(|artifacts| artifacts.link.access(Right::Write(namespace)));
                    nats.publish_best_effort(reply, encode(&access)).await;
                }
                Effect::StoreEvent { namespace, name, data, id, reply } => match events.admit(&namespace, &name, &data)
                {
                    Ok(subject) => nats.publish_to_stream(subject, id, encode(&data), Some(reply)).await,
                    Err(error) => self.reject(reply, error.to_string()),
                },
            }
        }
    }

    /// Queues a reply that rejects a request for good. It is sent after the next commit.
    fn reject(&mut self, reply: Subject, cause: String) {
        self.replies.push((reply, encode(&Receipt { refused: Some(cause), ..Receipt::default() })));
    }

    /// Sends the orders, and acknowledges the reports. A task goes with the receipt that its worker is waiting for, if
    /// it can, which saves the way through the worker's queue.
    ///
    /// This waits for no acknowledgement: the worker's next heartbeat shows whether an order arrived.
    async fn dispatch(&mut self, orders: Vec<(WorkerId, Order)>) {
        let mut acknowledgements = take(&mut self.acknowledgements);
        for (worker, mut order) in orders {
            if let Err(error) = self.complete_tasks(&worker, &mut order).await {
                tracing::warn!(%error, "cannot read a checkpoint; the step is delayed");
                continue;
            }
            let payload = encode(&order);
            let may_go_with_receipt = !order.tasks_mut().is_empty()
                && payload.len() <= MAX_REPLIED_ORDER_BYTES
                && self.engine.may_skip_queue(&worker);
            let has_room = |it: &&mut Acknowledgement| {
                it.worker == worker && it.takes_orders && it.receipt.orders.len() < MAX_REPLIED_ORDERS
            };
            match acknowledgements.iter_mut().find(has_room).filter(|_| may_go_with_receipt) {
                Some(acknowledgement) => acknowledgement.receipt.orders.push(order),
                None => {
                    // Later orders stay behind this one, so that a task cannot overtake the release of what it needs.
                    for acknowledgement in acknowledgements.iter_mut().filter(|it| it.worker == worker) {
                        acknowledgement.takes_orders = false;
                    }
                    self.storage.nats.publish_best_effort(subjects::order(&worker, &order).into(), payload).await;
                }
            }
        }
        for Acknowledgement { reply, receipt, .. } in acknowledgements {
            self.storage.nats.publish_best_effort(reply, encode(&receipt)).await;
        }
    }

    /// Gives the tasks of an order their trace context, and a retried one its step's last checkpoint.
    async fn complete_tasks(&mut self, worker: &WorkerId, order: &mut Order) -> anyhow::Result<()> {
        for task in order.tasks_mut() {
            task.traceparent = self.is_tracing.then(|| trace_ids::traceparent(&task.token));
            if task.attempt > 1
                && let Some(key) = self.engine.checkpoint_key(worker, &task.token)
            {
                task.checkpoint = self.checkpoints.load(&task.token.run, &key).await?;
            }
        }
        Ok(())
    }
}

/// Discards incoming requests once a commit has taken too long. Returns only if the stream of requests ends.
///
/// Agents retry requests that get no reply, and the copies would fill the memory while a commit is stuck.
async fn shed_load(requests: impl Stream<Item = Message>) {
    tokio::time::sleep(SHED_LOAD_AFTER).await;
    requests.for_each(async |_| {}).await;
}
