//! Reads the histories of many runs in one pass over the stream, which is far faster than asking for each.
//!
//! A pass also reads the finished runs in between, so it covers only a part of the stream that is dense with the runs
//! that are wanted. It is only a shortcut: a run that it cannot vouch for is read by itself.

use std::collections::HashMap;

use anyhow::ensure;
use async_nats::jetstream::stream::Stream;
use limpet_engine::Entry;
use limpet_protocol::{
    RunId,
    parts::{self, Assembly},
    subjects,
};

use crate::{reader::Reader, records::unpack};

/// The fewest runs that are worth a pass.
const MIN_RUNS: usize = 32;
/// How many messages, and how many bytes, a pass may read for each run that it is for.
const MESSAGES_PER_RUN: u64 = 50;
const BYTES_PER_RUN: usize = 32 << 10;
/// How many places in the list of runs are tried as the start of a pass.
const STARTS_TO_TRY: usize = 16;

/// The records that a pass has found, by run. They are decoded only when they are taken, which saves memory.
#[derive(Default)]
pub struct Scan(HashMap<RunId, Vec<Vec<u8>>>);

impl Scan {
    /// Makes a pass for as many of the runs as is worthwhile. The oldest run must come first.
    pub async fn of(stream: &Stream, runs: &[RunId]) -> Self {
        Self::read(stream, runs).await.unwrap_or_else(|error| {
            tracing::debug!("the histories are read one by one: {error:#}");
            Self::default()
        })
    }

    async fn read(stream: &Stream, runs: &[RunId]) -> anyhow::Result<Self> {
        let Some((first_sequence, runs)) = find_start(stream, runs).await? else { return Ok(Self::default()) };
        let mut records: HashMap<_, _> = runs.iter().map(|run| (run.clone(), Vec::new())).collect();
        let mut reader = Reader::new(stream, subjects::ALL_HISTORY, first_sequence.saturating_sub(1));
        let mut assembly = Assembly::default();
        let mut bytes = 0;
        while let Some(message) = reader.next().await? {
            bytes += message.payload.len();
            ensure!(bytes <= runs.len() * BYTES_PER_RUN, "they are too large for one pass");
            let Some(found) = subjects::parse_history(&message.subject).and_then(|run| records.get_mut(&run)) else {
                continue;
            };
            match message.headers.get(parts::HEADER) {
                Some(header) => found.extend(assembly.add(header.as_str(), &message.payload)),
                None => found.push(message.payload.to_vec()),
            }
        }
        Ok(Self(records))
    }

    /// Removes a run's entries, and returns them if the pass has found all of them intact.
    pub fn take(&mut self, run: &RunId) -> Option<Vec<Entry>> {
        let mut entries = Vec::new();
        for record in self.0.remove(run)? {
            entries.append(&mut unpack(&record).ok()?.entries);
        }
        // A history that began before the pass lacks its first entry.
        (entries.first()?.index == 0).then_some(entries)
    }
}

/// Returns the first sequence of the longest pass that is worthwhile, and the runs that it is for.
async fn find_start<'a>(stream: &Stream, runs: &'a [RunId]) -> anyhow::Result<Option<(u64, &'a [RunId])>> {
    if runs.len() < MIN_RUNS {
        return Ok(None);
    }
    let last_sequence = stream.get_info().await?.state.last_sequence;
    for skipped in (0..=runs.len() - MIN_RUNS).step_by(runs.len().div_ceil(STARTS_TO_TRY)) {
        let rest @ [oldest, ..] = &runs[skipped..] else { break };
        // A run that has only just been created has no history yet.
        let Ok(first) = stream.get_first_raw_message_by_subject(subjects::history(oldest), 1).await else { continue };
        if last_sequence.saturating_sub(first.sequence) <= rest.len() as u64 * MESSAGES_PER_RUN {
            return Ok(Some((first.sequence, rest)));
        }
    }
    Ok(None)
}
