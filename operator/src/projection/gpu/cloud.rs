//! Reads the GPU node labels of GKE, EKS, Karpenter, AKS and CoreWeave.
//!
//! These labels come from the provider's catalogue, not from the card.

use limpet_crds::{GpuSharing, GpuSource};

use super::{Device, Labels, label_number, label_text, model};

const AWS_PREFIXES: [&str; 2] = ["karpenter.k8s.aws/instance-gpu", "eks.amazonaws.com/instance-gpu"];
const GKE_PARTITION: &str = "cloud.google.com/gke-gpu-partition-size";

/// Describes the node's GPU as far as the cloud provider's labels do.
pub fn read(labels: &Labels) -> Device {
    let aws_name = AWS_PREFIXES.iter().find_map(|prefix| label_text(labels, &format!("{prefix}-name")));
    // CoreWeave sets GKE's key too, so its own come first.
    let other_keys = [
        "gpu.nvidia.com/model",
        "gpu.nvidia.com/class",
        "cloud.google.com/gke-accelerator",
        "karpenter.azure.com/sku-gpu-name",
    ];
    let product = aws_name.or_else(|| other_keys.iter().find_map(|key| label_text(labels, key)));
    let card_memory_mib = (AWS_PREFIXES.iter().find_map(|prefix| label_number(labels, &format!("{prefix}-memory"))))
        // In thousands of MiB: an H100 of 81559 MiB is labelled 81.
        .or_else(|| label_number(labels, "gpu.nvidia.com/vram").map(|thousands| thousands.saturating_mul(1000)))
        .or_else(|| model::size_in_name(product?));

    let partition = label_text(labels, GKE_PARTITION);
    let memory_mib = partition.map_or(card_memory_mib, model::size_in_name);
    let clients = label_number(labels, "cloud.google.com/gke-max-shared-clients-per-gpu");
    let (sharing, memory_mib) = match label_text(labels, "cloud.google.com/gke-gpu-sharing-strategy") {
        Some("mps") => (Some(GpuSharing::Mps), memory_mib.zip(clients).map(|(all, clients)| all / clients)),
        Some(_) => (Some(GpuSharing::TimeSlicing), memory_mib),
        None if partition.is_some() => (Some(GpuSharing::MigSingle), memory_mib),
        None => (product.is_some().then_some(GpuSharing::None), memory_mib),
    };
    let source = product.is_some().then_some(GpuSource::CloudLabels);
    Device { product: product.map(Into::into), memory_mib, compute_capability: None, sharing, source }
}

/// Returns whether GKE has split the node's cards into MIG slices.
pub fn is_partitioned(labels: &Labels) -> bool {
    label_text(labels, GKE_PARTITION).is_some()
}

/// Returns the number of NVIDIA cards on the node.
///
/// Other vendors' nodes carry the AWS and AKS keys too, with their own name as the manufacturer.
pub fn card_count(labels: &Labels) -> Option<u64> {
    let by_maker = AWS_PREFIXES.iter().chain(&["karpenter.azure.com/sku-gpu"]).find_map(|prefix| {
        let is_nvidia = label_text(labels, &format!("{prefix}-manufacturer")).is_none_or(|maker| maker == "nvidia");
        if is_nvidia { label_number(labels, &format!("{prefix}-count")) } else { None }
    });
    let other_keys = ["gpu.nvidia.com/count", "cloud.google.com/gke-accelerator-count"];
    by_maker.or_else(|| other_keys.iter().find_map(|key| label_number(labels, key)))
}
