//! Reads GPUs that are assigned through Dynamic Resource Allocation.
//!
//! A ResourceClaim names the allocated devices, and a ResourceSlice describes them.

use k8s_openapi::api::{
    core::v1::{Container, Pod},
    resource::v1::{Device as SliceDevice, DeviceAllocationResult, ResourceClaim, ResourceSlice},
};
use limpet_crds::{Gpu, GpuSharing, GpuSource, Quantity};

use super::Device;

/// The known GPU drivers, each with its vendor.
const DRIVERS: [(&str, &str); 3] = [("gpu.nvidia.com", "nvidia"), ("gpu.amd.com", "amd"), ("gpu.intel.com", "intel")];

/// A container's use of a ResourceClaim.
pub struct ClaimUse {
    /// The name of the ResourceClaim.
    pub claim: String,
    /// The one request of the claim that the container uses, if it does not use them all.
    pub request: Option<String>,
    /// Whether the pod refers to the claim by name, as other pods may too. A claim from a template is the pod's own.
    pub is_named: bool,
}

/// Returns the ResourceClaims that the container uses, as far as the pod's spec and status name them.
pub fn uses(pod: &Pod, container: &Container) -> Vec<ClaimUse> {
    let (Some(spec), Some(status)) = (&pod.spec, &pod.status) else { return Vec::new() };
    let mut claim_uses = Vec::new();
    for used in container.resources.iter().flat_map(|resources| resources.claims.iter().flatten()) {
        let Some(declared) = spec.resource_claims.iter().flatten().find(|claim| claim.name == used.name) else {
            continue;
        };
        let generated = status.resource_claim_statuses.iter().flatten().find(|claim| claim.name == used.name);
        let Some(claim) = declared.resource_claim_name.clone().or_else(|| generated?.resource_claim_name.clone())
        else {
            continue;
        };
        let is_named = declared.resource_claim_name.is_some();
        claim_uses.push(ClaimUse { claim, request: used.request.clone(), is_named });
    }
    // A driver can also serve a plain `nvidia.com/gpu` limit.
    if let Some(extended) = &status.extended_resource_claim_status {
        for mapping in extended.request_mappings.iter().filter(|mapping| mapping.container_name == container.name) {
            claim_uses.push(ClaimUse {
                claim: extended.resource_claim_name.clone(),
                request: Some(mapping.request_name.clone()),
                is_named: false,
            });
        }
    }
    claim_uses
}

/// Returns the GPUs that are allocated to the claims. If the devices differ, the one with least memory is described.
///
/// Returns `None` if there are none, if a claim is not allocated yet, or if no slice describes one of the devices.
/// `has_siblings` says that the pool may have other workers.
pub fn read(claims: &[(ClaimUse, ResourceClaim)], slices: &[ResourceSlice], has_siblings: bool) -> Option<Gpu> {
    let mut devices = Vec::new();
    for (used, claim) in claims {
        let status = claim.status.as_ref()?;
        let allocation = status.allocation.as_ref()?;
        let has_other_users = status.reserved_for.iter().flatten().count() > 1 || (used.is_named && has_siblings);
        for result in allocation.devices.iter().flat_map(|devices| devices.results.iter().flatten()) {
            // An alternative within a request is named `request/alternative`.
            let is_used =
                used.request.as_deref().is_none_or(|request| result.request.split('/').next() == Some(request));
            if !is_used {
                continue;
            }
            let Some((_, vendor)) = DRIVERS.iter().find(|(driver, _)| *driver == result.driver) else { continue };
            let is_in_pool =
                |slice: &&ResourceSlice| slice.spec.driver == result.driver && slice.spec.pool.name == result.pool;
            let newest_generation = slices.iter().filter(is_in_pool).map(|slice| slice.spec.pool.generation).max()?;
            let current =
                slices.iter().filter(is_in_pool).filter(|slice| slice.spec.pool.generation == newest_generation);
            let device =
                current.flat_map(|slice| slice.spec.devices.iter().flatten()).find(|it| it.name == result.device)?;
            let mut device = describe(device, &result.driver);
            if let Some(configured) = allocation.devices.as_ref().and_then(configured_sharing) {
                device.sharing = Some(configured);
            } else if has_other_users || result.admin_access == Some(true) {
                device.sharing = Some(GpuSharing::TimeSlicing);
            }
            devices.push((*vendor, device));
        }
    }
    let (vendor, smallest) = devices.iter().min_by_key(|(_, device)| device.memory_mib)?;
    // If any device is shared, the worker must not match a step that requires unshared GPUs.
    let is_shared = |sharing: &GpuSharing| matches!(sharing, GpuSharing::TimeSlicing | GpuSharing::Mps);
    let sharing = devices.iter().filter_map(|(_, device)| device.sharing).find(is_shared).or(smallest.sharing);
    Some(Gpu { sharing, ..smallest.describe(vendor, devices.len().try_into().ok()?) })
}

