//! Finds all that refers to the artifact store, so that the store can remove the rest.
//!
//! A sweep that cannot read one of its sources removes nothing.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    convert::Infallible,
    time::{Duration, Instant},
};

use anyhow::Context;
use async_nats::jetstream::{ErrorCode, context::GetStreamErrorKind, message::StreamMessage, stream::Stream};
use http::Method;
use limpet_crds::Timestamp;
use limpet_engine::details;
use limpet_protocol::{
    Root, RunId, collect_roots,
    store::{Sweep, Usage},
    subjects,
};
use limpet_store::{Right, StoreLink};

use crate::{artifacts::Artifacts, handle::Handle, memos, now, reader::Reader, storage::Storage};

/// How often the store is asked what it holds, which also shows whether it is up.
const POLL_INTERVAL: Duration = Duration::from_secs(10);
/// How many histories are in memory at once.
const RUNS_PER_READ: usize = 8;

/// Roots by namespace.
type Roots = BTreeMap<String, BTreeSet<Root>>;

/// What a host knows of references: those in the objects that it keeps.
pub trait Owners: Send + Sync {
    /// Returns the roots in its Workflows that have not finished, and in its templates, Triggers and pools.
    fn roots(&self) -> impl Future<Output = anyhow::Result<Roots>> + Send;

    /// Returns whether it sees all objects of a namespace. Nothing is removed from any other.
    fn covers(&self, namespace: &str) -> bool;

    /// Is told how many bytes each namespace holds, or `None` if the store does not answer.
    fn on_usage(&self, usage: Option<&BTreeMap<String, u64>>);
}

/// The task that sweeps the store. It remembers what cannot change, so each record is read once.
pub struct Remover {
    storage: Storage,
    artifacts: Artifacts,
    handle: Handle,
    /// `None` for a run that refers to nothing.
    finished_runs: HashMap<RunId, Option<(String, BTreeSet<Root>)>>,
    events: StreamRoots,
    memos: StreamRoots,
}

impl Remover {
    pub fn new(storage: Storage, link: StoreLink, handle: Handle) -> Self {
        let (events, memos) = Default::default();
        Self { storage, artifacts: Artifacts::new(link), handle, finished_runs: HashMap::new(), events, memos }
    }

    pub async fn run(mut self, owners: impl Owners) -> Infallible {
        let mut swept_at: Option<Instant> = None;
        loop {
            let usage = self
                .artifacts
                .call(Right::Sweep, |client, _| client.call::<Usage>(Method::GET, "/v1/usage", None::<&()>));
            let usage = usage.await;
            owners.on_usage(usage.as_ref().ok().map(|usage| &usage.namespaces));
            let mut delay = POLL_INTERVAL;
            match usage {
                Ok(usage) => {
                    let sweep_interval = Duration::from_millis(usage.sweep_ms);
                    delay = delay.min(sweep_interval);
                    if swept_at.is_none_or(|at| at.elapsed() >= sweep_interval) {
                        if let Err(error) = self.sweep(&owners, usage).await {
                            tracing::warn!("cannot remove unused artifacts yet: {error:#}");
                        }
                        swept_at = Some(Instant::now());
                    }
                }
                Err(error) if swept_at.is_some() => tracing::warn!("{error}"),
                // The store starts after the operator, which makes its certificate.
                Err(error) => tracing::debug!("{error}"),
            }
            tokio::time::sleep(delay).await;
        }
    }

    /// Tells the store what is referred to in each namespace that holds anything.
    pub async fn sweep(&mut self, owners: &impl Owners, mut usage: Usage) -> anyhow::Result<()> {
        usage.namespaces.retain(|namespace, _| owners.covers(namespace));
        if usage.namespaces.is_empty() {
            return Ok(());
        }
        // References move from objects, events and memos to runs, and from runs to memos.
        let mut roots = owners.roots().await?;
        self.events.read(&self.storage.events.stream, subjects::ALL_EVENTS, roots_of_event).await?;
        self.events.add_to(&mut roots);
        self.add_roots_of_runs(&mut roots).await?;
        match self.storage.nats.jetstream.get_stream(subjects::MEMO_STREAM).await {
            Ok(stream) => self.memos.read(&stream, subjects::ALL_MEMOS, roots_of_memo).await?,
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(cause) if cause.error_code() == ErrorCode::STREAM_NOT_FOUND => {}
                _ => return Err(error.into()),
            },
        }
        self.memos.add_to(&mut roots);

