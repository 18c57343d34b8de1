//! Lets runs with the same steps share one compiled copy of them, which is about a third of a small run's memory.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use limpet_crds::WorkflowSpec;
use limpet_protocol::encode;
use serde_json::Map;
use sha2::{Digest, Sha256};

use super::{Graph, Plan};
use crate::history::Templates;

/// The digest of all that a plan's graphs were compiled from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GraphsKey([u8; 32]);

impl GraphsKey {
    pub(super) fn of(spec: &WorkflowSpec, templates: &Templates) -> Self {
        // These often differ between the runs of one template, and no graph holds them.
        let shared = WorkflowSpec { params: Map::new(), idempotency_key: None, start_at: None, ..spec.clone() };
        Self(Sha256::digest(encode(&(shared, templates))).into())
    }
}

/// The graphs that plans are using.
#[derive(Debug, Default)]
pub struct SharedGraphs {
    by_key: BTreeMap<GraphsKey, Weak<[Graph]>>,
    /// The number of entries at which those that no plan uses are next removed.
    prune_at: usize,
}

impl SharedGraphs {
    /// Replaces the plan's graphs with equal ones that are already in use, or else offers them to later plans.
    pub fn share(&mut self, plan: &mut Plan) {
        if let Some(graphs) = self.by_key.get(&plan.graphs_key).and_then(Weak::upgrade) {
            plan.graphs = graphs;
            return;
        }
        if self.by_key.len() >= self.prune_at {
            self.by_key.retain(|_, graphs| graphs.strong_count() > 0);
            self.prune_at = 2 * self.by_key.len();
        }
        self.by_key.insert(plan.graphs_key, Arc::downgrade(&plan.graphs));
    }
}

#[cfg(test)]
mod tests {
    use limpet_crds::Timestamp;
    use serde_json::json;

    use super::*;
    use crate::{history::RunHeader, purpose::Purpose};

    fn plan(task: &str, text: &str) -> Plan {
        let id = "run".parse().unwrap();
        let header = RunHeader { id, namespace: "ml".into(), name: "run".into(), created_at: Timestamp::default() };
        let spec = json!({"params": {"text": text}, "steps": [{"name": "a", "task": task, "input": "${params.text}"}]});
        Plan::compile(header, &limpet_crds::read("spec", &spec).unwrap(), &Templates::new(), Purpose::Admission)
            .unwrap()
    }

    #[test]
    fn plans_share_their_graphs_if_only_their_params_differ() {
        let mut shared = SharedGraphs::default();
        let mut plans = [plan("embed", "one"), plan("embed", "two"), plan("index", "one")];
        plans.iter_mut().for_each(|plan| shared.share(plan));
        assert!(Arc::ptr_eq(&plans[0].graphs, &plans[1].graphs));
        assert!(!Arc::ptr_eq(&plans[0].graphs, &plans[2].graphs));
        assert_eq!(plans[1].arguments.params["text"], "two");
    }

    #[test]
    fn graphs_that_no_plan_uses_are_forgotten() {
        let mut shared = SharedGraphs::default();
        for number in 0..100 {
            shared.share(&mut plan(&format!("task{number}"), ""));
        }
        assert_eq!(shared.by_key.len(), 1);
    }
}
