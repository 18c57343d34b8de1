//! The runtime's [`Host`] on Kubernetes, which passes each change to the controller that writes it.

use std::sync::Arc;

use kube::runtime::reflector::ObjectRef;
use limpet_crds::WorkerPool;
use limpet_engine::{Changes, Firing, Measurement, TriggerView, WorkerKey, WorkerView};
use limpet_protocol::TriggerId;
use limpet_runtime::{Completion, Host};
use tokio::sync::mpsc::UnboundedSender;

use super::{shared::Shared, workflows};
use crate::traces::Traces;

/// The queues of the controllers. Sending fails only if a controller has ended, and then the process exits.
pub struct Relay {
    pub shared: Arc<Shared>,
    pub traces: Option<Traces>,
    pub pools: futures::channel::mpsc::UnboundedSender<ObjectRef<WorkerPool>>,
    pub workers: UnboundedSender<Vec<(WorkerKey, WorkerView)>>,
    pub workflows: UnboundedSender<workflows::Updates>,
    pub triggers: UnboundedSender<Vec<(TriggerId, TriggerView)>>,
    pub firings: UnboundedSender<Firing>,
}

impl Host for Relay {
    fn publish(&mut self, changes: Changes) -> anyhow::Result<Completion> {
        let Changes { runs, workers, triggers, notices, measurements } = changes;
        for measurement in &measurements {
            self.record(measurement);
        }
        let _ = self.workers.send(workers);
        let _ = self.workflows.send((runs, notices));
        let _ = self.triggers.send(triggers);
        Ok(Completion::Later)
    }

    fn create_workflow(&mut self, firing: Firing) -> anyhow::Result<Completion> {
        let _ = self.firings.send(firing);
        Ok(Completion::Later)
    }
}

impl Relay {
    /// Adds a measurement to the metrics, the traces and its pool's `status.lastMinute`.
    fn record(&self, measurement: &Measurement) {
        self.shared.replica.metrics.observe(measurement);
        if let Some(traces) = &self.traces {
            traces.observe(measurement);
        }
        let newly_active_pool = self.shared.warmth.observe(measurement);
        if let Some(pool) = newly_active_pool {
            let _ = self.pools.unbounded_send(pool);
        }
    }
}
