//! The operator's copy of the Nodes. A cluster may have thousands, so each is cut down and kept as JSON.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::ready,
    sync::{Arc, Mutex},
};

use futures::{StreamExt, stream::BoxStream};
use k8s_openapi::{
    api::core::v1::{Node, NodeCondition, NodeSpec, NodeStatus},
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};
use kube::{
    Api, Client, ResourceExt,
    runtime::watcher::{self, Event},
};
use limpet_protocol::encode;

use super::{
    mirror::{Sighting, readable},
    scope::watch,
};
use crate::lock;

/// A page of a list is in memory whole, with each Node's images.
const PAGE_SIZE: u32 = 50;

#[derive(Clone, Default)]
pub struct NodeCache(Arc<Mutex<BTreeMap<String, Stored>>>);

#[derive(Clone, PartialEq)]
struct Stored {
    json: Arc<[u8]>,
    is_cordoned: bool,
}

impl Stored {
    fn read(self) -> Option<Node> {
        serde_json::from_slice(&self.json).ok()
    }
}

impl NodeCache {
    /// Returns once the Nodes have been listed. The copy stays current only while the stream is polled.
    pub async fn watch(client: &Client) -> (Self, BoxStream<'static, Sighting>) {
        let cache = Self::default();
        let writer = cache.clone();
        let mut listed = BTreeSet::new();
        let events = readable(watch(vec![Api::all(client.clone())], watcher::Config::default().page_size(PAGE_SIZE)));
        let mut sightings = events.filter_map(move |event| ready(writer.apply(event, &mut listed))).boxed();
        // The first sighting is the end of the first list.
        sightings.next().await;
        (cache, sightings)
    }

    pub fn get(&self, name: &str) -> Option<Node> {
        let stored = lock(&self.0).get(name).cloned()?;
        stored.read()
    }

    /// Cheap enough to ask for each worker of a pool.
    pub fn get_if_cordoned(&self, name: &str) -> Option<Node> {
        let stored = lock(&self.0).get(name).filter(|node| node.is_cordoned).cloned()?;
        stored.read()
    }

    pub fn all(&self) -> impl Iterator<Item = Node> + use<> {
        let stored: Vec<_> = lock(&self.0).values().cloned().collect();
        stored.into_iter().filter_map(Stored::read)
    }

    /// `listed` holds the names that a list under way has shown.
    fn apply(&self, event: Event<Node>, listed: &mut BTreeSet<String>) -> Option<Sighting> {
        match event {
            Event::Init => {
                listed.clear();
                None
            }
            Event::InitApply(node) => {
                listed.insert(node.name_any());
                self.store(node);
                None
            }
            Event::InitDone => {
                let listed = std::mem::take(listed);
                lock(&self.0).retain(|name, _| listed.contains(name));
                Some(Sighting::Everything)
            }
            Event::Apply(node) => {
                let name = node.name_any();
                let has_changed = self.store(node);
                has_changed.then_some(Sighting::Node(name))
            }
            Event::Delete(node) => {
                lock(&self.0).remove(&node.name_any());
                Some(Sighting::Node(node.name_any()))
            }
        }
    }

    /// Returns whether anything that is kept has changed. A kubelet's heartbeat changes nothing.
    fn store(&self, node: Node) -> bool {
        let name = node.name_any();
        let is_cordoned = node.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true));
        let new = Stored { json: encode(&essentials(node)).into(), is_cordoned };
        let old = lock(&self.0).insert(name, new.clone());
        old != Some(new)
    }
}

/// All that the operator reads of a Node.
fn essentials(node: Node) -> Node {
    let ObjectMeta { name, labels, creation_timestamp, .. } = node.metadata;
    let NodeSpec { taints, unschedulable, .. } = node.spec.unwrap_or_default();
    let NodeStatus { allocatable, conditions, .. } = node.status.unwrap_or_default();
    let ready = conditions.into_iter().flatten().filter(|condition| condition.type_ == "Ready").map(
        |NodeCondition { type_, status, last_transition_time, .. }| NodeCondition {
            type_,
            status,
            last_transition_time,
            ..NodeCondition::default()
        },
    );
    Node {
        metadata: ObjectMeta { name, labels, creation_timestamp, ..ObjectMeta::default() },
        spec: Some(NodeSpec { taints, unschedulable, ..NodeSpec::default() }),
        status: Some(NodeStatus { allocatable, conditions: Some(ready.collect()), ..NodeStatus::default() }),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn essential(name: &str) -> Value {
        json!({
            "metadata": {"name": name, "labels": {"nvidia.com/gpu.product": "Tesla-T4"}},
            "spec": {"unschedulable": true, "taints": [{"key": "gpu", "effect": "NoSchedule"}]},
            "status": {"allocatable": {"cpu": "4"}, "conditions": [{"type": "Ready", "status": "True"}]},
        })
    }

    fn whole(name: &str, heartbeat: &str) -> Node {
        let mut node = essential(name);
        node["metadata"]["annotations"] = json!({"csi.volume.kubernetes.io/nodeid": "i-0123"});
        node["spec"]["providerID"] = json!("aws:///i-0123");
        node["status"]["addresses"] = json!([{"type": "InternalIP", "address": "10.0.0.1"}]);
        node["status"]["capacity"] = json!({"cpu": "4"});
        node["status"]["conditions"] = json!([
            {"type": "DiskPressure", "status": "False"},
            {"type": "Ready", "status": "True", "lastHeartbeatTime": heartbeat, "message": "kubelet is ready"},
        ]);
        serde_json::from_value(node).unwrap()
    }

    #[test]
    fn only_what_is_read_is_kept_and_a_heartbeat_is_no_news() {
        let cache = NodeCache::default();
        assert!(cache.store(whole("a", "2030-01-01T00:00:00Z")));
        assert!(!cache.store(whole("a", "2030-01-01T00:05:00Z")));
        assert_eq!(cache.get("a"), serde_json::from_value(essential("a")).ok());
    }

    #[test]
    fn a_node_that_a_new_list_lacks_is_dropped_at_its_end() {
        let cache = NodeCache::default();
        let mut listed = BTreeSet::new();
        let node = |name| whole(name, "2030-01-01T00:00:00Z");
        for event in [Event::Apply(node("gone")), Event::Init, Event::InitApply(node("kept"))] {
            cache.apply(event, &mut listed);
        }
        assert_eq!(cache.all().count(), 2);
        cache.apply(Event::InitDone, &mut listed);
        assert_eq!(cache.all().map(|node| node.name_any()).collect::<Vec<_>>(), ["kept"]);
    }
}
