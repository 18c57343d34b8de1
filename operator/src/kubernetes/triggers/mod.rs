//! The Trigger controller, which sends Triggers to the engine and keeps their status up to date.

mod firings;
mod status;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::{
    StreamExt,
    channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded},
    stream::BoxStream,
};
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
use limpet_engine::{Input, TriggerHeader, TriggerPlan, TriggerView};
use limpet_protocol::TriggerId;
use tokio::sync::mpsc;

pub use self::firings::create_workflows;
use super::{api, cache, shared::Shared, watch_events::WatchEvent};
use crate::{lock, now};

/// How often a Trigger is reconciled to check its WorkflowTemplate and Secret, which are not watched.
const RECHECK: Duration = Duration::from_secs(30);
/// How often a Trigger is reconciled while it has a problem.
const RECHECK_PROBLEM: Duration = Duration::from_secs(3);

/// The state of the Trigger controller.
pub struct Triggers {
    context: Arc<Context>,
    store: Store<Trigger>,
    changes: BoxStream<'static, ()>,
    /// The Triggers that the engine has, each with the generation that it was sent. The value is `None` for a Trigger
    /// that was recovered from storage and has not been sent yet.
    known: BTreeMap<TriggerId, Option<(i64, ObjectRef<Trigger>)>>,
    queue: UnboundedSender<ObjectRef<Trigger>>,
    /// The receiving end of `queue`, until `run` takes it.
    requests: Option<UnboundedReceiver<ObjectRef<Trigger>>>,
}

/// The state that `reconcile` needs.
struct Context {
    shared: Arc<Shared>,
    views: Mutex<BTreeMap<TriggerId, TriggerView>>,
}

impl Triggers {
    /// Lists the Triggers and sends them to the engine. Those in `stored` that no longer exist are removed from it.
    pub async fn recover(shared: Arc<Shared>, stored: BTreeSet<TriggerId>) -> Self {
        let apis = shared.replica.options.scope.apis(&shared.client);
        // `sync_engine` compares all Triggers, so an event need not say which one has changed.
        let (store, watch_events) = cache::reflect(apis, watcher::Config::default(), |_| WatchEvent::Relisted).await;
        let (queue, requests) = unbounded();
        let mut triggers = Self {
            context: Arc::new(Context { shared, views: Mutex::default() }),
            store,
            changes: watch_events.ready_chunks(1000).map(drop).boxed(),
            known: stored.into_iter().map(|id| (id, None)).collect(),
            queue,
            requests: Some(requests),
        };
        triggers.sync_engine();
        triggers
    }

    /// Runs the controller. `views` carries the engine's new views of Triggers.
    pub async fn run(mut self, mut views: mpsc::UnboundedReceiver<Vec<(TriggerId, TriggerView)>>) {
        let Some(requests) = self.requests.take() else { return };
        let config = controller::Config::default().concurrency(4);
        let statuses = Controller::for_stream(futures::stream::pending(), self.store.clone())
            .with_config(config)
            .reconcile_on(requests)
            .run(reconcile, |_, _, _| Action::requeue(RECHECK_PROBLEM), Arc::clone(&self.context))
            .for_each(async |_| {});
        let mut statuses = std::pin::pin!(statuses);
        loop {
            tokio::select! {
                Some(()) = self.changes.next() => self.sync_engine(),
                Some(views) = views.recv() => for (id, view) in views {
                    if let Some(Some((_, trigger))) = self.known.get(&id) {
                        lock(&self.context.views).insert(id, view);
                        let _ = self.queue.unbounded_send(trigger.clone());
                    }
                },
                () = &mut statuses => return,
            }
        }
    }

    /// Sends new and changed Triggers to the engine, and removes deleted and invalid ones from it.
    fn sync_engine(&mut self) {
        let runtime = &self.context.shared.runtime;
        let mut before = std::mem::take(&mut self.known);
        for trigger in self.store.state().iter().filter(|it| it.metadata.deletion_timestamp.is_none()) {
            let Some(id) = id_of(trigger) else { continue };
            let generation = trigger.metadata.generation.unwrap_or(0);
            let reference = ObjectRef::from_obj(&**trigger);
            let sent_generation = before.remove(&id).flatten().map(|(sent, _)| sent);
            if sent_generation != Some(generation) {
                let input = match compile(&id, trigger) {
                    Ok(plan) => Input::Trigger(Box::new(plan)),
                    Err(_) => Input::TriggerRemoved(id.clone()),
                };
                runtime.send(input);
                let _ = self.queue.unbounded_send(reference.clone());
            }
            self.known.insert(id, Some((generation, reference)));
        }
        for id in before.into_keys() {
            lock(&self.context.views).remove(&id);
            runtime.send(Input::TriggerRemoved(id));
        }
    }
}

fn id_of(trigger: &Trigger) -> Option<TriggerId> {
    trigger.metadata.uid.as_ref()?.parse().ok()
}

fn compile(id: &TriggerId, trigger: &Trigger) -> Result<TriggerPlan, FieldError> {
    let created_at = trigger.creation_timestamp().map_or_else(now, |time| time.0.into());
    let header = TriggerHeader {
        id: id.clone(),
        namespace: trigger.namespace().unwrap_or_default(),
        name: trigger.name_any(),
        created_at,
    };
    TriggerPlan::compile(header, &trigger.spec)
}

/// Updates a Trigger's status.
#[tracing::instrument(skip_all, fields(namespace = trigger.namespace(), trigger = trigger.name_any()))]
async fn reconcile(trigger: Arc<Trigger>, context: Arc<Context>) -> kube::Result<Action> {
    let Some(id) = id_of(&trigger) else { return Ok(Action::await_change()) };
    let client = &context.shared.client;
    let invalid = compile(&id, &trigger).err();
    let view = if invalid.is_none() { lock(&context.views).get(&id).cloned() } else { None };
    // A valid Trigger is not Ready until a view shows that the engine is listening for it.
    if view.is_none() && invalid.is_none() {
        return Ok(Action::await_change());
    }
    let status = status::build(client, &trigger, invalid, view.unwrap_or_default()).await?;
    if trigger.status.as_ref() != Some(&status) {
        let triggers = api::in_namespace_of::<Trigger>(client, &trigger.metadata);
        api::replace_status(&triggers, &trigger.metadata, &status).await?;
        // The pause coalesces the status writes of a Trigger that fires often.
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    Ok(Action::requeue(if status.reason.is_some() { RECHECK_PROBLEM } else { RECHECK }))
}
