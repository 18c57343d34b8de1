//! The event loop around the engine, and everything that is stored in NATS.
//!
//! Each iteration of the loop (`Runtime::event_loop`) does the following:
//!
//! 1. It gives the engine the commands and NATS requests that have arrived.
//! 2. It asks the engine for its decisions.
//! 3. It commits the new entries to the history.
//! 4. Only then does it act: it sends orders and replies, and publishes the changes.
//!
//! Whatever arrives during a commit joins the next one, so a busy operator writes in large batches.

mod background;
mod checkpoints;
mod events;
mod handle;
mod history;
mod journal;
mod logs;
mod nats;
mod pulse;
mod queues;
mod rate_limiter;
mod reader;
mod records;
mod requests;
mod shared_entries;
mod storage;
#[cfg(test)]
mod tests;
mod vitals;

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
use limpet_engine::{Changes, Decisions, Engine, Firing, Input, Note, Settings};
use limpet_protocol::{Order, RunId, WorkerId, encode, subjects};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

use self::{
    background::{BackgroundWriter, Purge, StorageOp},
    checkpoints::Checkpoints,
    handle::Command,
    journal::Journal,
    pulse::Pulse,
    queues::TaskQueues,
    requests::RequestIntake,
    shared_entries::Sweeper,
};
pub use self::{
    events::{EventLog, Unsent},
    handle::Handle,
    history::History,
    logs::{LogPage, Logs},
    nats::{Login, Nats, NatsOptions, patiently},
    rate_limiter::RateLimiter,
    storage::Storage,
    vitals::Vitals,
};
use crate::{now, traces};

/// The shortest time between two publications of changes, so that a fast run does not build a status for every step.
/// It does not apply when all the runs that changed have ended.
const CHANGES_INTERVAL: Duration = Duration::from_millis(20);
/// The most requests that are handled before a commit, so that a flood of messages cannot delay it indefinitely.
const MAX_REQUESTS_PER_ITERATION: usize = 512;
/// How long a commit may take before incoming requests are dropped.
const SHED_LOAD_AFTER: Duration = Duration::from_secs(5);
/// The longest that the loop sleeps before it reads the time again, because the wall clock can jump.
const MAX_SLEEP: Duration = Duration::from_secs(1);

/// An update from the runtime to its source of runs and workers. Everything in it has been committed.
pub enum News {
    /// The state that has changed since the last update.
    Changes(Changes),
    /// Workflows to create for Triggers. Answer each with [`Input::Fired`].
    Firings(Vec<Firing>),
}

/// Drives the engine: feeds it inputs, commits its decisions to NATS, and carries them out.
pub struct Runtime {
    engine: Engine,
    storage: Storage,
    journal: Journal,
    checkpoints: Checkpoints,
    sweeper: Sweeper,
    queues: TaskQueues,
    pulse: Pulse,
    intake: RequestIntake,
    handle: Handle,
    commands: mpsc::UnboundedReceiver<Command>,
    /// Moves to its own task when the runtime starts.
    background_writer: Option<BackgroundWriter>,
    stored_triggers: BTreeSet<RunId>,
    is_tracing: bool,
    /// Replies that are sent after the next commit.
    replies: Vec<(Subject, Vec<u8>)>,
    /// Operations that go to the background writer after the next commit.
    storage_ops: Vec<StorageOp>,
}

