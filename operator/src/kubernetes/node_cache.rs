//! A compact cache of the cluster's Nodes.
//!
//! A cluster may have thousands, so each Node is trimmed to the fields that the operator reads and stored as JSON.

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
    scope::watch,
    watch_events::{WatchEvent, skip_malformed},
};
use crate::lock;

/// The number of Nodes in one page of a list. It is small because a whole page is held in memory, including each Node's
/// list of images.
const PAGE_SIZE: u32 = 50;

/// The trimmed Nodes, by name. Clones share the same data.
#[derive(Clone, Default)]
pub struct NodeCache(Arc<Mutex<BTreeMap<String, CachedNode>>>);

#[derive(Clone, PartialEq)]
struct CachedNode {
    json: Arc<[u8]>,
    is_cordoned: bool,
}

impl CachedNode {
    fn parse(self) -> Option<Node> {
        serde_json::from_slice(&self.json).ok()
    }
}

impl NodeCache {
    /// Starts the watch, and returns once the Nodes have been listed.
    ///
    /// The cache stays current only while the returned stream is polled.
    pub async fn watch(client: &Client) -> (Self, BoxStream<'static, WatchEvent>) {
        let cache = Self::default();
        let writer = cache.clone();
        let mut listed = BTreeSet::new();
        let events =
            skip_malformed(watch(vec![Api::all(client.clone())], watcher::Config::default().page_size(PAGE_SIZE)));
        let mut watch_events = events.filter_map(move |event| ready(writer.apply(event, &mut listed))).boxed();
        // The first event marks the end of the initial list.
        watch_events.next().await;
        (cache, watch_events)
    }

    pub fn get(&self, name: &str) -> Option<Node> {
        let stored = lock(&self.0).get(name).cloned()?;
        stored.parse()
    }

    /// Returns the Node only if it is cordoned. Other Nodes are not parsed, so this is cheap enough to call for each
    /// worker of a pool.
    pub fn get_if_cordoned(&self, name: &str) -> Option<Node> {
        let stored = lock(&self.0).get(name).filter(|node| node.is_cordoned).cloned()?;
        stored.parse()
    }

    pub fn all(&self) -> impl Iterator<Item = Node> + use<> {
        let stored: Vec<_> = lock(&self.0).values().cloned().collect();
        stored.into_iter().filter_map(CachedNode::parse)
    }

    /// Applies a watcher's event to the cache, and returns the change to report, if any.
    ///
    /// `listed` collects the names that the list in progress has returned so far.
    fn apply(&self, event: Event<Node>, listed: &mut BTreeSet<String>) -> Option<WatchEvent> {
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
                Some(WatchEvent::Relisted)
            }
            Event::Apply(node) => {
                let name = node.name_any();
                let has_changed = self.store(node);
                has_changed.then_some(WatchEvent::Node(name))
            }
            Event::Delete(node) => {
                lock(&self.0).remove(&node.name_any());
                Some(WatchEvent::Node(node.name_any()))
            }
        }
    }

    /// Stores a Node, and returns whether any of the cached fields has changed. A kubelet's heartbeat changes none.
    fn store(&self, node: Node) -> bool {
        let name = node.name_any();
        let is_cordoned = node.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true));
        let new = CachedNode { json: encode(&trimmed(node)).into(), is_cordoned };
        let old = lock(&self.0).insert(name, new.clone());
        old != Some(new)
    }
}

/// Returns the Node with only the fields that the operator reads.
fn trimmed(node: Node) -> Node {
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
    fn only_what_is_read_is_kept_and_a_heartbeat_is_no_change() {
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
