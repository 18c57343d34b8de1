//! Works out which GPUs a worker has.
//!
//! The count comes from the container's resources. The model, memory and sharing mode come from the Node's labels,
//! which each vendor's module reads, or from a ResourceSlice ([`dra`]). The agent's probe fills in what is missing.

mod amd;
mod cloud;
pub mod dra;
mod intel;
mod model;
mod nvidia;
#[cfg(test)]
mod tests;

use k8s_openapi::api::core::v1::{Container, Node};
use kube::ResourceExt;
use limpet_crds::{Gpu, GpuSharing, GpuSource, Quantity};

use limpet_protocol::GpuProbe;

use super::{Labels, Quantities, has_claims, resources};

/// What is known about one device, which may be a whole card, a MIG slice or a share of either.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Device {
    pub product: Option<String>,
    pub memory_mib: Option<u64>,
    pub compute_capability: Option<String>,
    pub sharing: Option<GpuSharing>,
    pub source: Option<GpuSource>,
}

/// An extended resource that stands for GPUs, such as `nvidia.com/gpu`, with its quantity and its kind of device.
#[derive(Debug, PartialEq)]
pub struct GpuResource {
    pub resource: String,
    pub vendor: &'static str,
    pub count: u32,
    pub device: Device,
}

impl Device {
    /// Returns the short model name, such as `A100`.
    pub fn model(&self) -> Option<String> {
        self.product.as_deref().and_then(model::short_name)
    }

    /// Builds the API's description of `count` such devices.
    pub fn describe(&self, vendor: &str, count: u32) -> Gpu {
        let model = self.model();
        Gpu {
            count,
            vendor: vendor.into(),
            summary: format!("{count}x{}", model.as_deref().unwrap_or(vendor)),
            model,
            product: self.product.clone(),
            // Round up: drivers reserve some memory, so a card that is sold as 40 GB reports 40537 MiB.
            memory: self.memory_mib.map(|mib| format!("{}Gi", mib.div_ceil(1024))),
            compute_capability: self.compute_capability.clone(),
            sharing: self.sharing,
            source: self.source,
        }
    }
}

/// Returns the GPU vendor of an extended resource, or `None` if the resource is not a GPU.
pub fn vendor_of(resource: &str, labels: &Labels) -> Option<&'static str> {
    match resource.split_once('/')? {
        ("nvidia.com", name) => nvidia::is_gpu(name, labels).then_some("nvidia"),
        ("amd.com", name) => amd::is_gpu(name).then_some("amd"),
        ("gpu.intel.com", "i915" | "xe") => Some("intel"),
        _ => None,
    }
}

/// Returns the GPU resources among `amounts`, with their devices as the Node's labels describe them.
fn gpu_resources(amounts: &Quantities, node: &Node) -> Vec<GpuResource> {
    let mut gpus = Vec::new();
    for (resource, amount) in amounts {
        let Some(vendor) = vendor_of(resource, node.labels()) else { continue };
        let Some(count) = parse_count(amount).filter(|count| *count > 0) else { continue };
        let device = match vendor {
            "nvidia" => nvidia::read(resource, node.labels()),
            "amd" => amd::read(resource, node.labels()),
            _ => intel::read(node.labels(), allocatable(node).get(resource).and_then(parse_count)),
        };
        gpus.push(GpuResource { resource: resource.clone(), vendor, count, device });
    }
    gpus
}

fn parse_count(amount: &k8s_openapi::apimachinery::pkg::api::resource::Quantity) -> Option<u32> {
    Quantity(amount.clone()).units().ok()?.try_into().ok()
}

fn allocatable(node: &Node) -> Quantities {
    node.status.as_ref().and_then(|status| status.allocatable.clone()).unwrap_or_default()
}

/// Returns the GPU resources that the Node can allocate to pods.
pub fn allocatable_gpus(node: &Node) -> Vec<GpuResource> {
    gpu_resources(&allocatable(node), node)
}

