//! The runtime's [`Host`] in the local mode.
//!
//! In place of the API server, it stores the Workflows, and creates those that Triggers request.

use std::{
    collections::{BTreeMap, BTreeSet},
    str::FromStr,
    time::Duration,
};

use anyhow::{bail, ensure};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use kube::ResourceExt;
use limpet_api::ApiError;
use limpet_crds::{
    Reason, Trigger, TriggerSpec, WorkerPhase, WorkerPool, Workflow, WorkflowSpec, WorkflowStatus, labels,
};
use limpet_engine::{
    Changes, Controls, Firing, Input, ObjectHeader, Submission, Templates, TriggerPlan, TriggerView, WorkerKey,
    WorkerView, failed_status,
};
use limpet_operator::projection::workflow_for_firing;
use limpet_protocol::{InvalidId, RunId, TriggerId};
use limpet_runtime::{Completion, Handle, Host, Started, Storage, now};
use tokio::{sync::mpsc, time::timeout};

use super::server::Control;
use crate::{
    answers::check_answers,
    manifests::{Manifest, check},
    view::{Progress, WorkerOutput},
};

/// How long to wait for the engine to act on a delivered event, before concluding that no more runs will start.
const SETTLE_TIME: Duration = Duration::from_millis(200);
/// After this many failed starts of a worker in a row, the command fails. A cluster retries forever, since someone may
/// fix the cause, but here a user is waiting for the command to exit.
const MAX_FAILED_STARTS: u32 = 5;

/// The Workflows, templates and Triggers of one `run --local`.
pub struct Runs {
    namespace: String,
    runtime: Handle,
    storage: Storage,
    /// The templates of each namespace.
    templates: BTreeMap<String, Templates>,
    /// The name and latest state of each Trigger.
    triggers: BTreeMap<TriggerId, (String, TriggerView)>,
    workflows: Vec<Workflow>,
    /// The index in `workflows` of each unfinished run.
    live: BTreeMap<RunId, usize>,
    has_pools: bool,
    worker_count: usize,
    /// The workers that have left the Starting phase at least once.
    started_workers: BTreeSet<WorkerKey>,
    progress: Progress,
}

impl Runs {
    /// Registers the templates and Triggers among `others`, and submits the Workflows to the runtime.
    pub fn start(
        namespace: &str,
        others: &[Manifest],
        workflows: Vec<Workflow>,
        worker_count: usize,
        runtime: Handle,
        storage: Storage,
    ) -> anyhow::Result<Self> {
        let mut runs = Self {
            namespace: namespace.into(),
            runtime,
            storage,
            templates: BTreeMap::new(),
            triggers: BTreeMap::new(),
            workflows: Vec::new(),
            live: BTreeMap::new(),
            has_pools: others.iter().any(Manifest::is::<WorkerPool>),
            worker_count,
            started_workers: BTreeSet::new(),
            progress: Progress::new(),
        };
        for manifest in others {
            let header = runs.fill_metadata::<TriggerId>(&mut manifest.metadata.clone())?;
            runs.templates.entry(header.namespace.clone()).or_default().extend(check::as_template(manifest));
            if manifest.is::<Trigger>() {
                let spec: TriggerSpec = manifest.spec()?;
                if let Some(event) = spec.event.as_ref().filter(|event| event.webhook.is_some()) {
                    eprintln!(
                        "warning: {manifest}: webhooks are not supported in the local mode; use `kubectl limpet emit --local {}`",
                        event.name
                    );
                }
                runs.triggers.insert(header.id.clone(), (header.name.clone(), TriggerView::default()));
                runs.runtime.send(Input::Trigger(Box::new(TriggerPlan::compile(header, &spec)?)));
            }
        }
        for workflow in workflows {
            ensure!(
                workflow.spec.resume_from.is_none(),
                "the local mode keeps no earlier runs, so it cannot use spec.resumeFrom"
            );
            runs.submit(workflow)?;
        }
        Ok(runs)
    }

