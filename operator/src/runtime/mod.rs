//! The loop around the engine: take in all that has arrived, decide, commit, and only then act.
//!
//! Whatever arrives during a commit joins the next one, so a busy operator writes in large groups.

mod archive;
mod budget;
mod checkpoints;
mod events;
mod handle;
mod history;
mod journal;
mod logs;
mod nats;
mod notes;
mod pulse;
mod queues;
mod reader;
mod records;
mod requests;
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
    archive::{Archive, Chore, Purge},
    checkpoints::Checkpoints,
    handle::Command,
    journal::Journal,
    notes::Sweeper,
    pulse::Pulse,
    queues::Queues,
    requests::Senders,
};
pub use self::{
    budget::Budget,
    events::{EventLog, Unsent},
    handle::Handle,
    history::History,
    logs::{LogPage, Logs},
    nats::{Login, Nats, NatsOptions, patiently},
    storage::Storage,
    vitals::Vitals,
};
use crate::{now, traces};

/// Short of a run's end, changes are handed on at most this often, so that a fast run does not build a status for every step.
const CHANGES_INTERVAL: Duration = Duration::from_millis(20);
/// So that a flood of messages cannot put off a commit.
const MAX_REQUESTS_PER_TURN: usize = 512;
const SHED_AFTER: Duration = Duration::from_secs(5);
/// The wall clock can jump, so no sleep is trusted for longer.
const MAX_SLEEP: Duration = Duration::from_secs(1);

/// What the runtime tells its source of runs and workers. All of it has been committed.
pub enum News {
    Changes(Changes),
    /// Workflows to make. Answer each with [`Input::Fired`].
    Firings(Vec<Firing>),
}

pub struct Runtime {
    engine: Engine,
    storage: Storage,
    journal: Journal,
    checkpoints: Checkpoints,
    sweeper: Sweeper,
    queues: Queues,
    pulse: Pulse,
    senders: Senders,
    handle: Handle,
    commands: mpsc::UnboundedReceiver<Command>,
    archive: Option<Archive>,
    stored_triggers: BTreeSet<RunId>,
    is_tracing: bool,
    /// These wait for the next commit.
    replies: Vec<(Subject, Vec<u8>)>,
    chores: Vec<Chore>,
}

