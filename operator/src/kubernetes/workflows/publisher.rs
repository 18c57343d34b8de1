//! Writes the statuses of runs to their Workflows.
//!
//! Each run has a task that writes only the newest status, and adds the finished label after the final one.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Api;
use limpet_crds::{Phase, Reason, Workflow, WorkflowStatus, labels};
use limpet_engine::{Input, Notice};
use limpet_protocol::{RunId, encode};
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::{
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};

use crate::{
    kubernetes::{
        Replica,
        api::{self, Presence},
        shared::Shared,
    },
    lock,
};

/// How long a status that is not final waits for a newer one, so that a short run needs only one status write.
const COALESCE_DELAY: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);

/// The reasons for waiting that are reported as Normal Events instead of warnings.
const ORDINARY_WAITS: [Reason; 9] = [
    Reason::ConcurrencyLimit,
    Reason::Paused,
    Reason::RateLimit,
    Reason::Scheduled,
    Reason::Sleeping,
    Reason::WaitingForApproval,
    Reason::WaitingForCapacity,
    Reason::WaitingForEvent,
    Reason::WaitingForSignal,
];

/// Starts the runs' publishers, and limits how many of them write at once.
pub struct Publishers(Arc<Writer>);

struct Writer {
    shared: Arc<Shared>,
    /// Limits concurrent writes of intermediate statuses. Final statuses have their own limit, so that the end of a run
    /// never queues behind the progress of others.
    progress_writes: Semaphore,
    final_writes: Semaphore,
}

/// A handle on the task that writes one run's status.
pub struct Publisher {
    pub metadata: Arc<ObjectMeta>,
    latest: watch::Sender<Latest>,
}

/// A run's newest status, until its task takes it. A run that is waiting thus holds no status in memory.
#[derive(Default)]
struct Latest {
    is_finished: bool,
    status: Mutex<Option<Box<WorkflowStatus>>>,
}

/// What is remembered of the status that a Workflow has.
struct Written {
    digest: [u8; 32],
    reason: Option<String>,
}

impl Written {
    fn of(status: &WorkflowStatus) -> Self {
        Self { digest: Sha256::digest(encode(status)).into(), reason: status.reason.clone() }
    }
}

impl Publishers {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self(Arc::new(Writer { shared, progress_writes: Semaphore::new(8), final_writes: Semaphore::new(32) }))
    }

    /// Spawns the task that writes a run's status. `written` is the status that the Workflow has now.
    pub fn start(&self, run: RunId, metadata: ObjectMeta, written: &WorkflowStatus) -> Publisher {
        let (latest, statuses) = watch::channel(Latest::default());
        let metadata = Arc::new(metadata);
        let written = Written::of(written);
        tokio::spawn(Arc::clone(&self.0).write_statuses(run, Arc::clone(&metadata), written, statuses));
        Publisher { metadata, latest }
    }

    /// Adds the token and the Service for reading the run's logs and outputs to `status`, and makes it the next to be
    /// written.
    pub fn publish(&self, run: &RunId, publisher: &Publisher, mut status: WorkflowStatus) {
        let Replica { options, credentials, .. } = &*self.0.shared.replica;
        status.read_token = Some(credentials.read_key.token(run));
        status.read_service = Some(options.read_service());
        let is_finished = status.is_finished();
        publisher.latest.send_replace(Latest { is_finished, status: Mutex::new(Some(Box::new(status))) });
    }
}

impl Writer {
    /// Writes each new status of a run, retrying on errors. After the final status, it has the runtime forget the run,
    /// or erase it if the Workflow is gone.
    async fn write_statuses(
        self: Arc<Self>,
        run: RunId,
        metadata: Arc<ObjectMeta>,
        mut written: Written,
        mut statuses: watch::Receiver<Latest>,
    ) {
        let mut version = metadata.resource_version.clone();
        let mut unwritten = None;
        while statuses.changed().await.is_ok() {
            let _ = timeout(COALESCE_DELAY, statuses.wait_for(|it| it.is_finished)).await;
            let progress_permit = self.progress_writes.acquire();
            let _permit = tokio::select! {
                biased;
                true = async { statuses.wait_for(|it| it.is_finished).await.is_ok() } => self.final_writes.acquire().await,
                permit = progress_permit => permit,
            };
            let newest = lock(&statuses.borrow_and_update().status).take();
            let Some(status) = newest.or(unwritten.take()) else { continue };
            // The future is boxed to keep the task small, since thousands of tasks may be waiting while few are
            // writing.
            match Box::pin(self.write(&metadata, &mut version, &mut written, &status)).await {
                Ok(Presence::Exists) if status.is_finished() => return self.shared.runtime.send(Input::Forget(run)),
                Ok(Presence::Gone) if status.is_finished() => return self.shared.runtime.delete_run(run),
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!(
                        metadata.namespace,
                        metadata.name,
                        "cannot write a status: {}",
                        api::describe(&error)
                    );
                    unwritten = Some(status);
                    sleep(RETRY).await;
                    statuses.mark_changed();
                }
            }
        }
    }

    /// Writes a status if it has changed, and labels the Workflow if the run has finished.
    #[tracing::instrument(
        name = "reconcile",
        skip_all,
        fields(namespace = metadata.namespace, workflow = metadata.name)
    )]
    async fn write(
        &self,
        metadata: &ObjectMeta,
        version: &mut Option<String>,
        written: &mut Written,
        status: &WorkflowStatus,
    ) -> kube::Result<Presence> {
        let workflows: Api<Workflow> = api::in_namespace_of(&self.shared.client, metadata);
        let new = Written::of(status);
        if new.digest != written.digest {
            let presence = match api::replace_status_at_version(&workflows, metadata, version, status).await {
                // An output that the API server will not store must not hide the run's end.
                Err(error) if matches!(api::status_code(&error), Some(400 | 413 | 422)) => {
                    let plain = without_outputs(status, &api::describe(&error));
                    api::replace_status_at_version(&workflows, metadata, version, &plain).await?
                }
                result => result?,
            };
            if presence == Presence::Gone {
                return Ok(presence);
            }
            if status.reason != written.reason
                && let Some(notice) = event_for(status)
            {
                self.shared.events.publish::<Workflow>(metadata, notice);
            }
        }
        *written = new;
        // The label must come after the status, because no operator reconciles a Workflow that has it.
        if status.is_finished() {
            let changes =
                json!({"labels": {labels::FINISHED: "true"}, "annotations": {labels::EXPIRES_AT: status.expires_at}});
            return api::patch_metadata(&workflows, metadata, changes).await;
        }
        Ok(Presence::Exists)
    }
}

/// Returns the Event for a run that is waiting or did not succeed.
///
/// Events follow the written status, so a wait that ends before it is written causes no Event.
fn event_for(status: &WorkflowStatus) -> Option<Notice> {
    let reason = status.reason.clone()?;
    let is_ordinary = ORDINARY_WAITS.iter().any(|it| it.to_string() == reason);
    let is_warning = !is_ordinary && status.phase != Some(Phase::Cancelled);
    Some(Notice { is_warning, reason, message: status.message.clone().unwrap_or_default() })
}

/// Returns the status with each step's output replaced by a message that gives `cause`.
fn without_outputs(status: &WorkflowStatus, cause: &str) -> WorkflowStatus {
    let mut status = status.clone();
    for step in status.steps.iter_mut().filter(|step| step.output.is_some()) {
        step.output = None;
        step.message = Some(limpet_engine::clip(&format!("its output is not shown: {cause}"), 100));
    }
    status
}
