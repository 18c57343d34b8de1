//! Reads the node labels that the rules of Intel's device plugin set.

use limpet_crds::{GpuSharing, GpuSource};

use super::{Device, Labels, label_number, label_text};

/// Describes one of the node's GPUs. `allocatable` is the Node's quantity of the resource.
///
/// No label says how many pods share a card, but a Node with shared cards has more allocatable units than cards.
pub fn read(labels: &Labels, allocatable: Option<u32>) -> Device {
    let cards = card_count(labels);
    let product = label_text(labels, "gpu.intel.com/product");
    let total_bytes = label_number(labels, "gpu.intel.com/memory.max");
    let sharing = match (allocatable, cards) {
        (Some(units), Some(cards)) if units > cards => Some(GpuSharing::TimeSlicing),
        (Some(units), Some(_)) if units > 0 => Some(GpuSharing::None),
        _ => None,
    };
    Device {
        product: product.map(Into::into),
        memory_mib: total_bytes.zip(cards).map(|(bytes, cards)| (bytes / u64::from(cards)) >> 20),
        compute_capability: None,
        sharing,
        source: (product.is_some() || cards.is_some()).then_some(GpuSource::FeatureDiscovery),
    }
}

/// Returns the number of physical cards on the node.
pub fn card_count(labels: &Labels) -> Option<u32> {
    let counters = labels.keys().filter(|key| key.starts_with("gpu.intel.com/device-id.") && key.ends_with(".count"));
    let by_id = counters.filter_map(|key| label_number(labels, key)).reduce(u64::saturating_add);
    label_number(labels, "gpu.intel.com/device.count").or(by_id)?.try_into().ok()
}
