//! Tests of how GPUs are read from node labels.

use std::{env, fs};

use serde_json::{Value, json};

use super::*;

/// Builds a Node from `key=value` pairs, in which `nv/` is short for `nvidia.com/`.
fn node(labels: &str) -> Node {
    let pairs = labels.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    let labels: Labels = pairs.map(|(key, value)| (key.replace("nv/", "nvidia.com/"), value.into())).collect();
    serde_json::from_value(json!({"metadata": {"labels": labels}})).unwrap()
}

/// Returns the GPUs of a container that requests two of `resource` on a node with these labels.
fn gpu(resource: &str, labels: &str) -> Option<Gpu> {
    let container = serde_json::from_value(json!({"name": "main", "resources": {"limits": {resource: "2"}}})).unwrap();
    container_gpus(&container, &node(labels))
}

fn describe_gpu(resource: &str, labels: &str) -> String {
    let gpu = gpu(resource, labels).unwrap();
    let sharing = gpu.sharing.map_or("?", GpuSharing::as_str);
    format!("{} {} {sharing}", gpu.summary, gpu.memory.as_deref().unwrap_or("?"))
}

#[test]
fn feature_discovery_is_read_for_cards_slices_and_shares() {
    let a100 = "nv/gpu.product=NVIDIA-A100-SXM4-80GB nv/gpu.memory=81251";
    for (resource, labels, expected) in [
        ("nvidia.com/gpu", a100, "2xA100 80Gi none"),
        ("nvidia.com/gpu", &format!("{a100} nv/mig.strategy=single nv/gpu.replicas=1"), "2xA100 80Gi none"),
        ("nvidia.com/gpu", "nv/gpu.product=NVIDIA-A30-MIG-1g.6gb nv/gpu.memory=5952", "2xA30 6Gi mig-single"),
        ("nvidia.com/gpu", "nv/gpu.product=A100-SXM4-40GB-MIG-1g.5gb", "2xA100 5Gi mig-single"),
        ("nvidia.com/gpu", "nv/gpu.product=A100-40GB-MIG-1g.5gb-SHARED nv/gpu.replicas=2", "2xA100 5Gi time-slicing"),
        ("nvidia.com/gpu", "nv/gpu.product=A100-SXM4-40GB-MIG-INVALID nv/gpu.memory=0", "2xA100 ? ?"),
        ("nvidia.com/mig-2g.20gb", &format!("{a100} nv/mig-2g.20gb.memory=19968"), "2xA100 20Gi mig-mixed"),
        ("nvidia.com/mig-1g.10gb.me", a100, "2xA100 10Gi mig-mixed"),
        ("nvidia.com/gpu.shared", &format!("{a100} nv/gpu.replicas=4"), "2xA100 80Gi time-slicing"),
        ("nvidia.com/gpu", &format!("{a100} nv/gpu.replicas=4 nv/gpu.sharing-strategy=mps"), "2xA100 20Gi mps"),
        ("nvidia.com/big", &format!("{a100} nv/big.product=NVIDIA-L40S nv/big.memory=46068"), "2xL40S 45Gi none"),
        ("nvidia.com/gpu", "nv/gpu.product=Tesla-V100 nv/gpu.memory=17179869184", "2xV100 16Gi none"),
        ("nvidia.com/gpu", "nv/gpu.product=NVIDIA-GB10", "2xGB10 ? none"),
        ("nvidia.com/gpu", "nv/gpu.product=NVIDIA-GeForce-RTX-3080-Ti", "2xRTX-3080-TI ? none"),
        ("nvidia.com/gpu", "nv/gpu.present=true", "2xnvidia ? ?"),
    ] {
        assert_eq!(describe_gpu(resource, labels), expected, "{resource} {labels}");
    }
}

#[test]
fn cloud_labels_are_read_and_never_give_a_slice_the_size_of_its_card() {
    let gke = "cloud.google.com/gke-accelerator=nvidia-a100-80gb";
    let aws = "karpenter.k8s.aws/instance-gpu-name=a100 karpenter.k8s.aws/instance-gpu-memory=40960";
    let mps = "cloud.google.com/gke-gpu-sharing-strategy=mps cloud.google.com/gke-max-shared-clients-per-gpu=4";
    for (resource, labels, expected) in [
        ("nvidia.com/gpu", gke, "2xA100 80Gi none"),
        ("nvidia.com/gpu", "cloud.google.com/gke-accelerator=nvidia-l4", "2xL4 ? none"),
        ("nvidia.com/gpu", &format!("{gke} cloud.google.com/gke-gpu-partition-size=1g.10gb"), "2xA100 10Gi mig-single"),
        ("nvidia.com/gpu", &format!("{gke} {mps}"), "2xA100 20Gi mps"),
        (
            "nvidia.com/gpu",
            &format!("{gke} cloud.google.com/gke-gpu-sharing-strategy=time-sharing"),
            "2xA100 80Gi time-slicing",
        ),
        ("nvidia.com/mig-1g.5gb", aws, "2xA100 5Gi mig-mixed"),
        (
            "nvidia.com/gpu",
            &format!("{aws} nv/gpu.product=A100-MIG-1g.5gb nv/gpu.memory=4864"),
            "2xA100 5Gi mig-single",
        ),
        (
            "nvidia.com/gpu",
            "eks.amazonaws.com/instance-gpu-name=a10g eks.amazonaws.com/instance-gpu-memory=22888",
            "2xA10G 23Gi none",
        ),
        ("nvidia.com/gpu", "karpenter.azure.com/sku-gpu-name=H100", "2xH100 ? none"),
        ("nvidia.com/gpu", "gpu.nvidia.com/class=A100_PCIE_80GB gpu.nvidia.com/vram=81", "2xA100 80Gi none"),
    ] {
        assert_eq!(describe_gpu(resource, labels), expected, "{resource} {labels}");
    }
}

