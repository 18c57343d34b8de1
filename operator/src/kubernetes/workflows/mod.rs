//! The Workflow controller, which submits Workflows to the engine as runs and writes their statuses.
//!
//! A new Workflow is compiled ([`admission`], [`admission_queue`]) and submitted. Edits to it then become controls of
//! the run, and the engine's statuses are written back ([`publisher`]). Only unfinished Workflows are watched in full,
//! so finished ones cost neither memory nor recovery time. A metadata-only watch ([`finished`]) handles their expiry
//! and deletion.

mod admission;
mod admission_queue;
mod expiry;
mod finished;
mod orphans;
mod publisher;
mod tickets;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream::BoxStream};
use kube::{
    core::{ApiResource, DynamicObject},
    runtime::watcher::{self, Event},
};
use limpet_crds::{Workflow, WorkflowStatus, labels};
use limpet_engine::{Controls, Input, Notice, RunHeader};
use limpet_protocol::RunId;
use limpet_runtime::{RecoveryError, Runtime};
use tokio::sync::mpsc;

pub use self::orphans::erase_orphans_periodically;
use self::{
    admission::{Admission, Candidate},
    admission_queue::AdmissionQueue,
    publisher::{Publisher, Publishers},
};
use super::{scope::watch, shared::Shared};

/// How long recovery waits for the next admission before it leaves the rest to the main loop.
const RECOVERY_ADMISSION_TIMEOUT: Duration = Duration::from_secs(1);

/// New statuses and notices of runs, from the engine.
pub type Updates = (Vec<(RunId, WorkflowStatus)>, Vec<(RunHeader, Notice)>);

/// The state of the Workflow controller.
pub struct Workflows {
    shared: Arc<Shared>,
    admission_queue: AdmissionQueue,
    events: BoxStream<'static, Event<DynamicObject>>,
    /// The runs that the controller knows. A run stays here until it has left the watch, so that a late watch event
    /// cannot start it again.
    tracked: HashMap<RunId, Tracked>,
    /// During a relist, the tracked runs that the list has not returned yet.
    unlisted: HashSet<RunId>,
    publishers: Publishers,
}

/// The controller's state for one run.
struct Tracked {
    controls: Controls,
    publisher: Publisher,
    has_ended: bool,
    /// Whether the Workflow has left the watch, because it was deleted or labelled as finished.
    is_removed: bool,
}

impl Workflows {
    /// Lists the unfinished Workflows, has the runtime recover their histories, and admits those that are new.
    pub async fn recover(shared: Arc<Shared>, runtime: &mut Runtime) -> anyhow::Result<Self> {
        let apis = shared.replica.options.scope.dynamic_apis(&shared.client, &ApiResource::erase::<Workflow>(&()));
        let mut events = watch(apis, watcher::Config::default().labels(&format!("!{}", labels::FINISHED)));
        let mut listed = Vec::new();
        while let Some(event) = events.next().await {
            match event {
                Event::Init => listed.clear(),
                Event::InitApply(object) => {
                    let Some(candidate) = Candidate::parse(object) else { continue };
                    listed.push(candidate);
                }
                _ => break,
            }
        }
        listed.sort_by_key(Candidate::creation_order);
        let unfinished: Vec<_> = listed.iter().filter(|it| !it.status.is_finished()).map(|it| it.id.clone()).collect();
        let mut histories = runtime.recover(&unfinished).await?;
        tracing::info!(runs = histories.len(), "recovered");

        let mut workflows = Self {
            publishers: Publishers::new(Arc::clone(&shared)),
            admission_queue: AdmissionQueue::new(Arc::clone(&shared)),
            shared,
            events,
            tracked: HashMap::new(),
            unlisted: HashSet::new(),
        };
        for candidate in listed {
            let history = histories.remove(&candidate.id);
            workflows.track(candidate, history);
        }
        // Submit the Workflows that were created while there was no leader now, so that they receive the events that
        // were sent in the meantime.
        while let Ok(Some((id, admission))) =
            tokio::time::timeout(RECOVERY_ADMISSION_TIMEOUT, workflows.admission_queue.next()).await
        {
            workflows.admit(id, admission);
        }
        Ok(workflows)
    }

