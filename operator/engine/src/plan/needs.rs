//! What a step asks of a worker.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Add,
};

use limpet_crds::{FieldError, InvalidQuantity, Quantity, Resources};

/// Amounts of CPU and memory. GPUs are not here, because they are assigned device by device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Amounts {
    pub cpu_millis: u64,
    pub memory: u64,
}

impl Amounts {
    fn combine(self, other: Self, each: fn(u64, u64) -> u64) -> Self {
        Self { cpu_millis: each(self.cpu_millis, other.cpu_millis), memory: each(self.memory, other.memory) }
    }

    pub fn max(self, other: Self) -> Self {
        self.combine(other, u64::max)
    }

    pub fn min(self, other: Self) -> Self {
        self.combine(other, u64::min)
    }

    /// Subtracts `other`, and stops at zero.
    pub fn less(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }

    /// Returns whether each amount is at most that of `room`.
    pub fn fits(self, room: Self) -> bool {
        self.less(room) == Self::default()
    }
}

impl Add for Amounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

/// The requirements that a step, or a sticky group, has of a worker.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Needs {
    pub pool: Option<String>,
    pub labels: BTreeMap<String, String>,
    pub amounts: Amounts,
    /// The number of whole devices. If it is 0, `gpu_memory` asks for that much of a shared one.
    pub gpu_count: u32,
    /// The device must be one model out of each list.
    pub gpu_models: BTreeSet<Vec<String>>,
    pub gpu_vendor: Option<String>,
    pub gpu_memory: u64,
    /// In thousandths, as 8600 for 8.6.
    pub compute_capability: u64,
    pub unshared_gpu: bool,
    /// The tasks that the handler must serve.
    pub tasks: BTreeSet<String>,
    /// The pool must allow commands.
    pub commands: bool,
    /// The handler must be an HTTP server.
    pub http: bool,
    /// The worker must keep state between steps.
    pub state: bool,
}

impl Needs {
    /// Reads the three fields that a Workflow and a step both have, at `path`.
    pub fn read(
        path: &str,
        pool: &Option<String>,
        affinity: &BTreeMap<String, String>,
        resources: &Option<Resources>,
    ) -> Result<Self, FieldError> {
        let resources = resources.clone().unwrap_or_default();
        let amount = |field: &str, quantity: &Option<Quantity>, unit: fn(&Quantity) -> Result<u64, InvalidQuantity>| {
            quantity.as_ref().map_or(Ok(0), unit).map_err(FieldError::at(format!("{path}.resources.{field}")))
        };
        let gpus = resources.gpu.as_ref().map_or(0, |gpu| gpu.count.unwrap_or(1));
        let gpu = resources.gpu.unwrap_or_default();
        Ok(Self {
            pool: pool.clone().filter(|pool| !pool.is_empty()),
            labels: affinity.clone(),
            amounts: Amounts {
                cpu_millis: amount("cpu", &resources.cpu, Quantity::thousandths)?,
                memory: amount("memory", &resources.memory, Quantity::units)?,
            },
            gpu_count: gpus,
            gpu_memory: amount("gpu.memory", &gpu.memory, Quantity::units)?,
            compute_capability: amount("gpu.computeCapability", &gpu.compute_capability, Quantity::thousandths)?,
            gpu_models: if gpu.models.is_empty() { BTreeSet::new() } else { [gpu.models].into() },
            gpu_vendor: gpu.vendor.map(|vendor| vendor.to_lowercase()),
            unshared_gpu: gpu.shared == Some(false),
            ..Self::default()
        })
    }

    /// Returns how many devices it uses, whole or in part.
    pub fn devices(&self) -> u32 {
        self.gpu_count.max((self.gpu_memory > 0).into())
    }

    /// Returns what a worker needs to serve both, one at a time. `path` is where `other` was written.
    pub fn merge(mut self, other: &Self, path: &str) -> Result<Self, FieldError> {
        let conflict = |field: &str, wanted: &str, already: &str| {
            let problem = format!("asks for {wanted}, but the same worker must be {already}; try sticky: none");
            FieldError::new(format!("{path}.{field}"), problem)
        };
        let agree = |field, own: Option<String>, other: &Option<String>| match (&own, other) {
            (Some(already), Some(wanted)) if already != wanted => Err(conflict(field, wanted, already)),
            _ => Ok(own.or_else(|| other.clone())),
        };
        self.pool = agree("pool", self.pool, &other.pool)?;
        self.gpu_vendor = agree("resources.gpu.vendor", self.gpu_vendor, &other.gpu_vendor)?;
        for (key, wanted) in &other.labels {
            let already = self.labels.entry(key.clone()).or_insert_with(|| wanted.clone());
            if already != wanted {
                return Err(conflict("affinity", &format!("{key}={wanted}"), &format!("{key}={already}")));
            }
        }
        self.amounts = self.amounts.max(other.amounts);
        self.gpu_models.extend(other.gpu_models.iter().cloned());
        self.gpu_memory = self.gpu_memory.max(other.gpu_memory);
        self.compute_capability = self.compute_capability.max(other.compute_capability);
        self.unshared_gpu |= other.unshared_gpu;
        self.tasks.extend(other.tasks.iter().cloned());
        self.commands |= other.commands;
        self.http |= other.http;
        self.gpu_count = self.gpu_count.max(other.gpu_count);
        self.state |= other.state;
        Ok(self)
    }
}
