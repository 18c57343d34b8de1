//! Tests that a leader cannot write the history once another has taken over.

use std::sync::Arc;

use limpet_engine::Settings;
use limpet_test_nats::Server;

use super::{entry, run_id, servers::storage_at, with_timeout};
use crate::{
    Runtime,
    journal::{EpochLost, Journal},
};

/// One entry is written as a chain, and 100 as an atomic batch.
#[tokio::test]
async fn a_former_leaders_write_is_rejected_and_stores_nothing() {
    for count in [1, 100] {
        let server = Server::start().await;
        let storage = storage_at(server.port, 1).await;
        let mut former = Journal::open(&storage, Arc::default()).await.unwrap();
        former.commit(&[], &[(run_id(0), entry(0, 1))]).await.unwrap();
        let mut current = Journal::open(&storage_at(server.port, 1).await, Arc::default()).await.unwrap();

        let late: Vec<_> = (1..=count).map(|run| (run_id(run), entry(0, 1))).collect();
        assert_eq!(with_timeout(former.commit(&[], &late)).await, Err(EpochLost));

        current.commit(&[], &[(run_id(0), entry(1, 1))]).await.unwrap();
        assert_eq!(storage.history.run_ids().await.unwrap(), [run_id(0)].into());
        assert_eq!(storage.history.read_run(&run_id(0)).await.unwrap(), [entry(0, 1), entry(1, 1)]);
    }
}

#[tokio::test]
async fn a_leader_with_nothing_to_write_stops_when_another_takes_over() {
    let server = Server::start().await;
    let open = async || Runtime::open(storage_at(server.port, 1).await, Settings::default(), Arc::default()).await;
    let mut former = open().await.unwrap().start();

    let _current = open().await.unwrap();

    let error = with_timeout(former.next_update()).await.err().unwrap();
    assert_eq!(error.downcast_ref(), Some(&EpochLost), "{error:#}");
}
