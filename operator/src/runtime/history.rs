//! Reads and deletes histories.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;
use async_nats::jetstream::stream::{self, Stream};
use futures::{StreamExt, TryStreamExt, stream::FuturesUnordered};
use limpet_engine::{Entry, Note};
use limpet_protocol::{
    RunId,
    parts::{self, Assembly},
    subjects,
};

use super::{
    Nats,
    nats::Patience,
    reader::{Reader, last_message},
    records::{Content, unpack},
};
use crate::now;

/// Each has up to 2 MiB on its way, and NATS drops a client that has 64 MiB waiting for it.
const READS_AT_ONCE: usize = 16;

/// The records of one filter, as far as they have been read.
struct Reading {
    reader: Reader,
    assembly: Assembly,
    /// Each with its subject, as [`unpack`] gives it.
    records: Vec<(String, anyhow::Result<Result<Content, String>>)>,
}

impl Reading {
    fn new(stream: &Stream, filter: &str) -> Self {
        Self { reader: Reader::new(stream, filter, 0), assembly: Assembly::default(), records: Vec::new() }
    }

    async fn go_on(&mut self) -> anyhow::Result<()> {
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

/// Brings every reading to its end. It fails only when none of them has got on for a long time.
async fn read_to_end(readings: &mut [Reading]) -> anyhow::Result<()> {
    let progress = |readings: &[Reading]| readings.iter().map(|it| it.reader.position()).collect::<Vec<_>>();
    let mut patience = Patience::new("read the history");
    let mut at_once = READS_AT_ONCE;
    loop {
        let before = progress(readings);
        let Err(error) = read_side_by_side(readings, at_once).await else { return Ok(()) };
        if progress(readings) != before {
            patience.renew();
        }
        patience.wait_after(error).await?;
        // On a slow link, the answers time out behind each other.
        at_once = at_once.div_ceil(2);
    }
}

async fn read_side_by_side(readings: &mut [Reading], at_once: usize) -> anyhow::Result<()> {
    let mut under_way = FuturesUnordered::new();
    for reading in readings {
        if under_way.len() == at_once {
            under_way.next().await.transpose()?;
        }
        under_way.push(reading.go_on());
    }
    under_way.try_collect().await
}

#[derive(Clone)]
pub struct History(pub(super) Stream);

impl History {
    pub const RUNS_PER_READ: usize = 256;

    pub(super) async fn open(nats: &Nats) -> anyhow::Result<Self> {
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

    /// Runs without a history are left out. One that a later release wrote is an error, and is left untouched.
    ///
    /// Each run is read by itself, since one consumer for many would scan the finished ones too.
    pub async fn read(&self, runs: &[RunId]) -> anyhow::Result<BTreeMap<RunId, Result<Vec<Entry>, String>>> {
        let mut readings: Vec<_> = runs.iter().map(|run| Reading::new(&self.0, &subjects::history(run))).collect();
        read_to_end(&mut readings).await?;

        let mut histories = BTreeMap::new();
        for (run, reading) in runs.iter().zip(readings).filter(|(_, reading)| !reading.records.is_empty()) {
            let records = reading.records.into_iter().map(|(subject, record)| record.context(subject));
            let contents: Result<Vec<Content>, String> =
                records.collect::<anyhow::Result<Vec<_>>>()?.into_iter().collect();
            histories.insert(run.clone(), contents.map(|all| all.into_iter().flat_map(|it| it.entries).collect()));
        }
        Ok(histories)
    }

    /// The outer error may pass, and the inner one will not.
    pub async fn of(&self, run: &RunId) -> anyhow::Result<Result<Vec<Entry>, String>> {
        let found = self.read(std::slice::from_ref(run)).await?.remove(run);
        Ok(found.unwrap_or_else(|| Err("it has no history".into())))
    }

    pub(super) async fn notes(&self) -> anyhow::Result<Vec<Note>> {
        let mut reading = Reading::new(&self.0, subjects::ALL_NOTES);
        read_to_end(std::slice::from_mut(&mut reading)).await?;

        let mut notes = Vec::new();
        for (subject, record) in reading.records {
            match record.with_context(|| subject.clone())? {
                Ok(content) => notes.extend(content.notes),
                Err(damage) => tracing::error!(subject, "{damage}"),
            }
        }
        Ok(notes)
    }

    /// Every run that has a history.
    pub async fn runs(&self) -> anyhow::Result<BTreeSet<RunId>> {
        let subjects = self.0.info_with_subjects(subjects::ALL_HISTORY).await?;
        Ok(subjects.try_filter_map(async |(subject, _)| Ok(subjects::parse_history(&subject))).try_collect().await?)
    }

    pub(super) async fn erase(&self, run: &RunId) -> anyhow::Result<()> {
        self.0.purge().filter(subjects::history(run)).await?;
        Ok(())
    }

    /// Removes all but the subject's last record, and that too if its notes have lapsed.
    ///
    /// It goes by position, so a note that is written meanwhile stays.
    pub(super) async fn purge_notes(&self, subject: &str) -> anyhow::Result<()> {
        let Some(last) = last_message(&self.0, subject).await? else { return Ok(()) };
        if last.headers.get(parts::HEADER).is_some() {
            self.0.purge().filter(subject).keep(parts::MAX_PARTS as u64).await?;
            return Ok(());
        }
        let has_lapsed =
            |content: Content| content.notes.last().and_then(Note::expires_at).is_some_and(|at| at <= now());
        let end = last.sequence + u64::from(unpack(&last.payload)?.is_ok_and(has_lapsed));
        self.0.purge().filter(subject).sequence(end).await?;
        Ok(())
    }
}