    /// Shows progress and serves `--local` commands until every run has finished and no Trigger is holding an event
    /// back. With Triggers and no Workflows, it runs until interrupted.
    pub async fn run_until_finished(
        mut self,
        mut runtime: Started,
        mut output: mpsc::Receiver<WorkerOutput>,
        mut controls: mpsc::UnboundedReceiver<Control>,
    ) -> anyhow::Result<Vec<Workflow>> {
        let has_only_triggers = self.workflows.is_empty();
        let mut ticks = tokio::time::interval(Progress::TICK);
        loop {
            let is_idle = self.live.is_empty() && self.triggers.values().all(|(_, view)| !view.is_gathering);
            if is_idle && !has_only_triggers {
                if self.triggers.is_empty() {
                    return Ok(self.workflows);
                }
                self.storage.events.wait_until_delivered().await?;
                match timeout(SETTLE_TIME, runtime.next_update()).await {
                    Ok(update) => runtime.deliver(update?, &mut self)?,
                    Err(_) => return Ok(self.workflows),
                }
                continue;
            }
            tokio::select! {
                update = runtime.next_update() => {
                    // Show what a step has printed before showing that it has finished.
                    for _ in 0..output.len() {
                        if let Ok(printed) = output.try_recv() {
                            self.progress.add_worker_output(printed);
                        }
                    }
                    runtime.deliver(update?, &mut self)?;
                }
                Some(printed) = output.recv() => self.progress.add_worker_output(printed),
                Some(Control { run, change, reply }) = controls.recv() => {
                    let result = self.control(&run, change);
                    let _ = reply.send(result);
                }
                _ = ticks.tick() => self.progress.redraw(),
            }
        }
    }

    /// Shows the problems of workers. Fails if a worker keeps failing to start.
    fn update_workers(&mut self, workers: Vec<(WorkerKey, WorkerView)>) -> anyhow::Result<()> {
        for (key, view) in workers {
            if let (Some(phase @ (WorkerPhase::Unhealthy | WorkerPhase::Pending)), Some(message)) =
                (view.phase, view.message)
            {
                self.progress.print_if_changed(key.name.clone(), format!("{phase}  {message}"));
                if view.failed_starts >= Some(MAX_FAILED_STARTS) {
                    bail!("worker {} failed to start {MAX_FAILED_STARTS} times in a row: {message}", key.name);
                }
            }
            if view.phase.is_some_and(|phase| phase != WorkerPhase::Starting) {
                self.started_workers.insert(key);
            }
        }
        Ok(())
    }

    fn update_triggers(&mut self, triggers: Vec<(TriggerId, TriggerView)>) {
        for (id, view) in triggers {
            let Some((name, known)) = self.triggers.get_mut(&id) else { continue };
            if let Some(problem) = &view.problem {
                self.progress.print_if_changed(name.clone(), problem.clone());
            }
            *known = view;
        }
    }

    /// Stores new statuses. Returns the positions of their Workflows in the order in which to show them.
    fn update_runs(&mut self, runs: Vec<(RunId, WorkflowStatus)>) -> Vec<usize> {
        let mut changed: Vec<_> =
            runs.into_iter().filter_map(|(id, status)| Some((*self.live.get(&id)?, id, status))).collect();
        changed.sort_by_key(|(position, _, status)| (!status.is_finished(), *position));
        let positions = changed.iter().map(|(position, ..)| *position).collect();
        for (position, id, status) in changed {
            if status.is_finished() {
                self.live.remove(&id);
            }
            set_status(&mut self.workflows[position], status);
        }
        positions
    }

    fn is_starting(&self) -> bool {
        self.started_workers.len() < self.worker_count
    }

    /// Shows the statuses of the Workflows at these positions. Fails if a run can never get a worker.
    fn show_runs(&mut self, positions: &[usize]) -> anyhow::Result<()> {
        for &position in positions {
            let workflow = &self.workflows[position];
            let Some(status) = &workflow.status else { continue };
            let is_unmatched = status.reason == Some(Reason::NoMatchingWorker.to_string());
            ensure!(
                !is_unmatched || self.has_pools,
                "the local mode needs a WorkerPool in the files to create workers from"
            );
            if !(self.is_starting() && is_unmatched) {
                self.progress.show(&workflow.name_any(), status);
            }
        }
        Ok(())
    }