/// Returns the vendor and number of the Node's physical cards, whether or not a pod can request them.
pub fn physical_cards(node: &Node) -> Option<(&'static str, u32)> {
    if let Some(count) = nvidia::card_count(node.labels()) {
        return Some(("nvidia", count));
    }
    if let Some(count) = intel::card_count(node.labels()) {
        return Some(("intel", count));
    }
    // The allocatable quantity is the number of cards only if no card is partitioned or shared.
    let gpus = allocatable_gpus(node);
    let are_whole_cards = gpus.iter().all(|gpu| gpu.device.sharing == Some(GpuSharing::None));
    if !are_whole_cards {
        return None;
    }
    Some((gpus.first()?.vendor, gpus.iter().map(|gpu| gpu.count).sum()))
}

/// Returns the GPUs of a container on this Node. If they are of several kinds, the one with least memory is described.
pub fn container_gpus(container: &Container, node: &Node) -> Option<Gpu> {
    let gpus = gpu_resources(&resources(container), node);
    let smallest = gpus.iter().min_by_key(|gpu| gpu.device.memory_mib)?;
    let same_vendor = gpus.iter().filter(|gpu| gpu.vendor == smallest.vendor);
    Some(smallest.device.describe(smallest.vendor, same_vendor.map(|gpu| gpu.count).sum()))
}

/// Returns an upper bound on the number of GPUs that the container can get on any node.
pub fn max_count(container: &Container) -> u32 {
    if has_claims(container) {
        return u32::MAX;
    }
    let is_gpu = |name: &str| name.starts_with("nvidia.com/") || vendor_of(name, &Labels::new()).is_some();
    let gpus = resources(container).into_iter().filter(|(name, _)| is_gpu(name));
    gpus.filter_map(|(_, amount)| parse_count(&amount)).fold(0, u32::saturating_add)
}

/// Fills in the facts that `gpu` lacks from the agent's nvidia-smi probe. The probe never changes the device count.
pub fn fill_from_probe(gpu: Gpu, probe: Option<&GpuProbe>) -> Gpu {
    let Some(probe) = probe else { return gpu };
    if gpu.vendor != "nvidia" {
        return gpu;
    }
    // For a slice or an MPS share, nvidia-smi gives the size of the whole card.
    let is_whole = !probe.is_slice && matches!(gpu.sharing, None | Some(GpuSharing::None | GpuSharing::TimeSlicing));
    let device = Device {
        product: gpu.product.or_else(|| Some(probe.product.clone())),
        memory_mib: if is_whole { probe.memory_mib } else { None },
        compute_capability: gpu.compute_capability.or_else(|| probe.compute_capability.clone()),
        sharing: gpu.sharing,
        source: gpu.source.or(Some(GpuSource::NvidiaSmi)),
    };
    let filled = device.describe(&gpu.vendor, gpu.count);
    Gpu { memory: gpu.memory.or(filled.memory), ..filled }
}

/// Merges the facts that were just read with those that were known before about the same node.
///
/// Labels disappear whenever their labeller restarts, so earlier facts from a better source are kept.
pub fn merge_with_previous(current: Option<Gpu>, previous: Option<&Gpu>) -> Option<Gpu> {
    let Some(previous) = previous else { return current };
    match current {
        Some(current) if current.source > previous.source => Some(current),
        Some(current) if current.source == previous.source && current.product != previous.product => Some(current),
        Some(current) if current.source == previous.source => Some(Gpu {
            memory: current.memory.or_else(|| previous.memory.clone()),
            compute_capability: current.compute_capability.or_else(|| previous.compute_capability.clone()),
            ..current
        }),
        _ => Some(previous.clone()),
    }
}

/// Returns a label's value. An empty value counts as missing.
fn label_text<'a>(labels: &'a Labels, key: &str) -> Option<&'a str> {
    labels.get(key).map(String::as_str).filter(|value| !value.is_empty())
}

/// Returns a label's value as a number. Zero counts as missing.
fn label_number(labels: &Labels, key: &str) -> Option<u64> {
    label_text(labels, key)?.parse().ok().filter(|number| *number > 0)
}
