//! Tests that a NATS store which the last release wrote, with runs of every kind in it, can be read completely.
//!
//! `LIMPET_SAVE_STORE=DIRECTORY make test-upgrade` made the fixture. It is never changed.

use std::{
    collections::{BTreeMap, HashSet},
    fs,
    mem::discriminant,
    process::Command,
    sync::Arc,
};

use async_nats::jetstream::{self, message::StreamMessage};
use limpet_crds::WorkflowStatus;
use limpet_engine::Settings;
use limpet_protocol::{RunId, subjects};
use serde_json::{Value, json};

use limpet_test_nats::{Server, TOKEN};

use super::{servers::storage_at, with_timeout};
use crate::{Runtime, Storage};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/format-1");

/// Starts a server on a copy of the fixture.
async fn open_store() -> (Server, Storage) {
    let directory = tempfile::tempdir().unwrap();
    let account = directory.path().join("jetstream/$G");
    fs::create_dir_all(&account).unwrap();
    let archive = format!("{FIXTURES}/store.tar.gz");
    assert!(Command::new("tar").args(["-xzf", &archive]).current_dir(account).status().unwrap().success());
    let server = Server::start_in(directory, json!({})).await;

    // Events and logs last for 7 days, so they are stored again, as they are, with today's date.
    let options = async_nats::ConnectOptions::with_token(TOKEN.into());
    let jetstream = jetstream::new(options.connect(format!("127.0.0.1:{}", server.port)).await.unwrap());
    for name in [subjects::EVENT_STREAM, subjects::TELEMETRY_STREAM] {
        for message in take_all(jetstream.get_stream(name).await.unwrap()).await {
            jetstream.publish(message.subject, message.payload).await.unwrap().await.unwrap();
        }
    }
    let storage = storage_at(server.port, 1).await;
    (server, storage)
}

/// Returns all of the stream's messages, and purges it.
async fn take_all(stream: jetstream::stream::Stream) -> Vec<StreamMessage> {
    let state = &stream.cached_info().state;
    let mut messages = Vec::new();
    for sequence in state.first_sequence..=state.last_sequence {
        messages.push(stream.get_raw_message(sequence).await.unwrap());
    }
    stream.purge().await.unwrap();
    messages
}

/// Returns the status that each Workflow had under the release, by its UID.
fn released_statuses() -> BTreeMap<RunId, WorkflowStatus> {
    serde_json::from_slice(&fs::read(format!("{FIXTURES}/store-statuses.json")).unwrap()).unwrap()
}

fn run_with_step(step: &str) -> RunId {
    let has_step = |status: &WorkflowStatus| status.steps.iter().any(|it| it.name == step);
    released_statuses().into_iter().find(|(_, status)| has_step(status)).unwrap().0
}

/// Returns the parts of a status that recovery must reproduce.
///
/// The phases of an unfinished run are left out, since they also depend on its workers.
fn comparable_fields(status: &WorkflowStatus) -> Value {
    let results: Vec<_> = status.steps.iter().map(|it| json!([it.name, it.attempts, it.output])).collect();
    let phases: Vec<_> = status.steps.iter().map(|it| it.phase).collect();
    json!([results, status.is_finished().then(|| json!([status.phase, status.reason, status.message, phases]))])
}

#[tokio::test]
async fn every_run_is_as_the_release_left_it() {
    let (_server, storage) = open_store().await;
    let released = released_statuses();
    let runs: Vec<_> = released.keys().cloned().collect();
    let mut runtime = Runtime::open(storage.clone(), Settings::default(), Arc::default()).await.unwrap();

    let outcomes = runtime.recover(&runs).await.unwrap();

    assert_eq!(outcomes.into_values().collect::<Vec<_>>(), vec![Ok(()); runs.len()]);
    let recovered: BTreeMap<_, _> = runtime.engine.take_changes().runs.into_iter().collect();
    for (run, status) in &released {
        assert_eq!(comparable_fields(&recovered[run]), comparable_fields(status));
    }
    let in_parts = storage.history.read_run(&run_with_step("make")).await.unwrap();
    assert!(json!(in_parts).to_string().contains(&format!(r#""0{}""#, ".".repeat(1_499_999))));
    let training = run_with_step("train");
    let checkpoint = runtime.checkpoints.load(&training, &format!("{training}.1")).await.unwrap().unwrap();
    assert!(checkpoint.0.ends_with(b"2"), "{checkpoint:?}");
    assert_eq!(runtime.take_stored_triggers().len(), 3);
}

#[tokio::test]
async fn every_kind_of_shared_entry_and_the_events_and_logs_are_read() {
    let (_server, storage) = open_store().await;

    let shared_entries = storage.history.shared_entries().await.unwrap();
    assert_eq!(shared_entries.iter().map(discriminant).collect::<HashSet<_>>().len(), 5);

    let logs = json!(storage.logs.page(&run_with_step("talk"), 0).await.unwrap()).to_string();
    assert!(logs.contains("about to say two") && logs.contains(r#"{"word":"two"}"#), "{logs}");

    let (sender, delivered) = std::sync::mpsc::channel();
    let _following = with_timeout(storage.events.follow(0, move |event| sender.send(event).unwrap())).await.unwrap();
    let events: Vec<_> = delivered.try_iter().map(|event| json!([event.name, *event.data])).collect();
    assert_eq!(json!(events), json!([["upload", {"folder": "before"}], ["hello", {}], ["go", {}], ["late", {}]]));
}
