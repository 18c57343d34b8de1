//! Reads the node labels of NVIDIA's GPU Feature Discovery, and falls back to the cloud provider's labels.

use limpet_crds::{GpuSharing, GpuSource};

use super::{Device, Labels, cloud, label_number, label_text, model};

/// A memory label above this value is in bytes, as old releases wrote it. No card has this many MiB, or so few bytes.
const MAX_PLAUSIBLE_MIB: u64 = 1 << 24;

/// Returns whether the resource `nvidia.com/<name>` is a GPU.
///
/// The prefix is also used for network devices, such as `nvidia.com/hostdev`.
pub fn is_gpu(name: &str, labels: &Labels) -> bool {
    let is_renamed = || labels.contains_key(&format!("nvidia.com/{name}.product"));
    name.starts_with("gpu") || name.starts_with("mig-") || name.ends_with(".shared") || is_renamed()
}

/// Describes the device that one unit of `resource` stands for.
pub fn read(resource: &str, labels: &Labels) -> Device {
    let base = resource.trim_end_matches(".shared");
    let profile = base.strip_prefix("nvidia.com/mig-");
    let has_own_labels = profile.is_some() || labels.contains_key(&format!("{base}.product"));
    let prefix = if has_own_labels { base } else { "nvidia.com/gpu" };
    let key = |name| format!("{prefix}.{name}");

    // Early releases name no product for a profile.
    let product = label_text(labels, &key("product")).or(label_text(labels, "nvidia.com/gpu.product"));
    let cloud = cloud::read(labels);
    let slice = profile.or_else(|| Some(product?.split_once("-MIG-")?.1.trim_end_matches("-SHARED")));
    let replicas = label_number(labels, &key("replicas")).unwrap_or(1);
    let is_shared = replicas > 1 || base != resource || product.is_some_and(|name| name.ends_with("-SHARED"));

    let sharing = match (label_text(labels, &key("sharing-strategy")), slice) {
        (_, Some("INVALID")) => None,
        (Some("mps"), _) => Some(GpuSharing::Mps),
        (Some("time-slicing"), _) => Some(GpuSharing::TimeSlicing),
        _ if is_shared => Some(GpuSharing::TimeSlicing),
        (_, Some(_)) if profile.is_some() => Some(GpuSharing::MigMixed),
        (_, Some(_)) => Some(GpuSharing::MigSingle),
        // GKE's own plugin splits cards without telling Feature Discovery.
        (_, None) => cloud.sharing.or(product.is_some().then_some(GpuSharing::None)),
    };

    let measured =
        label_number(labels, &key("memory")).map(|size| if size > MAX_PLAUSIBLE_MIB { size >> 20 } else { size });
    let is_split_by_cloud = cloud.sharing.is_some_and(|sharing| sharing != GpuSharing::None);
    let memory_mib = match (slice, sharing) {
        // The card's name and the cloud's catalogue both give the size of the whole card.
        (Some(slice), _) => measured.or_else(|| model::size_in_name(slice)),
        (None, Some(GpuSharing::Mps)) if replicas > 1 => measured.map(|whole| whole / replicas),
        (None, Some(GpuSharing::TimeSlicing)) if !cloud::is_partitioned(labels) => measured.or(cloud.memory_mib),
        (None, _) if is_split_by_cloud => cloud.memory_mib,
        (None, Some(GpuSharing::Mps)) => None,
        (None, _) => measured.or(cloud.memory_mib),
    };

    let major = label_number(labels, "nvidia.com/gpu.compute.major");
    let minor = label_text(labels, "nvidia.com/gpu.compute.minor");
    Device {
        source: if product.is_some() { Some(GpuSource::FeatureDiscovery) } else { cloud.source },
        product: product.map(Into::into).or(cloud.product),
        memory_mib,
        compute_capability: major.zip(minor).map(|(major, minor)| format!("{major}.{minor}")),
        sharing,
    }
}

/// Returns the number of physical cards on the node.
pub fn card_count(labels: &Labels) -> Option<u32> {
    let counts_slices = label_text(labels, "nvidia.com/gpu.product").is_some_and(|product| product.contains("-MIG-"));
    let count = if counts_slices { None } else { label_number(labels, "nvidia.com/gpu.count") };
    count.or_else(|| cloud::card_count(labels))?.try_into().ok()
}
