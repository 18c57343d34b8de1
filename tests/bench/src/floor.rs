//! Measures the baseline of a hand-off: the least that any durable hand-off over NATS must do, with bare NATS clients.
//!
//! One sample is the time from a worker publishing a report until it receives its next task. In between, the other side
//! makes one acknowledged write to a file-backed stream, and publishes the task to an in-memory work queue. Every
//! message has 256 bytes.

use std::time::Instant;

use anyhow::Context;
use async_nats::jetstream::{
    self,
    consumer::pull,
    stream::{Config, RetentionPolicy, StorageType},
};
use futures::StreamExt;

use crate::server::Server;

const PAYLOAD: &[u8] = &[b'x'; 256];

/// Returns the latencies of `count` hand-offs, in milliseconds. Each side has its own thread and connection, as an
/// operator and an agent do.
pub async fn hand_offs(server: &Server, count: usize) -> anyhow::Result<Vec<f64>> {
    let connect = || async_nats::ConnectOptions::with_token(server.token.clone()).connect(server.url.clone());
    let (ready, is_ready) = tokio::sync::oneshot::channel();
    let engine_connection = connect();
    let worker_connection = connect();
    let engine = run_on_own_thread(async move {
        let client = engine_connection.await?;
        let streams = jetstream::new(client.clone());
        let mut reports = client.subscribe("floor.report").await?.take(count);
        let history =
            Config { name: "FLOOR_HISTORY".into(), subjects: vec!["floor.history".into()], ..Config::default() };
        let tasks = Config {
            name: "FLOOR_TASKS".into(),
            subjects: vec!["floor.task".into()],
            retention: RetentionPolicy::WorkQueue,
            storage: StorageType::Memory,
            ..Config::default()
        };
        streams.get_or_create_stream(history).await?;
        let consumer = pull::Config { durable_name: Some("worker".into()), ..Default::default() };
        streams.get_or_create_stream(tasks).await?.create_consumer(consumer).await?;
        ready.send(()).ok().context("the worker has ended")?;
        while reports.next().await.is_some() {
            streams.publish("floor.history", PAYLOAD.into()).await?.await?;
            client.publish("floor.task", PAYLOAD.into()).await?;
        }
        Ok(client.flush().await?)
    });
    let worker = run_on_own_thread(async move {
        let client = worker_connection.await?;
        is_ready.await?;
        let consumer = jetstream::new(client.clone())
            .get_consumer_from_stream::<pull::Config, _, _>("worker", "FLOOR_TASKS")
            .await?;
        let mut tasks = consumer.messages().await?;
        let mut times = Vec::new();
        for _ in 0..count {
            let start = Instant::now();
            client.publish("floor.report", PAYLOAD.into()).await?;
            let task = tasks.next().await.context("the queue has ended")??;
            times.push(start.elapsed().as_secs_f64() * 1000.0);
            task.ack().await.map_err(|error| anyhow::anyhow!(error))?;
        }
        client.flush().await?;
        Ok(times)
    });
    let ((), times) = tokio::try_join!(engine, worker)?;
    Ok(times)
}

/// Runs the future on a separate thread, in a single-threaded runtime of its own.
async fn run_on_own_thread<T: Send + 'static>(
    work: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(|| tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work))
        .await?
}