/// Returns the sharing strategy that the claim, or its DeviceClass, has configured for NVIDIA's driver.
fn configured_sharing(allocation: &DeviceAllocationResult) -> Option<GpuSharing> {
    let parameters = allocation.config.iter().flatten().filter_map(|config| config.opaque.as_ref());
    parameters.filter_map(|opaque| opaque.parameters.0.pointer("/sharing/strategy")).find_map(|it| {
        match it.as_str()? {
            "TimeSlicing" => Some(GpuSharing::TimeSlicing),
            "MPS" => Some(GpuSharing::Mps),
            _ => None,
        }
    })
}

/// Reads a device's facts from its attributes and capacity in a ResourceSlice.
fn describe(device: &SliceDevice, driver: &str) -> Device {
    // A name may be written with or without its driver's domain.
    let spellings = |name: &str| [name.to_string(), format!("{driver}/{name}")];
    let attribute = |name| spellings(name).iter().find_map(|name| device.attributes.as_ref()?.get(name));
    let text = |name| attribute(name)?.string.clone();
    let memory = spellings("memory").iter().find_map(|name| device.capacity.as_ref()?.get(name));
    let version = attribute("cudaComputeCapability").and_then(|attribute| attribute.version.as_deref());
    Device {
        product: text("productName").or_else(|| text("model")),
        memory_mib: memory
            .and_then(|memory| Quantity(memory.value.clone()).units().ok())
            .map(|bytes| bytes >> 20)
            .filter(|mib| *mib > 0),
        compute_capability: version.map(|version| version.split('.').take(2).collect::<Vec<_>>().join(".")),
        sharing: Some(match text("type").as_deref() {
            _ if device.allow_multiple_allocations == Some(true) => GpuSharing::TimeSlicing,
            Some("mig") => GpuSharing::MigMixed,
            _ => GpuSharing::None,
        }),
        source: Some(GpuSource::ResourceSlice),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn sharing(is_named: bool, has_siblings: bool, users: usize, config: &Value) -> GpuSharing {
        let pool = json!({"name": "node", "generation": 1, "resourceSliceCount": 1});
        let slice = json!({"spec": {"driver": "gpu.nvidia.com", "pool": pool, "devices": [{"name": "gpu-0"}]}});
        let result = json!({"request": "gpu", "driver": "gpu.nvidia.com", "pool": "node", "device": "gpu-0"});
        let user = json!({"resource": "pods", "name": "pod", "uid": "uid"});
        let allocation = json!({"devices": {"results": [result], "config": config}});
        let claim = json!({"spec": {}, "status": {"allocation": allocation, "reservedFor": vec![user; users]}});
        let used = ClaimUse { claim: "claim".into(), request: None, is_named };
        let gpu = read(&[(used, from_value(claim).unwrap())], &[from_value(slice).unwrap()], has_siblings);
        gpu.unwrap().sharing.unwrap()
    }

    #[test]
    fn a_claim_that_other_pods_use_or_will_use_is_shared() {
        let none = json!([]);
        assert_eq!(sharing(false, true, 1, &none), GpuSharing::None);
        assert_eq!(sharing(true, false, 1, &none), GpuSharing::None);
        assert_eq!(sharing(true, false, 2, &none), GpuSharing::TimeSlicing);
        assert_eq!(sharing(true, true, 1, &none), GpuSharing::TimeSlicing);
        let opaque = json!({"driver": "gpu.nvidia.com", "parameters": {"sharing": {"strategy": "MPS"}}});
        assert_eq!(sharing(false, false, 1, &json!([{"source": "FromClaim", "opaque": opaque}])), GpuSharing::Mps);
    }
}
