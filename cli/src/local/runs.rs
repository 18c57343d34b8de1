//! Stands in for the API server: it holds the Workflows, and makes those that Triggers ask for.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use kube::ResourceExt;
use limpet_crds::{
    Reason, Trigger, TriggerSpec, WorkerPhase, WorkerPool, Workflow, WorkflowSpec, WorkflowStatus, labels,
};
use limpet_engine::{
    Changes, Controls, Input, RunHeader, Submission, Templates, TriggerPlan, TriggerView, WorkerKey, refusal,
};
use limpet_operator::{
    now,
    projection::workflow_of,
    runtime::{Handle, News, Storage},
};
use limpet_protocol::RunId;
use tokio::{net::UnixListener, sync::mpsc, time::timeout};

use super::remote::{self, Answer, Wish};
use crate::{
    commands::check_answers,
    manifests::{Manifest, check},
    view::{Progress, WorkerOutput},
};

/// Long enough for the engine to act on an event that it has been given.
const QUIET: Duration = Duration::from_millis(200);
/// A cluster tries for ever, since someone may mend the cause. Here, someone is waiting for the command to end.
const MAX_FAILED_STARTS: u32 = 5;

pub struct Runs {
    namespace: String,
    runtime: Handle,
    storage: Storage,
    /// By namespace.
    templates: BTreeMap<String, Templates>,
    triggers: BTreeMap<RunId, (String, TriggerView)>,
    workflows: Vec<Workflow>,
    /// The positions of the unfinished ones.
    live: BTreeMap<RunId, usize>,
    has_pools: bool,
    worker_count: usize,
    started_workers: BTreeSet<WorkerKey>,
    progress: Progress,
}