impl Runtime {
    /// Takes over from any earlier operator.
    pub async fn open(storage: Storage, settings: Settings, vitals: Arc<Vitals>) -> anyhow::Result<Self> {
        let nats = &storage.nats;
        patiently("set up the task stream", || queues::create_stream(nats)).await?;
        let checkpoints = patiently("set up the checkpoints", || Checkpoints::open(nats)).await?;
        let journal = patiently("take over the history", || Journal::open(&storage, Arc::clone(&vitals))).await?;

        let (mut engine, mut sweeper, mut stored_triggers) =
            (Engine::new(settings), Sweeper::default(), BTreeSet::new());
        for note in storage.history.notes().await? {
            sweeper.see(&note);
            if let Note::Trigger { id, .. } = &note {
                stored_triggers.insert(id.clone());
            }
            engine.restore_note(note);
        }
        let (archive, chores) = Archive::new(&storage, &checkpoints);
        let (handle, commands) = Handle::new(chores);
        Ok(Self {
            engine,
            storage,
            journal,
            checkpoints,
            sweeper,
            queues: Queues::default(),
            pulse: Pulse::default(),
            senders: Senders::default(),
            handle,
            commands,
            archive: Some(archive),
            stored_triggers,
            is_tracing: false,
            replies: Vec::new(),
            chores: Vec::new(),
        })
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Gives every attempt a `TRACEPARENT`.
    pub fn enable_tracing(&mut self) {
        self.is_tracing = true;
    }

    /// The Triggers that the history knows of. Some may have been deleted since.
    pub fn stored_triggers(&mut self) -> BTreeSet<RunId> {
        take(&mut self.stored_triggers)
    }

    /// Takes up those of the runs that have a history, and says for each of them whether that could be read.
    pub async fn recover(&mut self, runs: &[RunId]) -> anyhow::Result<BTreeMap<RunId, Result<(), String>>> {
        let mut outcomes = BTreeMap::new();
        for some in runs.chunks(History::RUNS_PER_READ) {
            for (id, entries) in self.storage.history.read(some).await? {
                self.checkpoints.may_exist(&id);
                outcomes.insert(id, entries.and_then(|entries| self.engine.restore(&entries)));
            }
        }
        Ok(outcomes)
    }

    /// Returns only when this operator must not go on, as when another has taken over.
    pub async fn run(mut self, news: mpsc::UnboundedSender<News>) -> anyhow::Result<Infallible> {
        // Its channels close only here, so that the caller has the cause before any of its other tasks can fail.
        let task = tokio::spawn(async move { (self.work(&news).await, self, news) });
        let (result, ..) = AbortOnDropHandle::new(task).await?;
        result
    }

    async fn work(&mut self, news: &mpsc::UnboundedSender<News>) -> anyhow::Result<Infallible> {
        let nats = self.storage.nats.clone();
        let mut background = tokio::task::JoinSet::new();
        background.spawn(self.storage.events.follow(self.engine.event_cursor(), self.handle()).await?);
        background.spawn(self.archive.take().context("the runtime has run before")?.serve());
        background.spawn(self.queues.keeper(&nats));
        background.spawn(Pulse::beat(nats.client.clone()));
        let subscribe = |subject| nats.client.subscribe(subject);
        let requests =
            futures::stream::select(subscribe(subjects::ALL_REQUESTS).await?, subscribe(subjects::WHY).await?);
        let journal = self.journal.clone();
        tokio::select! {
            result = self.serve(requests, news) => result,
            error = journal.watch_epoch() => Err(error),
            _ = background.join_next() => anyhow::bail!("a background task has ended"),
        }
    }

    async fn serve(
        &mut self,
        mut requests: impl Stream<Item = Message> + Unpin,
        news: &mpsc::UnboundedSender<News>,
    ) -> anyhow::Result<Infallible> {
        let tell = |it| news.send(it).ok().context("nobody takes the engine's news");
        let mut next_changes = Instant::now();
        loop {
            while let Ok(command) = self.commands.try_recv() {
                self.obey(command);
            }
            for _ in 0..MAX_REQUESTS_PER_TURN {
                let Some(Some(message)) = requests.next().now_or_never() else { break };
                self.hear(message).await;
            }

            let Decisions { notes, entries, orders, firings } = self.engine.decide(now());
            tokio::select! {
                biased;
                committed = self.journal.commit(&notes, &entries) => committed?,
                () = shed(&mut requests) => anyhow::bail!("the NATS connection was closed"),
            }
            for (worker, order) in orders {
                self.dispatch(&worker, order).await;
            }
            for (subject, reply) in take(&mut self.replies) {
                self.storage.nats.tell(subject, reply).await;
            }
            notes.iter().for_each(|note| self.sweeper.see(note));
            self.chores.drain(..).chain(self.sweeper.due(now())).for_each(|chore| self.handle.assign(chore));
            if !firings.is_empty() {
                tell(News::Firings(firings))?;
            }
            if self.engine.has_only_endings() || (self.engine.has_changes() && next_changes <= Instant::now()) {
                // The orders leave first.
                tokio::task::yield_now().await;
                tell(News::Changes(self.engine.take_changes()))?;
                next_changes = Instant::now() + CHANGES_INTERVAL;
            }

            let timer = self.engine.next_wake().map_or(MAX_SLEEP, |at| at.since(now()).min(MAX_SLEEP));
            let wake =
                self.engine.has_changes().then_some(next_changes).into_iter().fold(Instant::now() + timer, Ord::min);
            tokio::select! {
                Some(command) = self.commands.recv() => self.obey(command),
                message = requests.next() => self.hear(message.context("the NATS connection was closed")?).await,
                () = sleep_until(wake) => {}
            }
        }
    }

    fn obey(&mut self, command: Command) {
        let input = match command {
            Command::Call(call) => return call(&mut self.engine),
            Command::Input(input) => input,
        };
        match &input {
            Input::Worker(facts) => self.queues.add(&facts.key, &facts.id),
            Input::WorkerRemoved(key) => self.queues.remove(key),
            Input::Forget(run) if self.checkpoints.forget(run) => {
                self.chores.push(Chore::Purge(Purge::Checkpoints(run.clone())))
            }
            _ => {}
        }
        self.engine.handle(input, now());
    }

    /// Waits for no acknowledgement: the worker's next heartbeat shows whether the order arrived.
    async fn dispatch(&mut self, worker: &WorkerId, mut order: Order) {
        if let Order::Run(task) = &mut order {
            task.traceparent = self.is_tracing.then(|| traces::parent_header(&task.token));
            if let Some(key) = (task.attempt > 1).then(|| self.engine.checkpoint_key(worker, &task.token)).flatten() {
                match self.checkpoints.load(&task.token.run, &key).await {
                    Ok(checkpoint) => task.checkpoint = checkpoint,
                    Err(error) => return tracing::warn!(%error, key, "cannot read a checkpoint; the step waits"),
                }
            }
        }
        self.storage.nats.tell(subjects::order(worker, &order).into(), encode(&order)).await;
    }
}

/// Agents repeat what is not answered, and the copies would fill the memory while a commit is stuck.
async fn shed(requests: impl Stream<Item = Message>) {
    tokio::time::sleep(SHED_AFTER).await;
    requests.for_each(async |_| {}).await;
}
