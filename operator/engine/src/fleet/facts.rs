//! What the host knows of a worker without trusting its agent, and whether that matches a step's needs.

use std::collections::BTreeMap;

use limpet_crds::{Gpu, GpuSharing, Quantity, StatePolicy, Timestamp, WorkerPoolSpec, format_bytes};
use limpet_protocol::WorkerId;

use super::{
    container::ContainerExit,
    obstacle::{Obstacle, require},
};
use crate::plan::{Amounts, Needs};

/// A worker's stable name. Runs are bound to this, so a binding outlasts the Worker object and its pods.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerKey {
    pub namespace: String,
    pub name: String,
}

impl WorkerKey {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }
}

/// A worker as its pool, pod and node describe it.
#[derive(Clone, Debug, PartialEq)]
pub struct WorkerFacts {
    pub key: WorkerKey,
    pub id: WorkerId,
    pub pool: String,
    /// The revision of the pool that it was made from.
    pub revision: String,
    pub labels: BTreeMap<String, String>,
    pub capacity: Amounts,
    pub gpu: Option<Gpu>,
    pub slots: u32,
    /// How many hard runs may be pinned here.
    pub max_runs: u32,
    /// How many soft runs may keep their state here.
    pub cached_runs: u32,
    /// How many values `ctx.cached` holds.
    pub cached_keys: u32,
    pub allows_commands: bool,
    pub serves_http: bool,
    pub keeps_state: bool,
    pub node: Option<String>,
    /// The end of the sentence "the node is …", if the node is not ready.
    pub node_problem: Option<String>,
    /// The UID of its pod, unless that has ended or is being deleted.
    pub pod: Option<String>,
    /// Why the agent's container is not running.
    pub pod_problem: Option<String>,
    /// The kubelet's message, if it has evicted the pod.
    pub eviction: Option<String>,
    pub last_exit: Option<ContainerExit>,
    /// When its `drainTimeout` ends. Set only while it drains.
    pub drain_deadline: Option<Timestamp>,
}

impl WorkerFacts {
    /// Returns the facts that a pool's spec gives. The worker has no revision, labels, capacity, node or pod.
    pub fn from_pool(key: WorkerKey, id: WorkerId, pool: &str, spec: &WorkerPoolSpec) -> Self {
        Self {
            key,
            id,
            pool: pool.into(),
            revision: String::new(),
            labels: BTreeMap::new(),
            capacity: Amounts::default(),
            gpu: None,
            slots: spec.slots,
            max_runs: spec.max_runs.unwrap_or(spec.slots),
            cached_runs: spec.cache.runs,
            cached_keys: spec.cache.keys,
            serves_http: spec.handler.as_ref().is_some_and(|handler| handler.http.is_some()),
            allows_commands: spec.allow_commands,
            keeps_state: spec.state == StatePolicy::Keep,
            node: None,
            node_problem: None,
            pod: None,
            pod_problem: None,
            eviction: None,
            last_exit: None,
            drain_deadline: None,
        }
    }

    pub(crate) fn gpu_count(&self) -> u32 {
        self.gpu.as_ref().map_or(0, |gpu| gpu.count)
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.drain_deadline.is_some()
    }

    /// Checks that the worker's pool is the right one, and allows this kind of work.
    pub fn check_pool(&self, needs: &Needs) -> Result<(), Obstacle<'static>> {
        require(needs.pool.as_ref().is_none_or(|pool| *pool == self.pool), || Obstacle::OtherPool)?;
        require(self.keeps_state || !needs.state, || Obstacle::Stateless)?;
        require(self.allows_commands || !needs.commands, || Obstacle::NoCommands)?;
        require(self.serves_http || !needs.http, || Obstacle::NoHttp)
    }

    /// Checks the worker's labels, total capacity and GPUs.
    pub fn check_hardware<'a>(&'a self, needs: &'a Needs) -> Result<(), Obstacle<'a>> {
        for (key, wanted) in &needs.labels {
            let has = self.labels.get(key).map(String::as_str);
            require(has == Some(wanted), || Obstacle::Label { key, wanted, has })?;
        }
        require(self.gpu_count() >= needs.devices(), || Obstacle::too_few_gpus(self.gpu_count(), needs.devices()))?;
        require(needs.amounts.fits(self.capacity), || Obstacle::TooSmall {
            has: self.capacity,
            wanted: needs.amounts,
        })?;
        check_gpu(self.gpu.as_ref(), needs)
    }
}

/// Checks each GPU fact that a step asks for. A fact that is not known does not match.
fn check_gpu(gpu: Option<&Gpu>, needs: &Needs) -> Result<(), Obstacle<'static>> {
    let mismatch = |fact, has: Option<&str>, wanted: String| Obstacle::Gpu { fact, has: has.map(Into::into), wanted };
    let sharing = gpu.and_then(|gpu| gpu.sharing);

    if let Some(wanted) = &needs.gpu_vendor {
        let vendor = gpu.map(|gpu| gpu.vendor.as_str());
        require(vendor == Some(wanted), || mismatch("vendor", vendor, wanted.clone()))?;
    }
    for models in &needs.gpu_models {
        let product = gpu.and_then(|gpu| gpu.product.as_deref());
        let is_listed = product.is_some_and(|product| models.iter().any(|model| is_model(product, model)));
        require(is_listed, || mismatch("model", product, models.join(" or ")))?;
    }
    if needs.gpu_memory > 0 {
        let memory = gpu.and_then(|gpu| gpu.memory.as_deref());
        let mut bytes = memory.and_then(|memory| Quantity::new(memory).units().ok());
        if matches!(sharing, Some(GpuSharing::None | GpuSharing::TimeSlicing)) {
            bytes = bytes.map(advertised_size);
        }
        require(bytes >= Some(needs.gpu_memory), || mismatch("memory", memory, format_bytes(needs.gpu_memory)))?;
    }
    if needs.compute_capability > 0 {
        let capability = gpu.and_then(|gpu| gpu.compute_capability.as_deref());
        let thousandths = capability.and_then(|capability| Quantity::new(capability).thousandths().ok());
        require(thousandths >= Some(needs.compute_capability), || {
            mismatch("compute capability", capability, format!("{:.1}", needs.compute_capability as f64 / 1000.0))
        })?;
    }
    if needs.unshared_gpu {
        let is_unshared = !matches!(sharing, None | Some(GpuSharing::TimeSlicing | GpuSharing::Mps));
        require(is_unshared, || mismatch("sharing", sharing.map(GpuSharing::as_str), "none".into()))?;
    }
    Ok(())
}

/// Returns the size that a card with this much usable memory is sold as.
///
/// Error correction takes up to a sixteenth of a GDDR card, so a T4 that is sold as 16 GB has 15Gi, and an L4 has 23Gi.
fn advertised_size(bytes: u64) -> u64 {
    let sizes = [16_u64 << 30, 24 << 30, 48 << 30];
    sizes.into_iter().find(|size| (size - size / 16..*size).contains(&bytes)).unwrap_or(bytes)
}

/// Returns whether the words of `model` all appear in `product`. Whole words keep an A10 from passing for an A100.
fn is_model(product: &str, model: &str) -> bool {
    fn words(text: &str) -> impl Iterator<Item = &str> {
        text.split(['-', '_', ' ']).filter(|word| !word.is_empty())
    }
    words(model).next().is_some()
        && words(model).all(|wanted| words(product).any(|has| has.eq_ignore_ascii_case(wanted)))
}
