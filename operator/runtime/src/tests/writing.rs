//! Tests that writes complete over bad links, and do not wait for unrelated work.

use std::sync::Arc;

use futures::StreamExt;
use limpet_protocol::{Checkpoint, subjects};
use serde_json::json;

use limpet_test_nats::Server;

use super::{
    entry,
    link::{Faults, Link},
    run_id,
    servers::storage_at,
    with_timeout, write_history,
};
use crate::{
    background::{BackgroundWriter, Purge, StorageOp},
    checkpoints::Checkpoints,
    journal::Journal,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_large_commit_gets_through_a_link_of_20_megabits() {
    let server = Server::start().await;
    let link = Link::to(server.port, Faults { bytes_per_second: Some(2_500_000), ..Faults::default() }).await;
    let mut journal = Journal::open(&storage_at(link.port, 1).await, Arc::default()).await.unwrap();
    let large = entry(0, 15_000_000);

    with_timeout(journal.commit(&[], &[(run_id(0), large.clone())])).await.unwrap();

    let stored = storage_at(server.port, 1).await.history.read_run(&run_id(0)).await.unwrap();
    assert!(stored.last() == Some(&large));
}

/// Before NATS 2.15, a single server syncs each message of a batch, so its acknowledgement can miss any timeout.
#[tokio::test(flavor = "multi_thread")]
async fn a_commit_whose_acknowledgement_times_out_is_not_repeated() {
    let server = Server::start().await;
    let link = Link::to(server.port, Faults { drops_messages_with: Some(r#""batch":"#), ..Faults::default() }).await;
    let storage = storage_at(link.port, 1).await;
    let mut journal = Journal::open(&storage, Arc::default()).await.unwrap();
    let entries: Vec<_> = (0..100).map(|run| (run_id(run), entry(0, 10))).collect();

    with_timeout(journal.commit(&[], &entries)).await.unwrap();

    assert_eq!(storage.history.read_run(&run_id(99)).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_checkpoint_does_not_wait_for_a_mass_delete_and_is_erased_with_its_run() {
    let server = Server::start().await;
    let storage = storage_at(server.port, 1).await;
    let deleted: Vec<_> = (1..=500).map(run_id).collect();
    for run in &deleted {
        write_history(&storage, run, &[10]).await;
    }
    let mut checkpoints = Checkpoints::open(&storage.nats).await.unwrap();
    let (writer, storage_ops) = BackgroundWriter::new(&storage, &checkpoints);
    let mut receipts = storage.nats.client.subscribe("receipt").await.unwrap();
    let run = run_id(0);
    let key = format!("{run}.1");
    checkpoints.track(&run);

    for run in deleted {
        storage_ops.send(StorageOp::Purge(Purge::Run(run))).unwrap();
    }
    let checkpoint = Checkpoint(b"1".into());
    storage_ops.send(StorageOp::SaveCheckpoint { key: key.clone(), checkpoint, reply: "receipt".into() }).unwrap();
    storage_ops.send(StorageOp::Purge(Purge::Checkpoints(run.clone()))).unwrap();
    drop(storage_ops);
    let writing = tokio::spawn(writer.run());

    with_timeout(receipts.next()).await;
    assert!(!storage.history.run_ids().await.unwrap().is_empty(), "the checkpoint was saved after every purge");
    with_timeout(writing).await.unwrap();
    assert!(storage.history.run_ids().await.unwrap().is_empty());
    assert_eq!(checkpoints.load(&run, &key).await.unwrap(), None);
}

#[tokio::test]
async fn an_event_that_is_too_large_to_read_is_rejected() {
    let server = Server::start_in(tempfile::tempdir().unwrap(), json!({"max_payload": 8 << 20})).await;
    let jetstream = storage_at(server.port, 1).await.nats.jetstream;

    let receipt = jetstream.publish(subjects::event("team", "upload"), vec![b'1'; 2 << 20].into()).await.unwrap();

    let rejection = receipt.await.unwrap_err().to_string();
    assert!(rejection.contains("exceeds maximum"), "{rejection}");
}
