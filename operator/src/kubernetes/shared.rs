//! What the leader gives to each of its controllers.

use std::sync::Arc;

use futures::channel::mpsc::UnboundedReceiver;
use kube::{Client, runtime::reflector::ObjectRef};
use limpet_runtime::{Handle, Storage};

use super::{cache::Cache, events::EventRecorder, recent_warmth::RecentWarmth, replica::Replica};

/// The objects that a controller is asked to reconcile.
pub type ReconcileRequests<K> = UnboundedReceiver<ObjectRef<K>>;

/// The state that all controllers share.
pub struct Shared {
    pub replica: Arc<Replica>,
    /// A client that writes only while the lease is held.
    pub client: Client,
    pub storage: Storage,
    pub runtime: Handle,
    pub cache: Cache,
    pub events: EventRecorder,
    pub warmth: RecentWarmth,
}
