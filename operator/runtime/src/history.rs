//! Reads and deletes the histories of runs, and the shared entries. [`crate::journal`] writes them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;
use async_nats::jetstream::stream::{self, Stream};
use futures::{StreamExt, TryStreamExt, stream::FuturesUnordered};
use limpet_engine::{Entry, SharedEntry};
use limpet_protocol::{
    RunId,
    parts::{self, Assembly},
    subjects,
};

use crate::{
    nats::Nats,
    now,
    reader::{Reader, last_message},
    records::{Content, DamagedRecord, RecordError, unpack},
    retry::RetryDeadline,
};

/// The most subjects that are read at once. Each read has up to 2 MiB in transit, and NATS disconnects a client that
/// has 64 MiB pending.
const MAX_CONCURRENT_READS: usize = 16;

/// A resumable read of the records that match one subject filter.
struct RecordReader {
    reader: Reader,
    assembly: Assembly,
    /// The records that have been read so far: the subject of each, and what [`unpack`] returned for it.
    records: Vec<(String, Result<Content, RecordError>)>,
}

impl RecordReader {
    fn new(stream: &Stream, filter: &str) -> Self {
        Self { reader: Reader::new(stream, filter, 0), assembly: Assembly::default(), records: Vec::new() }
    }

    /// Reads to the end. After an error, another call continues from where this one stopped.
    async fn read_remaining(&mut self) -> anyhow::Result<()> {
        while let Some(message) = self.reader.next().await? {
            let record = match message.headers.get(parts::HEADER) {
                Some(header) => self.assembly.add(header.as_str(), &message.payload).map(|whole| unpack(&whole)),
                None => Some(unpack(&message.payload)),
            };
            if let Some(record) = record {
                self.records.push((message.subject.to_string(), record));
            }
        }
        Ok(())
    }
}

/// Runs every reader to its end, with retries. Fails only when none of them has made progress for a long time.
async fn read_to_end(readers: &mut [RecordReader]) -> anyhow::Result<()> {
    let positions =
        |readers: &[RecordReader]| readers.iter().map(|reader| reader.reader.position()).collect::<Vec<_>>();
    let mut deadline = RetryDeadline::new("read the history");
    let mut concurrency = MAX_CONCURRENT_READS;
    loop {
        let positions_before = positions(readers);
        let Err(error) = read_concurrently(readers, concurrency).await else { return Ok(()) };
        if positions(readers) != positions_before {
            deadline.reset();
        }
        deadline.wait_to_retry(error).await?;
        // On a slow link, replies queue behind each other and time out.
        concurrency = concurrency.div_ceil(2);
    }
}

/// Runs the readers, at most `concurrency` at a time, and stops at the first error.
async fn read_concurrently(readers: &mut [RecordReader], concurrency: usize) -> anyhow::Result<()> {
    let mut in_progress = FuturesUnordered::new();
    for reader in readers {
        if in_progress.len() == concurrency {
            in_progress.next().await.transpose()?;
        }
        in_progress.push(reader.read_remaining());
    }
    in_progress.try_collect().await
}

/// Why the history of one run cannot be returned.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("it has no history")]
    Missing,
    #[error(transparent)]
    Damaged(DamagedRecord),
    /// NATS did not answer, or a later release wrote the history. Unlike the others, this error may pass.
    #[error(transparent)]
    Unavailable(anyhow::Error),
}

/// The JetStream stream that holds the history of every run, and the shared entries.
#[derive(Clone)]
pub struct History(pub(crate) Stream);

impl History {
    /// How many runs a caller should pass to one call of [`Self::read`].
    pub const RUNS_PER_READ: usize = 256;

    /// Creates the stream, or brings it up to date.
    pub(crate) async fn open(nats: &Nats) -> anyhow::Result<Self> {
        let config = stream::Config {
            name: subjects::HISTORY_STREAM.into(),
            subjects: vec![subjects::ALL_HISTORY.into()],
            storage: stream::StorageType::File,
            discard: stream::DiscardPolicy::New,
            allow_atomic_publish: true,
            ..Default::default()
        };
        nats.ensure_stream(config).await.map(Self)
    }

