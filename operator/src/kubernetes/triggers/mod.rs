//! Tells the engine of Triggers, and keeps their status.

mod firings;
mod status;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::{StreamExt, channel::mpsc as wakes, stream::BoxStream};
use kube::{
    ResourceExt,
    runtime::{
        Controller, controller,
        controller::Action,
        reflector::{ObjectRef, Store},
        watcher,
    },
};
use limpet_crds::{FieldError, Trigger};
use limpet_engine::{Input, RunHeader, TriggerPlan, TriggerView};
use limpet_protocol::RunId;
use tokio::sync::mpsc;

pub use self::{firings::make_workflows, status::webhook_key};
use super::{api, leader::Shared, mirror};
use crate::{lock, now};

/// Templates and Secrets are not watched, so they are looked for this often.
const RECHECK: Duration = Duration::from_secs(30);
const RECHECK_PROBLEM: Duration = Duration::from_secs(3);

pub struct Triggers {
    context: Arc<Context>,
    store: Store<Trigger>,
    changes: BoxStream<'static, ()>,
    /// With the generation that the engine has been told of.
    told: BTreeMap<RunId, Option<(i64, ObjectRef<Trigger>)>>,
    waker: wakes::UnboundedSender<ObjectRef<Trigger>>,
    woken: Option<wakes::UnboundedReceiver<ObjectRef<Trigger>>>,
}

struct Context {
    shared: Arc<Shared>,
    views: Mutex<BTreeMap<RunId, TriggerView>>,
}

impl Triggers {
    pub async fn recover(shared: Arc<Shared>, stored: BTreeSet<RunId>) -> Self {
        let apis = shared.replica.options.scope.apis(&shared.client);
        let (store, sightings) =
            mirror::reflect(apis, watcher::Config::default(), |_| mirror::Sighting::Everything).await;
        let (waker, woken) = wakes::unbounded();
        let mut triggers = Self {
            context: Arc::new(Context { shared, views: Mutex::default() }),
            store,
            changes: sightings.ready_chunks(1000).map(drop).boxed(),
            told: stored.into_iter().map(|id| (id, None)).collect(),
            waker,
            woken: Some(woken),
        };
        triggers.tell_engine();
        triggers
    }

    pub async fn follow(mut self, mut views: mpsc::UnboundedReceiver<Vec<(RunId, TriggerView)>>) {
        let Some(woken) = self.woken.take() else { return };
        let config = controller::Config::default().concurrency(4);
        let statuses = Controller::for_stream(futures::stream::pending(), self.store.clone())
            .with_config(config)
            .reconcile_on(woken)
            .run(reconcile, |_, _, _| Action::requeue(RECHECK_PROBLEM), Arc::clone(&self.context))
            .for_each(async |_| {});
        let mut statuses = std::pin::pin!(statuses);
        loop {
            tokio::select! {
                Some(()) = self.changes.next() => self.tell_engine(),
                Some(views) = views.recv() => for (id, view) in views {
                    if let Some(Some((_, trigger))) = self.told.get(&id) {
                        lock(&self.context.views).insert(id, view);
                        let _ = self.waker.unbounded_send(trigger.clone());
                    }
                },
                () = &mut statuses => return,
            }
        }
    }

    fn tell_engine(&mut self) {
        let runtime = &self.context.shared.runtime;
        let mut before = std::mem::take(&mut self.told);
        for trigger in self.store.state().iter().filter(|it| it.metadata.deletion_timestamp.is_none()) {
            let Some(id) = id_of(trigger) else { continue };
            let (generation, reference) = (trigger.metadata.generation.unwrap_or(0), ObjectRef::from_obj(&**trigger));
            if before.remove(&id).flatten().is_none_or(|(told, _)| told != generation) {
                let plan = compile(&id, trigger);
                runtime.send(
                    plan.map_or_else(|_| Input::TriggerRemoved(id.clone()), |plan| Input::Trigger(Box::new(plan))),
                );
                let _ = self.waker.unbounded_send(reference.clone());
            }
            self.told.insert(id, Some((generation, reference)));
        }
        for id in before.into_keys() {
            lock(&self.context.views).remove(&id);
            runtime.send(Input::TriggerRemoved(id));
        }
    }
}

fn id_of(trigger: &Trigger) -> Option<RunId> {
    trigger.metadata.uid.as_ref()?.parse().ok()
}

fn compile(id: &RunId, trigger: &Trigger) -> Result<TriggerPlan, FieldError> {
    let created_at = trigger.creation_timestamp().map_or_else(now, |time| time.0.into());
    let header = RunHeader {
        id: id.clone(),
        namespace: trigger.namespace().unwrap_or_default(),
        name: trigger.name_any(),
        created_at,
    };
    TriggerPlan::compile(header, &trigger.spec)
}

async fn reconcile(trigger: Arc<Trigger>, context: Arc<Context>) -> kube::Result<Action> {
    let Some(id) = id_of(&trigger) else { return Ok(Action::await_change()) };
    let (client, invalid) = (&context.shared.client, compile(&id, &trigger).err());
    let view = lock(&context.views).get(&id).cloned().filter(|_| invalid.is_none());
    // It is not Ready until the engine is known to be listening for it.
    if view.is_none() && invalid.is_none() {
        return Ok(Action::await_change());
    }
    let status = status::of(client, &trigger, invalid, view.unwrap_or_default()).await?;
    if trigger.status.as_ref() != Some(&status) {
        api::replace_status(&api::beside::<Trigger>(client, &trigger.metadata), &trigger.metadata, &status).await?;
        // Joins the writes of a Trigger that fires often.
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    Ok(Action::requeue(if status.reason.is_some() { RECHECK_PROBLEM } else { RECHECK }))
}
