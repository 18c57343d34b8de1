//! Records Kubernetes Events on a best-effort basis: nothing waits for them, and some are dropped under heavy load.

use futures::StreamExt;
use k8s_openapi::{
    api::events::v1::Event,
    apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta},
};
use kube::Client;
use limpet_engine::{Notice, clip};
use tokio::sync::mpsc;

use super::api;
use crate::projection::truncate_name;

const QUEUE_CAPACITY: usize = 2000;
const MAX_NOTE_BYTES: usize = 1024;

/// A queue of Events to create.
///
/// kube's own recorder is not used, because it would merge two notices with the same reason and keep only the text of
/// the first.
pub struct EventRecorder(mpsc::Sender<Event>);

impl EventRecorder {
    /// Returns the recorder, and the future that sends its Events to the API server.
    pub fn new(client: Client) -> (Self, impl Future<Output = ()>) {
        let (sender, mut queue) = mpsc::channel::<Event>(QUEUE_CAPACITY);
        let send =
            futures::stream::poll_fn(move |context| queue.poll_recv(context)).for_each_concurrent(4, move |event| {
                let events = api::in_namespace_of(&client, &event.metadata);
                async move {
                    if let Err(error) = api::create(&events, &event).await {
                        tracing::debug!(%error, "cannot create an Event");
                    }
                }
            });
        (Self(sender), send)
    }

    /// Queues an Event about an object of kind `K`, or drops it if the queue is full.
    pub fn publish<K: api::Object>(&self, about: &ObjectMeta, notice: Notice) {
        let name = about.name.as_deref().unwrap_or_default();
        let event = Event {
            metadata: ObjectMeta {
                name: Some(format!("{}.{}", truncate_name(name, 200), uuid::Uuid::new_v4().simple())),
                namespace: about.namespace.clone(),
                ..ObjectMeta::default()
            },
            regarding: Some(k8s_openapi::api::core::v1::ObjectReference {
                api_version: Some(K::api_version(&()).into()),
                kind: Some(K::kind(&()).into()),
                name: about.name.clone(),
                namespace: about.namespace.clone(),
                uid: about.uid.clone(),
                ..Default::default()
            }),
            event_time: Some(MicroTime(crate::now().into())),
            type_: Some(if notice.is_warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".into()),
            reason: Some(notice.reason),
            note: Some(clip(&notice.message, MAX_NOTE_BYTES)),
            reporting_controller: Some("limpet.dev/operator".into()),
            reporting_instance: Some(api::MANAGER.into()),
            ..Event::default()
        };
        let queued = self.0.try_send(event);
        if queued.is_err() {
            tracing::debug!(name, "dropped an Event");
        }
    }
}