        for namespace in usage.namespaces.into_keys() {
            let sweep = Sweep { roots: roots.remove(&namespace).unwrap_or_default(), namespace };
            let swept = self
                .artifacts
                .call(Right::Sweep, move |client, _| client.call::<()>(Method::POST, "/v1/sweep", Some(&sweep)));
            if let Err(error) = swept.await {
                tracing::warn!("cannot remove unused artifacts yet: {error}");
            }
        }
        Ok(())
    }

    async fn add_roots_of_runs(&mut self, roots: &mut Roots) -> anyhow::Result<()> {
        let mut add =
            |namespace: &str, of_run: &BTreeSet<Root>| roots.entry(namespace.into()).or_default().extend(of_run);
        let stored = self.storage.history.run_ids().await?;
        self.finished_runs.retain(|run, _| stored.contains(run));

        let unread: Vec<_> = stored.into_iter().filter(|run| !self.finished_runs.contains_key(run)).collect();
        for runs in unread.chunks(RUNS_PER_READ) {
            let asked = runs.to_vec();
            let known = self.handle.query(move |engine| asked.iter().map(|run| engine.roots(run)).collect::<Vec<_>>());
            let mut forgotten = Vec::new();
            for (run, known) in runs.iter().zip(known.await.context("the runtime has ended")?) {
                match known {
                    Some((namespace, of_run)) => add(&namespace, &of_run),
                    None => forgotten.push(run.clone()),
                }
            }
            for (run, history) in self.storage.history.read(&forgotten).await? {
                let Some(read) = history.ok().and_then(|history| details::roots(&history).ok()) else {
                    // Nothing can be downloaded or retried from a history that is damaged.
                    self.finished_runs.insert(run, None);
                    continue;
                };
                let (namespace, of_run, is_finished) = read;
                if is_finished {
                    self.finished_runs.insert(run, (!of_run.is_empty()).then_some((namespace, of_run)));
                } else {
                    add(&namespace, &of_run);
                }
            }
        }
        for (namespace, of_run) in self.finished_runs.values().flatten() {
            add(namespace, of_run);
        }
        Ok(())
    }
}

/// What one message of a stream keeps in the store.
struct MessageRoots {
    namespace: String,
    roots: BTreeSet<Root>,
    expires_at: Option<Timestamp>,
    /// Set if a later message with this subject takes its place.
    replaced_by: Option<String>,
}

/// The messages of a stream that refer to the store, by sequence.
#[derive(Default)]
struct StreamRoots {
    created: i128,
    position: u64,
    messages: BTreeMap<u64, MessageRoots>,
}

impl StreamRoots {
    /// Reads the messages that are new, and drops those that the stream has dropped.
    async fn read(
        &mut self,
        stream: &Stream,
        filter: &str,
        parse: fn(&StreamMessage) -> Option<MessageRoots>,
    ) -> anyhow::Result<()> {
        let info = stream.get_info().await?;
        if info.created.unix_timestamp_nanos() != self.created {
            *self = Self { created: info.created.unix_timestamp_nanos(), ..Self::default() };
        }
        let subject_of = |(sequence, message): (&u64, &MessageRoots)| Some((message.replaced_by.clone()?, *sequence));
        let mut latest: HashMap<_, _> = self.messages.iter().filter_map(subject_of).collect();
        let mut reader = Reader::new(stream, filter, self.position);
        while let Some(message) = reader.next().await? {
            if let Some(replaced) = latest.remove(message.subject.as_str()) {
                self.messages.remove(&replaced);
            }
            self.position = message.sequence;
            if let Some(roots) = parse(&message).filter(|message| !message.roots.is_empty()) {
                self.messages.insert(message.sequence, roots);
            }
        }
        let is_kept = |sequence: u64, message: &MessageRoots| {
            sequence >= info.state.first_sequence && message.expires_at.is_none_or(|at| now() < at)
        };
        self.messages.retain(|sequence, message| is_kept(*sequence, message));
        Ok(())
    }

    fn add_to(&self, roots: &mut Roots) {
        for message in self.messages.values() {
            roots.entry(message.namespace.clone()).or_default().extend(&message.roots);
        }
    }
}

fn roots_of_event(message: &StreamMessage) -> Option<MessageRoots> {
    let (namespace, _) = subjects::parse_event(&message.subject)?;
    let mut roots = BTreeSet::new();
    collect_roots(&serde_json::from_slice(&message.payload).ok()?, &mut roots);
    Some(MessageRoots { namespace: namespace.into(), roots, expires_at: None, replaced_by: None })
}

fn roots_of_memo(message: &StreamMessage) -> Option<MessageRoots> {
    let memos::Record { namespace, roots, expires_at, .. } = serde_json::from_slice(&message.payload).ok()?;
    Some(MessageRoots {
        namespace,
        roots,
        expires_at: Some(expires_at),
        replaced_by: Some(message.subject.to_string()),
    })
}
