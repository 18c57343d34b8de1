//! The stored format of the history.
//!
//! A record is `{"format": 1, "entries": […]}` for a run, or `{"format": 1, "notes": […]}` for shared entries.

use limpet_engine::{Entry, Note};
use limpet_protocol::{RunId, encode, subjects};
use serde::Deserialize;

use super::shared_entries;

const FORMAT: u32 = 1;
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
    #[serde(default)]
    pub notes: Vec<Note>,
}

/// Encodes entries as records, and joins adjacent entries that have the same subject.
///
/// The order is kept, so any prefix of the records describes a state that the engine was in.
pub fn pack(shared: &[Note], entries: &[(RunId, Entry)]) -> Vec<Record> {
    let shared_items = shared.iter().map(|entry| ("notes", shared_entries::subject(entry), encode(entry)));
    let run_items = entries.iter().map(|(run, entry)| ("entries", subjects::history(run), encode(entry)));
    let mut records: Vec<Record> = Vec::new();
    for (field, subject, item) in shared_items.chain(run_items) {
        if let Some(last) = records.last_mut()
            && last.subject == subject
            && last.payload.len() + item.len() < MAX_RECORD_BYTES
        {
            last.payload.push(b',');
            last.payload.extend_from_slice(&item);
        } else {
            let opening = format!(r#"{{"format":{FORMAT},"{field}":["#);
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

/// Decodes a record.
///
/// The outer error means that a later release wrote the record, and stops the operator. The inner one means that the
/// record is damaged, and affects only what the record belongs to.
pub fn unpack(payload: &[u8]) -> anyhow::Result<Result<Content, String>> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let (format, content) = match serde_json::from_slice::<Content>(payload) {
        Ok(content) => (content.format, Ok(content)),
        Err(error) => {
            let format = serde_json::from_slice::<Version>(payload).map_or(FORMAT, |version| version.format);
            (format, Err(format!("a record is damaged: {error}")))
        }
    };
    anyhow::ensure!(format <= FORMAT, "a later release wrote it, in format {format}; this one reads up to {FORMAT}");
    Ok(content)
}

#[cfg(test)]
mod tests {
    use limpet_engine::{Engine, Settings};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_damaged_record_costs_one_run_and_a_newer_format_stops_the_operator() {
        let notes = [Note::EventCursor(1), Note::EventCursor(2)];
        assert_eq!(unpack(&pack(&notes, &[])[0].payload).unwrap().unwrap().notes, notes);
        assert!(unpack(b"{\"format\":1,\"entr").unwrap().unwrap_err().contains("damaged"));
        assert!(unpack(br#"{"format":2,"events":[]}"#).unwrap_err().to_string().contains("later release"));
    }

    /// These files are never changed: a new format gets a directory of its own.
    #[test]
    fn a_history_of_format_1_restores_to_the_same_outcomes() {
        let outcomes = include_str!("../../../tests/fixtures/format-1/outcomes.jsonl").lines();
        let mut engine = Engine::new(Settings::default());
        for line in include_str!("../../../tests/fixtures/format-1/history.jsonl").lines() {
            let Content { entries, notes, .. } = unpack(line.as_bytes()).unwrap().unwrap();
            if notes.is_empty() {
                engine.restore(&entries).unwrap();
            }
            for shared_entry in notes {
                engine.restore_note(shared_entry);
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
