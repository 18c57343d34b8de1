//! Tests of the runtime's storage on real NATS servers, over links that are slow or break.

mod fencing;
mod link;
mod reading;
mod released_store;
mod servers;
mod writing;

use std::time::Duration;

use limpet_engine::Entry;
use limpet_protocol::RunId;
use serde_json::json;

use super::{Storage, records::pack};

/// Far longer than any operation takes, so that a busy machine fails no test.
const TEST_TIMEOUT: Duration = Duration::from_secs(120);

fn run_id(number: usize) -> RunId {
    format!("run-{number}").parse().unwrap()
}

/// Returns an entry of about `size` bytes.
fn entry(index: usize, size: usize) -> Entry {
    let event = json!({"attempt_lost": {"attempt": 1, "cause": "x".repeat(size)}});
    serde_json::from_value(json!({"index": index, "at": "2030-01-01T00:00:00Z", "event": event})).unwrap()
}

/// Stores one record for each size.
async fn write_history(storage: &Storage, run: &RunId, sizes: &[usize]) {
    for (index, size) in sizes.iter().enumerate() {
        let record = pack(&[], &[(run.clone(), entry(index, *size))]).remove(0);
        for (number, (part, bytes)) in limpet_protocol::parts::split(&record.payload).enumerate() {
            let publish = || async {
                // The id makes it safe to send again.
                let message = async_nats::jetstream::message::PublishMessage::build()
                    .headers(crate::nats::part_headers(part.clone()))
                    .message_id(format!("{run}.{index}.{number}"))
                    .payload(bytes.to_vec().into());
                Ok(storage.nats.jetstream.send_publish(record.subject.clone(), message).await?.await?)
            };
            super::retry_with_deadline("store a record", publish).await.unwrap();
        }
    }
}

async fn with_timeout<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(TEST_TIMEOUT, work).await.expect("the operation timed out")
}
