//! GPU facts. The count comes from the container, and the rest from whatever describes that resource on the Node.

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

/// What is known of one device, slice or share.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Device {
    pub product: Option<String>,
    pub memory_mib: Option<u64>,
    pub compute_capability: Option<String>,
    pub sharing: Option<GpuSharing>,
    pub source: Option<GpuSource>,
}

/// One kind of GPU that pods can ask a Node for.
#[derive(Debug, PartialEq)]
pub struct Offer {
    pub resource: String,
    pub vendor: &'static str,
    pub count: u32,
    pub device: Device,
}

impl Device {
    pub fn model(&self) -> Option<String> {
        self.product.as_deref().and_then(model::short_name)
    }

    pub fn describe(&self, vendor: &str, count: u32) -> Gpu {
        let model = self.model();
        Gpu {
            count,
            vendor: vendor.into(),
            summary: format!("{count}x{}", model.as_deref().unwrap_or(vendor)),
            model,
            product: self.product.clone(),
            // Drivers keep a little for themselves, so a card that is sold as 40 GB reports 40537 MiB.
            memory: self.memory_mib.map(|mib| format!("{}Gi", mib.div_ceil(1024))),
            compute_capability: self.compute_capability.clone(),
            sharing: self.sharing,
            source: self.source,
        }
    }
}

/// The vendor of the GPU that an extended resource stands for, if it stands for one.
pub fn vendor_of(resource: &str, labels: &Labels) -> Option<&'static str> {
    match resource.split_once('/')? {
        ("nvidia.com", name) => nvidia::is_gpu(name, labels).then_some("nvidia"),
        ("amd.com", name) => amd::is_gpu(name).then_some("amd"),
        ("gpu.intel.com", "i915" | "xe") => Some("intel"),
        _ => None,
    }
}

fn offers_among(amounts: &Quantities, node: &Node) -> Vec<Offer> {
    let offer = |(resource, amount): (&String, &_)| {
        let vendor = vendor_of(resource, node.labels())?;
        let count = whole(amount).filter(|count| *count > 0)?;
        let device = match vendor {
            "nvidia" => nvidia::read(resource, node.labels()),
            "amd" => amd::read(resource, node.labels()),
            _ => intel::read(node.labels(), allocatable(node).get(resource).and_then(whole)),
        };
        Some(Offer { resource: resource.clone(), vendor, count, device })
    };
    amounts.iter().filter_map(offer).collect()
}

fn whole(amount: &k8s_openapi::apimachinery::pkg::api::resource::Quantity) -> Option<u32> {
    Quantity(amount.clone()).units().ok()?.try_into().ok()
}

fn allocatable(node: &Node) -> Quantities {
    node.status.as_ref().and_then(|status| status.allocatable.clone()).unwrap_or_default()
}

/// All that the Node has to give.
pub fn offers(node: &Node) -> Vec<Offer> {
    offers_among(&allocatable(node), node)
}

/// The vendor and number of the Node's physical cards, whether or not a pod can ask for them.
pub fn cards(node: &Node) -> Option<(&'static str, u32)> {
    let labels = node.labels();
    let by_offers = || {
        let offers = offers(node);
        let whole_cards = offers.iter().all(|offer| offer.device.sharing == Some(GpuSharing::None));
        Some((offers.first().filter(|_| whole_cards)?.vendor, offers.iter().map(|offer| offer.count).sum()))
    };
    (nvidia::cards(labels).map(|count| ("nvidia", count)))
        .or_else(|| intel::cards(labels).map(|count| ("intel", count)))
        .or_else(by_offers)
}

/// The GPUs of a container on this Node. If they are of several kinds, the facts are those of the smallest.
pub fn of_container(container: &Container, node: &Node) -> Option<Gpu> {
    let offers = offers_among(&resources(container), node);
    let smallest = offers.iter().min_by_key(|offer| offer.device.memory_mib)?;
    let same_vendor = offers.iter().filter(|offer| offer.vendor == smallest.vendor);
    Some(smallest.device.describe(smallest.vendor, same_vendor.map(|offer| offer.count).sum()))
}

/// The most GPUs that the container can get, on any node.
pub fn most_of(container: &Container) -> u32 {
    let is_gpu = |name: &str| name.starts_with("nvidia.com/") || vendor_of(name, &Labels::new()).is_some();
    let counts =
        resources(container).into_iter().filter(|(name, _)| is_gpu(name)).filter_map(|(_, amount)| whole(&amount));
    if has_claims(container) { u32::MAX } else { counts.fold(0, u32::saturating_add) }
}

/// The agent's word fills each fact that no better source states. It never adds to the number of devices.
pub fn with_probe(read: Gpu, probe: Option<&GpuProbe>) -> Gpu {
    let Some(probe) = probe.filter(|_| read.vendor == "nvidia") else { return read };
    // For a slice or an MPS share, nvidia-smi gives the size of the whole card.
    let is_whole = !probe.is_slice && matches!(read.sharing, None | Some(GpuSharing::None | GpuSharing::TimeSlicing));
    let device = Device {
        product: read.product.or_else(|| Some(probe.product.clone())),
        memory_mib: probe.memory_mib.filter(|_| is_whole),
        compute_capability: read.compute_capability.or_else(|| probe.compute_capability.clone()),
        sharing: read.sharing,
        source: read.source.or(Some(GpuSource::NvidiaSmi)),
    };
    let filled = device.describe(&read.vendor, read.count);
    Gpu { memory: read.memory.or(filled.memory), ..filled }
}

/// Labels vanish whenever their labeller restarts. What a better source said of the same node still stands then.
pub fn keep_known(read: Option<Gpu>, before: Option<&Gpu>) -> Option<Gpu> {
    let Some(before) = before else { return read };
    match read {
        Some(read) if read.source > before.source => Some(read),
        Some(read) if read.source == before.source && read.product != before.product => Some(read),
        Some(read) if read.source == before.source => Some(Gpu {
            memory: read.memory.or_else(|| before.memory.clone()),
            compute_capability: read.compute_capability.or_else(|| before.compute_capability.clone()),
            ..read
        }),
        _ => Some(before.clone()),
    }
}

/// A label that is empty states nothing.
fn text<'a>(labels: &'a Labels, key: &str) -> Option<&'a str> {
    labels.get(key).map(String::as_str).filter(|value| !value.is_empty())
}

/// Nor does one that is zero.
fn number(labels: &Labels, key: &str) -> Option<u64> {
    text(labels, key)?.parse().ok().filter(|number| *number > 0)
}
