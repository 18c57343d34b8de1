//! The stream of memoized results, with one subject for each key.
//!
//! A memo is a cache. If it cannot be written or read, or the stream has dropped it for room, its step runs again.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use async_nats::jetstream::stream::{self, Stream};
use backon::Retryable;
use limpet_artifacts::{Lease, read_bytes, upload_bytes};
use limpet_crds::Timestamp;
use limpet_engine::{Input, Memo, MemoQuery, MemoRequest};
use limpet_protocol::{Content, Root, collect_roots, encode, subjects};
use limpet_store::Right;
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, task::JoinSet, time::timeout};

use crate::{
    artifacts::Artifacts,
    handle::Handle,
    nats::Nats,
    now,
    reader::last_message,
    retry::{RETRY_DELAY, every},
};

const MAX_STREAM_BYTES: i64 = 128 << 20;
/// A larger memo is kept in the artifact store.
const MAX_INLINE_BYTES: usize = 512 << 10;
/// How long a lookup waits for the artifact store before it counts as a miss.
const STORE_TIMEOUT: Duration = Duration::from_secs(30);

/// The stored form of a memo. A later format must use other subjects, which makes this one a miss.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    pub namespace: String,
    pub expires_at: Timestamp,
    /// What it keeps in the artifact store.
    pub roots: BTreeSet<Root>,
    memo: Body,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Body {
    Inline(Box<Memo>),
    /// The memo's JSON.
    Stored(Content),
}

/// Opens the stream. It is created for the first memo, so an installation that has none reserves no space for it.
pub(crate) async fn open(nats: &Nats) -> anyhow::Result<Stream> {
    let config = stream::Config {
        name: subjects::MEMO_STREAM.into(),
        subjects: vec![subjects::ALL_MEMOS.into()],
        max_bytes: MAX_STREAM_BYTES,
        max_messages_per_subject: 1,
        ..Default::default()
    };
    nats.ensure_stream(config).await
}

/// Carries out the engine's requests.
pub struct MemoKeeper {
    pub nats: Nats,
    pub artifacts: Option<Artifacts>,
    pub handle: Handle,
}

impl MemoKeeper {
    /// Serves requests in order, until their sender is dropped. Only the work in the artifact store runs beside them.
    pub async fn run(self, mut requests: mpsc::UnboundedReceiver<MemoRequest>) {
        let keeper = Arc::new(self);
        let mut stream = None;
        let mut in_store = JoinSet::new();
        while let Some(request) = requests.recv().await {
            while in_store.try_join_next().is_some() {}
            if stream.is_none() {
                stream = keeper.persist(|| open(&keeper.nats)).await;
            }
            match request {
                MemoRequest::LookUp(query) => match keeper.read(&mut stream, &query.key).await {
                    Some(record) => drop(in_store.spawn(Arc::clone(&keeper).answer(query, record))),
                    None => keeper.handle.send(Input::Memo(query, None)),
                },
                MemoRequest::Store { namespace, key, memo } => {
                    let record = Record::new(namespace, memo);
                    let json = encode(&record);
                    if json.len() <= MAX_INLINE_BYTES {
                        keeper.write(&key, json).await;
                    } else {
                        in_store.spawn(Arc::clone(&keeper).write_large(key, record));
                    }
                }
            }
        }
    }

    /// Repeats an operation while NATS is away. Any other failure is logged.
    async fn persist<T, F: Future<Output = anyhow::Result<T>>>(&self, operation: impl FnMut() -> F) -> Option<T> {
        let result = operation.retry(every(RETRY_DELAY)).when(|_| !self.nats.is_connected()).await;
        result.inspect_err(|error| tracing::warn!("cannot use the memos, so steps run again: {error:#}")).ok()
    }

    async fn read(&self, stream: &mut Option<Stream>, key: &str) -> Option<Record> {
        let open = stream.as_ref()?;
        let subject = subjects::memo(key);
        let Some(message) = self.persist(|| last_message(open, &subject)).await else {
            // The stream may have been lost with its server's disk.
            *stream = None;
            return None;
        };
        serde_json::from_slice::<Record>(&message?.payload).ok().filter(|record| now() < record.expires_at)
    }

    async fn write(&self, key: &str, json: Vec<u8>) {
        let publish = async || Ok(self.nats.jetstream.publish(subjects::memo(key), json.clone().into()).await?.await?);
        self.persist(publish).await;
    }

    async fn write_large(self: Arc<Self>, key: Arc<str>, mut record: Record) {
        let Some(artifacts) = &self.artifacts else { return };
        let stored = artifacts.call(Right::Write(record.namespace.clone()), move |_, transfer| {
            let Body::Inline(memo) = &record.memo else { return Ok(record) };
            let lease = Lease::default();
            let content = upload_bytes(transfer, &encode(memo), &lease)?;
            let lines: Vec<u8> = record.roots.iter().flat_map(|root| [encode(root), b"\n".into()]).flatten().collect();
            record.roots =
                content.root().into_iter().chain([Root::Roots(upload_bytes(transfer, &lines, &lease)?)]).collect();
            record.memo = Body::Stored(content);
            Ok(record)
        });
        match stored.await {
            Ok(record) => self.write(&key, encode(&record)).await,
            Err(error) => tracing::warn!("cannot store a large memo: {error}"),
        }
    }

    async fn answer(self: Arc<Self>, query: MemoQuery, record: Record) {
        let memo = timeout(STORE_TIMEOUT, self.check_files(record)).await.ok().flatten();
        self.handle.send(Input::Memo(query, memo));
    }

    /// Returns a memo if all its files are in the store, and keeps them there until the run refers to them.
    async fn check_files(&self, Record { namespace, roots, memo, .. }: Record) -> Option<Box<Memo>> {
        if roots.is_empty()
            && let Body::Inline(memo) = memo
        {
            return Some(memo);
        }
        let checked = self.artifacts.as_ref()?.call(Right::Write(namespace), move |_, transfer| {
            Ok(match memo {
                _ if !transfer.keep(roots, true)?.missing.is_empty() => None,
                Body::Inline(memo) => Some(memo),
                Body::Stored(content) => serde_json::from_slice(&read_bytes(&transfer, &content)?).ok(),
            })
        });
        checked.await.ok().flatten()
    }
}

impl Record {
    fn new(namespace: String, memo: Memo) -> Self {
        let mut roots = BTreeSet::new();
        for value in memo.result.artifacts.values().chain([&*memo.result.output]) {
            collect_roots(value, &mut roots);
        }
        Self { namespace, expires_at: memo.expires_at, roots, memo: Body::Inline(Box::new(memo)) }
    }
}