impl Runs {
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
            let header = runs.identify(&mut manifest.metadata.clone())?;
            runs.templates.entry(header.namespace.clone()).or_default().extend(check::template(manifest));
            if manifest.is::<Trigger>() {
                let spec: TriggerSpec = manifest.spec()?;
                if let Some(event) = spec.event.as_ref().filter(|event| event.webhook.is_some()) {
                    eprintln!(
                        "warning: {manifest}: there are no webhooks here; use `kubectl limpet emit --local {}`",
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

    /// Until every run has finished and no Trigger holds an event. With Triggers alone, it goes on for good.
    pub async fn follow(
        mut self,
        mut news: mpsc::UnboundedReceiver<News>,
        mut output: mpsc::Receiver<WorkerOutput>,
        wishes: UnixListener,
    ) -> anyhow::Result<Vec<Workflow>> {
        let only_listens = self.workflows.is_empty();
        let mut ticks = tokio::time::interval(Progress::TICK);
        loop {
            if self.live.is_empty() && !only_listens && self.triggers.values().all(|(_, view)| !view.is_gathering) {
                if self.triggers.is_empty() {
                    return Ok(self.workflows);
                }
                self.storage.events.wait_until_delivered().await?;
                match timeout(QUIET, news.recv()).await {
                    Ok(news) => self.hear(news)?,
                    Err(_) => return Ok(self.workflows),
                }
                continue;
            }
            tokio::select! {
                            news = news.recv() => {
                                // What a step has printed comes before the news of its end.
                                for _ in 0..output.len() {
                                    if let Ok(printed) = output.try_recv() {
            self.progress.relay(printed);
            }
                                }
                                self.hear(news)?;
                            }
                            Some(printed) = output.recv() => self.progress.relay(printed),
                            Ok((socket, _)) = wishes.accept() => remote::serve(socket, async |wish| self.meet(wish).await).await,
                            _ = ticks.tick() => self.progress.redraw(),
                        }
        }
    }

    fn hear(&mut self, news: Option<News>) -> anyhow::Result<()> {
        match news.context("the engine has ended")? {
            News::Changes(changes) => self.show(changes),
            News::Firings(firings) => firings.into_iter().try_for_each(|firing| {
                self.runtime.send(Input::Fired(firing.id.clone()));
                self.submit(workflow_of(&firing))
            }),
        }
    }

    fn show(&mut self, Changes { runs, workers, triggers, notices, .. }: Changes) -> anyhow::Result<()> {
        let was_starting = self.started_workers.len() < self.worker_count;
        for (key, view) in workers {
            if let (Some(phase @ (WorkerPhase::Unhealthy | WorkerPhase::Pending)), Some(message)) =
                (view.phase, view.message)
            {
                self.progress.say(key.name.clone(), format!("{phase}  {message}"));
                if view.failed_starts >= Some(MAX_FAILED_STARTS) {
                    bail!("worker {} failed to start {MAX_FAILED_STARTS} times in a row: {message}", key.name);
                }
            }
            self.started_workers.extend(view.phase.filter(|phase| *phase != WorkerPhase::Starting).map(|_| key));
        }
        for (id, view) in triggers {
            let Some((name, known)) = self.triggers.get_mut(&id) else { continue };
            view.problem.iter().for_each(|problem| self.progress.say(name.clone(), problem.clone()));
            *known = view;
        }
        for (run, notice) in notices.into_iter().filter(|(_, notice)| notice.reason != "AttemptFailed") {
            self.progress.say(run.name, format!("{}: {}", notice.reason, notice.message));
        }
        let mut changed: Vec<_> =
            runs.into_iter().filter_map(|(id, status)| Some((*self.live.get(&id)?, id, status))).collect();
        changed.sort_by_key(|(position, _, status)| (!status.is_finished(), *position));
        let mut to_show: Vec<_> = changed.iter().map(|(position, ..)| *position).collect();
        for (position, id, status) in changed {
            if status.is_finished() {
                self.live.remove(&id);
                self.runtime.send(Input::Forget(id));
            }
            set_status(&mut self.workflows[position], status);
        }

        // That no worker matches is no news while they are still starting.
        let is_starting = self.started_workers.len() < self.worker_count;
        if was_starting && !is_starting {
            to_show.extend(self.live.values());
        }
        for workflow in to_show.into_iter().map(|position| &self.workflows[position]) {
            let Some(status) = &workflow.status else { continue };
            let is_unmatched = status.reason == Some(Reason::NoMatchingWorker.to_string());
            ensure!(
                !is_unmatched || self.has_pools,
                "the local mode needs a WorkerPool among the files, to make its workers from"
            );
            if !(is_starting && is_unmatched) {
                self.progress.show(&workflow.name_any(), status);
            }
        }
        Ok(())
    }

    fn submit(&mut self, mut workflow: Workflow) -> anyhow::Result<()> {
        let header = self.identify(&mut workflow.metadata)?;
        let (id, templates) = (header.id.clone(), self.templates.entry(header.namespace.clone()).or_default());
        match Submission::compile(header, workflow.spec.clone(), templates) {
            Ok(mut submission) => {
                submission.controls = Controls::new(&workflow.spec, Some(1));
                self.runtime.send(Input::Submit(submission));
                self.live.insert(id, self.workflows.len());
            }
            Err(refused) => {
                let status = refusal(refused.reason, &refused.to_string(), Some(1), now());
                self.progress.show(&workflow.name_any(), &status);
                set_status(&mut workflow, status);
            }
        }
        self.workflows.push(workflow);
        Ok(())
    }

    /// Fills in the metadata as an API server would.
    fn identify(&self, metadata: &mut ObjectMeta) -> anyhow::Result<RunHeader> {
        let (uid, created_at) = (uuid::Uuid::new_v4().to_string(), now());
        let generated = format!("{}{}", metadata.generate_name.as_deref().unwrap_or_default(), &uid[..5]);
        let header = RunHeader {
            id: uid.parse()?,
            namespace: metadata.namespace.get_or_insert_with(|| self.namespace.clone()).clone(),
            name: metadata.name.get_or_insert(generated).clone(),
            created_at,
        };
        (metadata.uid, metadata.generation, metadata.creation_timestamp) =
            (Some(uid), Some(1), Some(Time(created_at.into())));
        Ok(header)
    }

    async fn meet(&mut self, wish: Wish) -> Answer {
        let (name, change) = match wish {
            Wish::Control { run, spec } => {
                (run, serde_json::from_value::<WorkflowSpec>(spec).map_err(|error| error.to_string())?)
            }
            Wish::Emit { name, data } => {
                let id = uuid::Uuid::new_v4().to_string();
                return self
                    .storage
                    .events
                    .send(&self.namespace, &name, &data, &id)
                    .await
                    .map(|()| true)
                    .map_err(|it| it.to_string());
            }
        };
        let Some((id, &position)) = self.live.iter().find(|(_, at)| self.workflows[**at].name_any() == name) else {
            return Ok(false);
        };
        check_answers(&self.workflows[position], &change).map_err(|error| error.to_string())?;
        let spec = &mut self.workflows[position].spec;
        (spec.cancel, spec.paused) = (spec.cancel.max(change.cancel), change.paused.or(spec.paused));
        spec.approvals.extend(change.approvals);
        spec.signals.extend(change.signals);
        self.runtime.send(Input::Control(id.clone(), Controls::new(spec, Some(1))));
        Ok(true)
    }
}

fn set_status(workflow: &mut Workflow, status: WorkflowStatus) {
    if status.is_finished() {
        workflow.labels_mut().insert(labels::FINISHED.into(), "true".into());
    }
    workflow.status = Some(status);
}
