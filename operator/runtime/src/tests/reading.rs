//! Tests that a history is read completely, however long that takes.

use limpet_test_nats::Server;

use super::{
    link::{Faults, Link},
    run_id,
    servers::{cluster, storage_at},
    with_timeout, write_history,
};
use crate::{retry_with_deadline, scan::Scan};

/// Returns record sizes: enough small ones that the `large` ones after them are read through a consumer.
fn long_history(large: usize) -> Vec<usize> {
    [vec![10; 20], vec![500_000; large]].concat()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_catching_up_cuts_no_history_short() {
    let (mut servers, routes) = cluster().await;
    let storage = storage_at(servers[0].port, 3).await;
    let run = run_id(0);
    let sizes = [10; 40];
    write_history(&storage, &run, &sizes[..20]).await;

    // The client stays with the stream's leader, so only the lagging server's traffic crosses the slow routes.
    let leader = storage.history.0.get_info().await.unwrap().cluster.unwrap().leader.unwrap();
    let leader: usize = leader.trim_start_matches("server-").parse().unwrap();
    let storage = storage_at(servers[leader].port, 3).await;
    let lagging = &mut servers[(leader + 1) % 3];
    lagging.kill().await;
    write_history(&storage, &run_id(1), &[100_000; 60]).await;
    write_history(&storage, &run, &sizes).await;
    for route in &routes {
        route.set(Faults { bytes_per_second: Some(500_000), ..Faults::default() });
    }
    lagging.restart().await;

    let is_lagging = || async {
        let replicas = storage.history.0.get_info().await?.cluster.unwrap_or_default().replicas;
        Ok(replicas.iter().any(|replica| !replica.current))
    };
    let mut reads = 0;
    with_timeout(async {
        while retry_with_deadline("ask for the replicas", is_lagging).await.unwrap() {
            // A read may fail, but not end early.
            for entries in
                futures::future::join_all((0..8).map(|_| storage.history.read_run(&run))).await.iter().flatten()
            {
                assert_eq!(entries.len(), sizes.len());
                reads += 1;
            }
        }
    })
    .await;
    assert!(reads > 0, "nothing was read while the server lagged");
}

#[tokio::test(flavor = "multi_thread")]
async fn many_large_histories_do_not_make_the_operator_a_slow_consumer() {
    let server = Server::start().await;
    let writer = storage_at(server.port, 1).await;
    let runs: Vec<_> = (0..16).map(run_id).collect();
    let sizes = long_history(14);
    for run in &runs {
        write_history(&writer, run, &sizes).await;
    }

    let link = Link::to(server.port, Faults { bytes_per_second: Some(25_000_000), ..Faults::default() }).await;
    let histories = with_timeout(storage_at(link.port, 1).await.history.read(&runs)).await.unwrap();

    let lengths: Vec<_> = histories.values().map(|entries| entries.as_ref().unwrap().len()).collect();
    assert_eq!(lengths, [sizes.len(); 16]);
    assert!(!server.log().contains("MaxPending"), "{}", server.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_resumes_where_its_connection_broke() {
    let server = Server::start().await;
    let run = run_id(0);
    let sizes = long_history(12);
    write_history(&storage_at(server.port, 1).await, &run, &sizes).await;

    // No one connection lasts for the whole history.
    let link = Link::to(server.port, Faults { breaks_after: Some(4_000_000), ..Faults::default() }).await;
    let entries = with_timeout(storage_at(link.port, 1).await.history.read_run(&run)).await.unwrap();

    assert!(entries.iter().map(|entry| entry.index).eq(0..sizes.len() as u64));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_pass_finds_whole_histories_and_leaves_those_that_began_before_it() {
    let server = Server::start().await;
    let storage = storage_at(server.port, 1).await;
    let runs: Vec<_> = (0..80).map(run_id).collect();
    let [.., begun_earlier, _without_history] = &runs[..] else { panic!() };
    write_history(&storage, begun_earlier, &[10]).await;
    for (number, run) in runs[..78].iter().enumerate() {
        // One record needs several messages.
        write_history(&storage, run, &[10, if number == 30 { 1_200_000 } else { 10 }]).await;
    }
    let later_record =
        serde_json::json!({"format": 1, "entries": [{"index": 1, "at": crate::now(), "event": "paused"}]});
    let subject = limpet_protocol::subjects::history(begun_earlier);
    storage.nats.jetstream.publish(subject, later_record.to_string().into()).await.unwrap().await.unwrap();

    let mut scan = with_timeout(Scan::of(&storage.history.0, &runs)).await;

    for run in &runs[..78] {
        assert_eq!(scan.take(run), Some(storage.history.read_run(run).await.unwrap()));
    }
    assert!(runs[78..].iter().all(|run| scan.take(run).is_none()));
    assert_eq!(storage.history.read_run(begun_earlier).await.unwrap().len(), 2);
}