#[test]
fn amd_and_intel_are_read() {
    let flex = "gpu.intel.com/product=Flex_170 gpu.intel.com/device.count=2 gpu.intel.com/memory.max=34359738368";
    for (resource, labels, expected) in [
        ("amd.com/gpu", "amd.com/gpu.product-name=Instinct_MI210 amd.com/gpu.vram=64G", "2xMI210 64Gi none"),
        ("amd.com/gpu", "beta.amd.com/gpu.vram.16G=2", "2xamd 16Gi none"),
        ("amd.com/gpu", "amd.com/gpu.vram.16G=1 amd.com/gpu.vram.64G=1", "2xamd ? none"),
        ("amd.com/cpx_nps4", "amd.com/gpu.vram=24G", "2xamd 24Gi ?"),
        ("gpu.intel.com/i915", flex, "2xFLEX-170 16Gi ?"),
    ] {
        assert_eq!(describe_gpu(resource, labels), expected, "{resource} {labels}");
    }
}

#[test]
fn other_devices_are_no_gpus() {
    for resource in ["nvidia.com/hostdev", "gpu.intel.com/i915_monitoring", "amd.com/nic", "cpu"] {
        assert_eq!(gpu(resource, "nv/gpu.product=Tesla-T4"), None, "{resource}");
    }
}

#[test]
fn nvidia_smi_fills_only_the_facts_that_the_labels_lack() {
    let probe = GpuProbe {
        product: "NVIDIA L4".into(),
        memory_mib: Some(23_034),
        compute_capability: Some("8.9".into()),
        is_slice: false,
    };
    let gke = "cloud.google.com/gke-accelerator=nvidia-l4";
    for (labels, memory, capability, source) in [
        (gke, Some("23Gi"), "8.9", GpuSource::CloudLabels),
        (&format!("{gke} cloud.google.com/gke-gpu-sharing-strategy=mps"), None, "8.9", GpuSource::CloudLabels),
        (
            "nv/gpu.product=T4 nv/gpu.memory=15360 nv/gpu.compute.major=7 nv/gpu.compute.minor=5",
            Some("15Gi"),
            "7.5",
            GpuSource::FeatureDiscovery,
        ),
    ] {
        let filled = fill_from_probe(gpu("nvidia.com/gpu", labels).unwrap(), Some(&probe));
        let facts = (filled.memory.as_deref(), filled.compute_capability.as_deref(), filled.source);
        assert_eq!(facts, (memory, Some(capability), Some(source)), "{labels}");
    }
}

#[test]
fn facts_outlast_their_labels_but_follow_a_change() {
    let cloud = "karpenter.k8s.aws/instance-gpu-name=a100 karpenter.k8s.aws/instance-gpu-memory=40960";
    let slice = gpu("nvidia.com/gpu", &format!("{cloud} nv/gpu.product=A100-MIG-1g.5gb nv/gpu.memory=4864"));
    for remaining in ["", cloud, "nv/gpu.product=A100-MIG-1g.5gb"] {
        assert_eq!(merge_with_previous(gpu("nvidia.com/gpu", remaining), slice.as_ref()), slice, "{remaining}");
    }
    let whole = gpu("nvidia.com/gpu", "nv/gpu.product=A100 nv/gpu.memory=40537");
    assert_eq!(merge_with_previous(whole.clone(), slice.as_ref()), whole);
}

/// Each file in `$LIMPET_NODE_SAMPLES` is a Node whose second line says how it must read.
#[test]
fn recorded_nodes_read_as_their_second_line_says() {
    let own = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/nodes").to_string();
    let directories = [Some(own), env::var("LIMPET_NODE_SAMPLES").ok()];
    for file in directories.iter().flatten().flat_map(|directory| fs::read_dir(directory).unwrap()) {
        let path = file.unwrap().path();
        let yaml = fs::read_to_string(&path).unwrap();
        let node: Node = serde_json::from_value(serde_saphyr::from_str::<Value>(&yaml).unwrap()).unwrap();
        assert_eq!(format!("# expected: {}", summary(&node)), yaml.lines().nth(1).unwrap(), "{}", path.display());
    }
}

/// Describes the Node's GPUs in the format of a sample's `# expected:` line.
fn summary(node: &Node) -> String {
    let gpus = allocatable_gpus(node);
    let cards = physical_cards(node);
    let each = |none: &str, field: &dyn Fn(&GpuResource) -> Option<String>| {
        let values: Vec<_> = gpus.iter().map(|gpu| field(gpu).unwrap_or("unknown".into())).collect();
        if values.is_empty() { none.into() } else { values.join(",") }
    };
    let first = gpus.first();
    format!(
        "vendor={} model={} memory-per-device={} count={} sharing={} resource={} physical={}",
        first.map(|gpu| gpu.vendor).or(cards.map(|(vendor, _)| vendor)).unwrap_or("unknown"),
        first.and_then(|gpu| gpu.device.model()).unwrap_or("unknown".into()),
        each("unknown", &|gpu| gpu.device.memory_mib.map(|mib| format!("{mib}Mi"))),
        each("0", &|gpu| Some(gpu.count.to_string())),
        first.and_then(|gpu| gpu.device.sharing).map_or("unknown", GpuSharing::as_str),
        each("none", &|gpu| Some(gpu.resource.clone())),
        cards.map_or("unknown".into(), |(_, count)| count.to_string()),
    )
}