impl Runtime {
    /// Takes over the history from any earlier leader, and restores the shared entries into a new engine.
    pub async fn open(storage: Storage, settings: Settings, vitals: Arc<Vitals>) -> anyhow::Result<Self> {
        let nats = &storage.nats;
        patiently("set up the task stream", || queues::create_stream(nats)).await?;
        let checkpoints = patiently("set up the checkpoints", || Checkpoints::open(nats)).await?;
        let journal = patiently("take over the history", || Journal::open(&storage, Arc::clone(&vitals))).await?;

        let mut engine = Engine::new(settings);
        let mut sweeper = Sweeper::default();
        let mut stored_triggers = BTreeSet::new();
        for shared_entry in storage.history.shared_entries().await? {
            sweeper.track(&shared_entry);
            if let Note::Trigger { id, .. } = &shared_entry {
                stored_triggers.insert(id.clone());
            }
            engine.restore_note(shared_entry);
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
            pulse: Pulse::default(),
            intake: RequestIntake::default(),
            handle,
            commands,
            background_writer: Some(background_writer),
            stored_triggers,
            is_tracing: false,
            replies: Vec::new(),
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

    /// Takes the IDs of the Triggers that the history mentions. Some of them may have been deleted since.
    pub fn stored_triggers(&mut self) -> BTreeSet<RunId> {
        take(&mut self.stored_triggers)
    }

    /// Restores those of `runs` that have a history, and returns for each of them whether it could be restored.
    pub async fn recover(&mut self, runs: &[RunId]) -> anyhow::Result<BTreeMap<RunId, Result<(), String>>> {
        let mut outcomes = BTreeMap::new();
        for chunk in runs.chunks(History::RUNS_PER_READ) {
            for (id, entries) in self.storage.history.read(chunk).await? {
                self.checkpoints.track(&id);
                let outcome = match entries {
                    Ok(entries) => self.engine.restore(&entries),
                    Err(problem) => Err(problem),
                };
                outcomes.insert(id, outcome);
            }
        }
        Ok(outcomes)
    }

    /// Runs the event loop. Returns only when this operator must stop, for example because another has taken over.
    pub async fn run(mut self, news: mpsc::UnboundedSender<News>) -> anyhow::Result<Infallible> {
        // The task returns the runtime and the sender, so that their channels close only when this function returns.
        // The caller then has the real error before any of its other tasks can fail on a closed channel.
        let task = tokio::spawn(async move {
            let result = self.run_all_tasks(&news).await;
            (result, self, news)
        });
        let (result, ..) = AbortOnDropHandle::new(task).await?;
        result
    }

    /// Runs the event loop, the background tasks and the epoch watch until one of them ends.
    async fn run_all_tasks(&mut self, news: &mpsc::UnboundedSender<News>) -> anyhow::Result<Infallible> {
        let nats = self.storage.nats.clone();
        let mut background = tokio::task::JoinSet::new();
        let event_follower = self.storage.events.follow(self.engine.event_cursor(), self.handle()).await?;
        background.spawn(event_follower);
        let background_writer = self.background_writer.take().context("the runtime has already been started")?;
        background.spawn(background_writer.run());
        background.spawn(self.queues.reconciler(&nats));
        background.spawn(Pulse::publish_periodically(nats.client.clone()));

        let agent_requests = nats.client.subscribe(subjects::ALL_REQUESTS).await?;
        let why_requests = nats.client.subscribe(subjects::WHY).await?;
        let requests = futures::stream::select(agent_requests, why_requests);
        let journal = self.journal.clone();
        tokio::select! {
            result = self.event_loop(requests, news) => result,
            error = journal.watch_epoch() => Err(error),
            _ = background.join_next() => anyhow::bail!("a background task has ended"),
        }
    }

    /// Repeats the steps that the module's header lists.
    async fn event_loop(
        &mut self,
        mut requests: impl Stream<Item = Message> + Unpin,
        news: &mpsc::UnboundedSender<News>,
    ) -> anyhow::Result<Infallible> {
        let publish = |update| news.send(update).ok().context("the receiver of the engine's updates has stopped");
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
            let Decisions { notes, entries, orders, firings } = self.engine.decide(now());
            tokio::select! {
                biased;
                committed = self.journal.commit(&notes, &entries) => committed?,
                () = shed_load(&mut requests) => anyhow::bail!("the NATS connection was closed"),
            }

            // Act on what has been committed.
            for (worker, order) in orders {
                self.dispatch(&worker, order).await;
            }
            for (subject, reply) in take(&mut self.replies) {
                self.storage.nats.tell(subject, reply).await;
            }
            for shared_entry in &notes {
                self.sweeper.track(shared_entry);
            }
            for op in self.storage_ops.drain(..) {
                self.handle.enqueue(op);
            }
            for purge in self.sweeper.take_due_purges(now()) {
                self.handle.enqueue(purge);
            }
            if !firings.is_empty() {
                publish(News::Firings(firings))?;
            }
            if self.engine.has_only_endings() || (self.engine.has_changes() && changes_due_at <= Instant::now()) {
                // Let the NATS client send the orders before the statuses are built.
                tokio::task::yield_now().await;
                publish(News::Changes(self.engine.take_changes()))?;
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

    /// Sends an order to a worker. A retried attempt is given its step's last checkpoint.
    ///
    /// This waits for no acknowledgement: the worker's next heartbeat shows whether the order arrived.
    async fn dispatch(&mut self, worker: &WorkerId, mut order: Order) {
        if let Order::Run(task) = &mut order {
            task.traceparent = self.is_tracing.then(|| traces::parent_header(&task.token));
            if task.attempt > 1
                && let Some(key) = self.engine.checkpoint_key(worker, &task.token)
            {
                match self.checkpoints.load(&task.token.run, &key).await {
                    Ok(checkpoint) => task.checkpoint = checkpoint,
                    Err(error) => {
                        tracing::warn!(%error, key, "cannot read a checkpoint; the step is delayed");
                        return;
                    }
                }
            }
        }
        self.storage.nats.tell(subjects::order(worker, &order).into(), encode(&order)).await;
    }
}

/// Discards incoming requests once a commit has taken too long. Returns only if the stream of requests ends.
///
/// Agents retry requests that get no reply, and the copies would fill the memory while a commit is stuck.
async fn shed_load(requests: impl Stream<Item = Message>) {
    tokio::time::sleep(SHED_LOAD_AFTER).await;
    requests.for_each(async |_| {}).await;
}