    /// Runs the controller. `updates` carries the engine's statuses and notices.
    pub async fn run(mut self, mut updates: mpsc::UnboundedReceiver<Updates>) {
        let (deletions, mut deleted) = mpsc::unbounded_channel();
        let mut finished_watch = tokio::task::JoinSet::new();
        finished_watch.spawn(finished::run(Arc::clone(&self.shared), deletions));
        loop {
            tokio::select! {
                Some(event) = self.events.next() => self.on_watch_event(event),
                Some((id, admission)) = self.admission_queue.next() => self.admit(id, admission),
                Some((statuses, notices)) = updates.recv() => {
                    for (run, notice) in notices {
                        self.record_event(&run.id, notice);
                    }
                    for (run, status) in statuses {
                        self.publish_status(&run, status);
                    }
                }
                Some(run) = deleted.recv() => {
                    // An active run is cancelled through the main watch, and its publisher then erases it.
                    if self.tracked.get(&run).is_none_or(|tracked| tracked.has_ended) {
                        self.shared.runtime.delete_run(run);
                    }
                }
                _ = finished_watch.join_next() => return,
            }
        }
    }

    fn on_watch_event(&mut self, event: Event<DynamicObject>) {
        match event {
            Event::Init => self.unlisted = self.tracked.keys().cloned().collect(),
            Event::InitDone => {
                for run in std::mem::take(&mut self.unlisted) {
                    self.on_removed(&run);
                }
            }
            Event::Delete(object) => {
                let Some(gone) = Candidate::parse(object) else { return };
                self.on_removed(&gone.id);
            }
            Event::Apply(object) | Event::InitApply(object) => {
                let Some(candidate) = Candidate::parse(object) else { return };
                self.unlisted.remove(&candidate.id);
                match self.tracked.get_mut(&candidate.id) {
                    None => self.track(candidate, None),
                    Some(tracked) if tracked.controls != candidate.controls && !tracked.has_ended => {
                        tracked.controls = candidate.controls.clone();
                        self.shared.runtime.send(Input::Control(candidate.id, candidate.controls));
                    }
                    Some(_) => {}
                }
            }
        }
    }

    /// Starts tracking a Workflow, and admits it or queues it for admission. `history` says whether its history could
    /// be read, if it has one.
    fn track(&mut self, mut candidate: Candidate, history: Option<Result<(), RecoveryError>>) {
        let id = candidate.id.clone();
        let admission = candidate.admit_existing(history);
        let publisher =
            self.publishers.start(id.clone(), candidate.metadata.clone(), &std::mem::take(&mut candidate.status));
        let controls = candidate.controls.clone();
        self.tracked.insert(id.clone(), Tracked { controls, publisher, has_ended: false, is_removed: false });
        match admission {
            Some(admission) => self.admit(id, admission),
            None => self.admission_queue.add(candidate),
        }
    }

    /// Carries out an admission decision: resumes, starts or ends the run.
    fn admit(&mut self, id: RunId, admission: Admission) {
        let Some(controls) = self.tracked.get(&id).map(|tracked| tracked.controls.clone()) else { return };
        match admission {
            Admission::Resume => self.shared.runtime.send(Input::Control(id, controls)),
            Admission::End(status) => self.publish_status(&id, *status),
            Admission::Start(mut submission) => {
                submission.controls = controls;
                self.shared.runtime.send(Input::Submit(submission));
                // A status implies that the run has a history, so it gets none until the history can be written. An
                // Event explains the wait instead.
                if let Some(cause) = self.shared.replica.loop_health.write_error() {
                    let message = format!("the run is waiting, because its history cannot be written: {cause}");
                    self.record_event(&id, Notice::warning("HistoryBlocked", message));
                }
            }
        }
    }

    /// Handles a Workflow that has left the watch: cancels its run if that is still active, or else stops tracking it.
    fn on_removed(&mut self, run: &RunId) {
        match self.tracked.get_mut(run) {
            Some(tracked) if !tracked.has_ended => {
                tracked.is_removed = true;
                tracked.controls.cancel = true;
                self.shared.runtime.send(Input::Control(run.clone(), tracked.controls.clone()));
            }
            _ => {
                self.tracked.remove(run);
            }
        }
    }

    /// Passes a new status to the run's publisher, and stops tracking a run that has both ended and left the watch.
    fn publish_status(&mut self, run: &RunId, status: WorkflowStatus) {
        let Some(tracked) = self.tracked.get_mut(run) else { return };
        tracked.has_ended |= status.is_finished();
        self.publishers.publish(run, &tracked.publisher, status);
        if tracked.has_ended && tracked.is_removed {
            self.tracked.remove(run);
        }
    }

    /// Records an Event on the run's Workflow, unless that has left the watch.
    fn record_event(&self, run: &RunId, notice: Notice) {
        if let Some(tracked) = self.tracked.get(run).filter(|tracked| !tracked.is_removed) {
            self.shared.events.publish::<Workflow>(&tracked.publisher.metadata, notice);
        }
    }
}
