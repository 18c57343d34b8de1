//! A third host and backend for the API, besides the operator and the local mode. A run's name is also its id.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use http::{Request, StatusCode};
use limpet_crds::{Phase, WorkflowSpec, WorkflowStatus};
use limpet_engine::{
    Changes, Controls, Firing, Input, RunHeader, Settings, Submission, Templates, WorkerFacts, WorkerKey,
};
use limpet_protocol::RunId;
use limpet_runtime::{Completion, Handle, Host, LoopHealth, NatsOptions, Runtime, Started, Storage, now};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{
    net::{UnixListener, UnixStream},
    time::{sleep, timeout},
};

use crate::{
    ApiError, Backend, Webhook, WebhookError,
    client::{self, ClientError},
};

const NAMESPACE: &str = "team";
pub const SECRET: &str = "the secret";
/// Far longer than any operation takes, so that a busy machine fails no test.
const TIMEOUT: Duration = Duration::from_secs(60);

pub fn read_token(run: &str) -> String {
    format!("token-of-{run}")
}

#[derive(PartialEq)]
pub enum Access {
    Cluster,
    Trusted,
}

struct TestBackend {
    access: Access,
    storage: Storage,
    health: Arc<LoopHealth>,
    runtime: Handle,
}

impl Backend for TestBackend {
    fn storage(&self) -> Option<&Storage> {
        Some(&self.storage)
    }

    fn loop_health(&self) -> &LoopHealth {
        &self.health
    }

    fn may_read(&self, run: &RunId, token: &[u8]) -> bool {
        token == read_token(&run.to_string()).as_bytes()
    }

    async fn webhook(&self, _: &str, trigger: &str) -> Result<Webhook, WebhookError> {
        match trigger {
            "uploads" => Ok(Webhook { event: "upload".into(), key: SECRET.into() }),
            "no-secret" => Err(WebhookError::SecretUnreadable),
            _ => Err(WebhookError::NotFound),
        }
    }

    fn writable_namespace(&self) -> Option<&str> {
        (self.access == Access::Trusted).then_some(NAMESPACE)
    }

    async fn control(&self, run: String, change: WorkflowSpec) -> Result<(), ApiError> {
        self.runtime.send(Input::Control(run.parse().unwrap(), Controls::new(&change, None)));
        Ok(())
    }
}

#[derive(Default)]
struct Statuses(BTreeMap<RunId, WorkflowStatus>);

impl Host for Statuses {
    fn publish(&mut self, changes: Changes) -> anyhow::Result<Completion> {
        self.0.extend(changes.runs);
        Ok(Completion::Now)
    }

    fn create_workflow(&mut self, firing: Firing) -> anyhow::Result<Completion> {
        anyhow::bail!("no Trigger was added, but {} fired", firing.trigger)
    }
}

pub struct TestServer {
    pub nats: limpet_test_nats::Server,
    directory: TempDir,
    handle: Handle,
    runtime: Option<Started>,
    statuses: Statuses,
}

impl TestServer {
    pub async fn start(access: Access) -> Self {
        let nats = limpet_test_nats::Server::start().await;
        let options = NatsOptions::single_server(nats.url(), limpet_test_nats::TOKEN.into(), 1 << 20);
        let storage = Storage::open(&options).await.unwrap();
        let health = Arc::<LoopHealth>::default();
        let runtime = Runtime::open(storage.clone(), Settings::default(), Arc::clone(&health)).await.unwrap();
        let handle = runtime.handle();

        let directory = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(directory.path().join("socket")).unwrap();
        let backend = TestBackend { access, storage, health, runtime: handle.clone() };
        tokio::spawn(axum::serve(listener, crate::router(Arc::new(backend))).into_future());
        Self { nats, directory, handle, runtime: Some(runtime.start()), statuses: Statuses::default() }
    }

    pub fn stop_runtime(&mut self) {
        self.runtime = None;
    }

    pub fn submit(&self, name: &str, spec: Value) {
        let header =
            RunHeader { id: name.parse().unwrap(), namespace: NAMESPACE.into(), name: name.into(), created_at: now() };
        let submission = Submission::compile(header, limpet_crds::read("spec", &spec).unwrap(), &Templates::new());
        self.handle.send(Input::Submit(submission.unwrap()));
    }

    pub fn add_worker_without_pod(&self, name: &str) {
        let pool = limpet_crds::read("spec", &json!({"template": {}})).unwrap();
        let facts = WorkerFacts::from_pool(WorkerKey::new(NAMESPACE, name), name.parse().unwrap(), "pool", &pool);
        self.handle.send(Input::Worker(Box::new(facts)));
    }

    pub async fn wait_for(&mut self, run: &str, phase: Phase) -> WorkflowStatus {
        self.wait_until(run, |status| status.phase == Some(phase)).await
    }

    pub async fn wait_until(&mut self, run: &str, condition: impl Fn(&WorkflowStatus) -> bool) -> WorkflowStatus {
        let runtime = self.runtime.as_mut().unwrap();
        loop {
            if let Some(status) = self.statuses.0.get(&run.parse().unwrap()).filter(|status| condition(status)) {
                return status.clone();
            }
            let update = timeout(TIMEOUT, runtime.next_update()).await.expect("the run's status did not change");
            runtime.deliver(update.unwrap(), &mut self.statuses).unwrap();
        }
    }

    /// Waits until `/v1/health` reports this problem.
    pub async fn wait_for_problem(&self, problem: Option<&str>) {
        let request = || Request::get("/v1/health").body(Vec::new()).unwrap();
        let poll = async {
            while self.send(request()).await.unwrap()["problem"].as_str() != problem {
                sleep(Duration::from_millis(20)).await;
            }
        };
        assert!(timeout(TIMEOUT, poll).await.is_ok(), "the health never showed {problem:?}");
    }

    /// Returns the JSON body of the response, or null if it is empty.
    pub async fn send(&self, request: Request<Vec<u8>>) -> Result<Value, ApiError> {
        let socket = UnixStream::connect(self.directory.path().join("socket")).await.unwrap();
        match client::send(socket, request).await {
            Ok(body) if body.is_empty() => Ok(Value::Null),
            Ok(body) => Ok(serde_json::from_slice(&body).unwrap()),
            Err(ClientError::Rejected(error)) => Err(error),
            Err(error) => panic!("{error}"),
        }
    }

    /// Returns the status of a request that must be rejected.
    pub async fn status_of(&self, request: Request<Vec<u8>>) -> StatusCode {
        self.send(request).await.unwrap_err().status
    }
}
