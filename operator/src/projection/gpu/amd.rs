//! Reads the node labels of AMD's ROCm node labeller.

use limpet_crds::{GpuSharing, GpuSource};

use super::{Device, Labels, cloud, label_text};

/// Returns whether the resource `amd.com/<name>` is a GPU.
///
/// With the mixed naming strategy, a resource is named after its partition mode, as in `cpx_nps4`.
pub fn is_gpu(name: &str) -> bool {
    name == "gpu" || name.contains("px_nps")
}

/// Describes the device that one unit of `resource` stands for.
pub fn read(resource: &str, labels: &Labels) -> Device {
    let cloud = cloud::read(labels);
    let product = property(labels, "product-name");
    // `192G` means GiB here.
    let gib =
        property(labels, "vram").and_then(|size| size.strip_suffix('G')?.parse::<u64>().ok()).filter(|gib| *gib > 0);
    let mode = resource.strip_prefix("amd.com/").filter(|name| *name != "gpu");
    let is_whole = mode.or(property(labels, "compute-memory-partition")).is_none_or(|mode| mode.starts_with("spx"));
    let is_labelled = product.is_some() || gib.is_some();
    // The cloud's catalogue gives the size of the whole card.
    let cloud_memory_mib = if is_whole { cloud.memory_mib } else { None };
    Device {
        product: product.map(Into::into).or(cloud.product),
        memory_mib: gib.map(|gib| gib.saturating_mul(1024)).or(cloud_memory_mib),
        compute_capability: None,
        sharing: is_whole.then_some(GpuSharing::None),
        source: if is_labelled { Some(GpuSource::FeatureDiscovery) } else { cloud.source },
    }
}

/// Returns the value of the GPU property `name`.
///
/// Older labellers use another prefix, or put the value in the key. Several such keys mean several kinds of card, so
/// none of their values is used.
fn property<'a>(labels: &'a Labels, name: &str) -> Option<&'a str> {
    ["amd.com", "beta.amd.com"].into_iter().find_map(|prefix| {
        let key = format!("{prefix}/gpu.{name}");
        let mut values_in_keys = labels.keys().filter_map(|other| other.strip_prefix(&key)?.strip_prefix('.'));
        let first = values_in_keys.next();
        let second = values_in_keys.next();
        let only_value = if second.is_none() { first } else { None };
        label_text(labels, &key).or(only_value)
    })
}