    /// Returns the entries of each run, or why its history is damaged. Runs without a history are left out.
    ///
    /// A history that a later release wrote fails the whole call, and is left untouched.
    ///
    /// Each run is read separately, since one consumer for many runs would scan the finished ones too.
    pub async fn read(&self, runs: &[RunId]) -> anyhow::Result<BTreeMap<RunId, Result<Vec<Entry>, DamagedRecord>>> {
        let mut readers: Vec<_> = runs.iter().map(|run| RecordReader::new(&self.0, &subjects::history(run))).collect();
        read_to_end(&mut readers).await?;

        let mut histories = BTreeMap::new();
        for (run, reader) in runs.iter().zip(readers) {
            if reader.records.is_empty() {
                continue;
            }
            let mut entries = Vec::new();
            let mut first_damage = None;
            for (subject, record) in reader.records {
                match record {
                    Ok(content) => entries.extend(content.entries),
                    Err(RecordError::Damaged(damage)) => first_damage = first_damage.or(Some(damage)),
                    Err(error @ RecordError::NewerFormat(_)) => bail!("{subject}: {error}"),
                }
            }
            histories.insert(run.clone(), first_damage.map_or(Ok(entries), Err));
        }
        Ok(histories)
    }

    /// Returns the entries of one run.
    pub async fn read_run(&self, run: &RunId) -> Result<Vec<Entry>, ReadError> {
        let mut histories = self.read(std::slice::from_ref(run)).await.map_err(ReadError::Unavailable)?;
        histories.remove(run).ok_or(ReadError::Missing)?.map_err(ReadError::Damaged)
    }

    /// Returns all the shared entries. A damaged record is logged and skipped.
    pub(crate) async fn shared_entries(&self) -> anyhow::Result<Vec<SharedEntry>> {
        let mut reader = RecordReader::new(&self.0, subjects::ALL_SHARED_ENTRIES);
        read_to_end(std::slice::from_mut(&mut reader)).await?;

        let mut shared_entries = Vec::new();
        for (subject, record) in reader.records {
            match record {
                Ok(content) => shared_entries.extend(content.shared_entries),
                Err(RecordError::Damaged(damage)) => tracing::error!(subject, "{damage}"),
                Err(error @ RecordError::NewerFormat(_)) => bail!("{subject}: {error}"),
            }
        }
        Ok(shared_entries)
    }

    /// Returns the ID of every run that has a history.
    pub async fn run_ids(&self) -> anyhow::Result<BTreeSet<RunId>> {
        let subjects = self.0.info_with_subjects(subjects::ALL_HISTORY).await?;
        Ok(subjects.try_filter_map(async |(subject, _)| Ok(subjects::parse_history(&subject))).try_collect().await?)
    }

    /// Deletes the run's history.
    pub(crate) async fn delete_run(&self, run: &RunId) -> anyhow::Result<()> {
        self.0.purge().filter(subjects::history(run)).await?;
        Ok(())
    }

    /// Deletes all but the subject's last record, and the last one too if its shared entries have expired.
    ///
    /// The purge is limited by sequence, so an entry that is written in the meantime is kept.
    pub(crate) async fn purge_shared_entries(&self, subject: &str) -> anyhow::Result<()> {
        let Some(last) = last_message(&self.0, subject).await? else { return Ok(()) };
        if last.headers.get(parts::HEADER).is_some() {
            self.0.purge().filter(subject).keep(parts::MAX_PARTS as u64).await?;
            return Ok(());
        }
        let expires_at = match unpack(&last.payload) {
            Ok(content) => content.shared_entries.last().and_then(SharedEntry::expires_at),
            Err(RecordError::Damaged(_)) => None,
            Err(error @ RecordError::NewerFormat(_)) => bail!(error),
        };
        let is_last_expired = expires_at.is_some_and(|at| at <= now());
        let first_to_keep = if is_last_expired { last.sequence + 1 } else { last.sequence };
        self.0.purge().filter(subject).sequence(first_to_keep).await?;
        Ok(())
    }
}
