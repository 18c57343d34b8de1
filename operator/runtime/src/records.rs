//! The stored format of the history.
//!
//! A record is `{"format": 1, "entries": […]}` for a run, or `{"format": 1, "notes": […]}` for shared entries. Format 2
//! is the same, and adds the events of files and memos. Format 3 adds batches and fairness keys. A record has the
//! lowest format that its entries allow.

use limpet_engine::{Entry, SharedEntry};
use limpet_protocol::{RunId, encode, subjects};
use serde::Deserialize;

use crate::shared_entries;

/// The latest format that this release reads.
const FORMAT: u32 = 3;
/// The size up to which entries are joined into one record. Only a record with a single entry can be larger.
const MAX_RECORD_BYTES: usize = 512 << 10;
/// The most records in one batch. NATS allows 1,000 messages in an atomic batch, and a large record takes several.
const MAX_BATCH_RECORDS: usize = 900;
const MAX_BATCH_BYTES: usize = 8 << 20;

/// An encoded record, ready to be written.
pub struct Record {
    pub subject: String,
    pub payload: Vec<u8>,
}

/// A decoded record.
#[derive(Debug, Deserialize, PartialEq)]
pub struct Content {
    format: u32,
    #[serde(default)]
    pub entries: Vec<Entry>,
    #[serde(default, rename = "notes")]
    pub shared_entries: Vec<SharedEntry>,
}

/// Encodes entries as records, and joins adjacent entries that have the same subject.
///
/// The order is kept, so any prefix of the records describes a state that the engine was in.
pub fn pack(shared: &[SharedEntry], entries: &[(RunId, Entry)]) -> Vec<Record> {
    let shared_items = shared.iter().map(|entry| ("notes", 1, shared_entries::subject(entry), encode(entry)));
    let run_items =
        entries.iter().map(|(run, entry)| ("entries", entry.event.format(), subjects::history(run), encode(entry)));
    let mut records: Vec<Record> = Vec::new();
    let mut last_format = 0;
    for (field, format, subject, item) in shared_items.chain(run_items) {
        if let Some(last) = records.last_mut()
            && last.subject == subject
            && format <= last_format
            && last.payload.len() + item.len() < MAX_RECORD_BYTES
        {
            last.payload.push(b',');
            last.payload.extend_from_slice(&item);
        } else {
            last_format = format;
            let opening = format!(r#"{{"format":{format},"{field}":["#);
            let payload = [opening.as_bytes(), &item].concat();
            records.push(Record { subject, payload });
        }
    }
    for record in &mut records {
        record.payload.extend_from_slice(b"]}");
    }
    records
}

/// Returns how many of the records go into the next batch, which is at least one.
pub fn batch_length(records: &[Record]) -> usize {
    let mut length = 0;
    let mut bytes = 0;
    for record in records.iter().take(MAX_BATCH_RECORDS) {
        bytes += record.payload.len();
        if bytes > MAX_BATCH_BYTES {
            break;
        }
        length += 1;
    }
    usize::max(length, 1)
}

/// A record that is not valid JSON of its format. It affects only the run that it belongs to.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a record is damaged: {0}")]
pub struct DamagedRecord(String);

/// Why a record cannot be decoded.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecordError {
    #[error(transparent)]
    Damaged(DamagedRecord),
    /// This stops the operator, which must not touch what it cannot read.
    #[error("a later release wrote it, in format {0}; this one reads up to {FORMAT}")]
    NewerFormat(u32),
}

/// Decodes a record.
pub fn unpack(payload: &[u8]) -> Result<Content, RecordError> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let decoded = serde_json::from_slice::<Content>(payload);
    let format = match &decoded {
        Ok(content) => content.format,
        Err(_) => serde_json::from_slice::<Version>(payload).map_or(FORMAT, |version| version.format),
    };
    if format > FORMAT {
        return Err(RecordError::NewerFormat(format));
    }
    decoded.map_err(|error| RecordError::Damaged(DamagedRecord(error.to_string())))
}

#[cfg(test)]
mod tests {
    use limpet_engine::{Engine, Settings};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_damaged_record_costs_one_run_and_a_newer_format_stops_the_operator() {
        let shared_entries = [SharedEntry::EventCursor(1), SharedEntry::EventCursor(2)];
        assert_eq!(unpack(&pack(&shared_entries, &[])[0].payload).unwrap().shared_entries, shared_entries);
        assert!(unpack(b"{\"format\":1,\"entr").is_err_and(|error| matches!(error, RecordError::Damaged(_))));
        assert_eq!(unpack(br#"{"format":4,"events":[]}"#), Err(RecordError::NewerFormat(4)));
    }

    #[test]
    fn only_a_record_with_a_new_kind_of_event_has_format_2() {
        let formats = |events: &[&str]| {
            let entry = |event: &&str| {
                let entry = json!({"index": 0, "at": "2030-01-01T00:00:00Z", "event": {*event: {"attempt": 1}}});
                ("run".parse().unwrap(), serde_json::from_value(entry).unwrap())
            };
            let records = pack(&[], &events.iter().map(entry).collect::<Vec<_>>());
            records.iter().map(|record| unpack(&record.payload).unwrap().format).collect::<Vec<_>>()
        };
        assert_eq!(formats(&["attempt_declined", "attempt_declined"]), [1]);
        assert_eq!(formats(&["attempt_declined", "attempt_saving"]), [1, 2]);
    }

    /// These files are never changed: a new format gets a directory of its own.
    #[test]
    fn a_history_of_format_1_restores_to_the_same_outcomes() {
        let outcomes = include_str!("../../../tests/fixtures/format-1/outcomes.jsonl").lines();
        let mut engine = Engine::new(Settings::default());
        for line in include_str!("../../../tests/fixtures/format-1/history.jsonl").lines() {
            let Content { entries, shared_entries, .. } = unpack(line.as_bytes()).unwrap();
            if shared_entries.is_empty() {
                engine.restore(&entries).unwrap();
            }
            for shared_entry in shared_entries {
                engine.restore_shared(shared_entry);
            }
        }
        let outcome = |(_, status): (RunId, limpet_crds::WorkflowStatus)| {
            let steps: Vec<_> =
                status.steps.iter().map(|it| json!([it.name, it.phase, it.attempts, it.output])).collect();
            json!({"phase": status.phase, "reason": status.reason, "steps": steps}).to_string()
        };
        assert_eq!(
            engine.take_changes().runs.into_iter().map(outcome).collect::<Vec<_>>(),
            outcomes.collect::<Vec<_>>()
        );
    }

    #[test]
    fn a_batch_is_bounded_in_messages_and_in_bytes() {
        let records = |count, size| {
            (0..count).map(|_| Record { subject: "s".into(), payload: vec![0; size] }).collect::<Vec<_>>()
        };
        assert_eq!(batch_length(&records(1500, 1)), MAX_BATCH_RECORDS);
        assert_eq!(batch_length(&records(20, MAX_RECORD_BYTES)), 16);
        assert_eq!(batch_length(&records(2, 2 * MAX_BATCH_BYTES)), 1);
    }
}