    /// Submits a Workflow to the runtime, or records it as rejected if its spec is invalid.
    fn submit(&mut self, mut workflow: Workflow) -> anyhow::Result<()> {
        let header = self.fill_metadata::<RunId>(&mut workflow.metadata)?;
        let id = header.id.clone();
        let templates = self.templates.entry(header.namespace.clone()).or_default();
        match Submission::compile(header, workflow.spec.clone(), templates) {
            Ok(mut submission) => {
                submission.controls = Controls::new(&workflow.spec, Some(1));
                self.runtime.send(Input::Submit(submission));
                self.live.insert(id, self.workflows.len());
            }
            Err(rejection) => {
                let status = failed_status(rejection.reason, &rejection.to_string(), Some(1), now());
                self.progress.show(&workflow.name_any(), &status);
                set_status(&mut workflow, status);
            }
        }
        self.workflows.push(workflow);
        Ok(())
    }

    /// Fills in the metadata as an API server would, and returns the header that identifies the object to the engine.
    fn fill_metadata<Id: FromStr<Err = InvalidId>>(
        &self,
        metadata: &mut ObjectMeta,
    ) -> anyhow::Result<ObjectHeader<Id>> {
        let uid = uuid::Uuid::new_v4().to_string();
        let created_at = now();
        let generated = format!("{}{}", metadata.generate_name.as_deref().unwrap_or_default(), &uid[..5]);
        let header = ObjectHeader {
            id: uid.parse()?,
            namespace: metadata.namespace.get_or_insert_with(|| self.namespace.clone()).clone(),
            name: metadata.name.get_or_insert(generated).clone(),
            created_at,
        };
        metadata.uid = Some(uid);
        metadata.generation = Some(1);
        metadata.creation_timestamp = Some(Time(created_at.into()));
        Ok(header)
    }

    /// Applies the change of a `--local` command to the unfinished run with this name.
    fn control(&mut self, name: &str, change: WorkflowSpec) -> Result<(), ApiError> {
        let Some((id, &position)) = self.live.iter().find(|(_, index)| self.workflows[**index].name_any() == name)
        else {
            return Err(ApiError::not_found(format!("there is no unfinished run named {name}")));
        };
        check_answers(&self.workflows[position], &change).map_err(ApiError::bad_request)?;
        let spec = &mut self.workflows[position].spec;
        spec.cancel = spec.cancel.max(change.cancel);
        spec.paused = change.paused.or(spec.paused);
        spec.approvals.extend(change.approvals);
        spec.signals.extend(change.signals);
        self.runtime.send(Input::Control(id.clone(), Controls::new(spec, Some(1))));
        Ok(())
    }
}

impl Host for Runs {
    fn publish(&mut self, Changes { runs, workers, triggers, notices, .. }: Changes) -> anyhow::Result<Completion> {
        let was_starting = self.is_starting();
        self.update_workers(workers)?;
        self.update_triggers(triggers);
        for (run, notice) in notices.into_iter().filter(|(_, notice)| notice.reason != "AttemptFailed") {
            self.progress.print_if_changed(run.name, format!("{}: {}", notice.reason, notice.message));
        }
        let mut to_show = self.update_runs(runs);
        // NoMatchingWorker is expected while workers are starting, so it is shown only once all have started.
        if was_starting && !self.is_starting() {
            to_show.extend(self.live.values());
        }
        self.show_runs(&to_show)?;
        Ok(Completion::Now)
    }

    fn create_workflow(&mut self, firing: Firing) -> anyhow::Result<Completion> {
        self.submit(workflow_for_firing(&firing))?;
        Ok(Completion::Now)
    }
}

/// Sets the Workflow's status, and adds the finished label as the operator would.
fn set_status(workflow: &mut Workflow, status: WorkflowStatus) {
    if status.is_finished() {
        workflow.labels_mut().insert(labels::FINISHED.into(), "true".into());
    }
    workflow.status = Some(status);
}
