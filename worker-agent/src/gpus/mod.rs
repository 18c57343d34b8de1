//! Discovers the container's GPUs, reserves them for attempts, and hides the other devices from a step.

mod nvidia;

use std::{
    collections::{BTreeSet, HashMap},
    env,
    sync::{Arc, Mutex},
};

use limpet_protocol::{GpuProbe, Gpus, WHOLE_GPU};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::lock;

/// The unreserved share of each GPU, by device number. A whole device is [`WHOLE_GPU`] permits.
#[derive(Default)]
pub struct Devices(Mutex<HashMap<u32, Arc<Semaphore>>>);

impl Devices {
    /// Waits until the attempt's share of each of its devices is free, and reserves it until the permits are dropped.
    ///
    /// Every step lists its devices in the same order, so two steps cannot deadlock.
    pub async fn acquire(&self, gpus: Option<&Gpus>) -> Vec<OwnedSemaphorePermit> {
        let mut shares = Vec::new();
        let Some(Gpus { devices, share, .. }) = gpus else { return shares };
        for device in devices {
            if let Ok(permit) = self.semaphore(*device).acquire_many_owned(*share).await {
                shares.push(permit);
            }
        }
        shares
    }

    /// Returns the semaphore of a device, which is created on first use.
    fn semaphore(&self, device: u32) -> Arc<Semaphore> {
        let mut semaphores = lock(&self.0);
        let semaphore = semaphores.entry(device).or_insert_with(|| Arc::new(Semaphore::new(WHOLE_GPU as usize)));
        Arc::clone(semaphore)
    }
}

/// The devices that the container really has.
///
/// There may be fewer than the worker counts, because it counts what it requested, and two shares may be on one card.
#[derive(Default)]
pub struct Inventory {
    /// The name of each NVIDIA device in `CUDA_VISIBLE_DEVICES`. It is empty if the devices are not known.
    pub names: Vec<String>,
    pub probe: Option<GpuProbe>,
}

impl Inventory {
    /// Lists the devices from the environment, or else with `nvidia-smi`, and probes their properties.
    pub async fn discover() -> Self {
        let mut names = env_list("CUDA_VISIBLE_DEVICES");
        if names.is_empty() {
            names = nvidia::device_names().await;
        }
        Self { names, probe: nvidia::probe().await }
    }

    /// Returns the number of NVIDIA devices, if it is known.
    pub fn count(&self) -> Option<u32> {
        u32::try_from(self.names.len()).ok().filter(|count| *count > 0)
    }

    /// Returns the attempt's devices, as indexes into the devices that the container sees.
    pub fn device_indexes(&self, gpus: &Gpus) -> Vec<u32> {
        let is_nvidia = gpus.vendor == "nvidia";
        let device_count = match self.count() {
            Some(count) if is_nvidia => count,
            // Of shares and slices that cannot be listed, only the first is sure to be a device.
            None if is_nvidia && gpus.are_parts => 1,
            _ => u32::MAX,
        };
        let indexes: BTreeSet<u32> = gpus.devices.iter().map(|device| device % device_count).collect();
        indexes.into_iter().collect()
    }

    /// Returns the name and value of the environment variable that hides all other devices from a command.
    pub fn visible_devices_variable(&self, gpus: &Gpus) -> Option<(String, String)> {
        let variable = match gpus.vendor.as_str() {
            "nvidia" => "CUDA_VISIBLE_DEVICES",
            "amd" => "ROCR_VISIBLE_DEVICES",
            "intel" => "ZE_AFFINITY_MASK",
            _ => return None,
        };
        let names = if gpus.vendor == "nvidia" && !self.names.is_empty() { &self.names } else { &env_list(variable) };
        let name = |number: u32| names.get(number as usize).cloned().unwrap_or_else(|| number.to_string());
        let visible: Vec<String> = self.device_indexes(gpus).into_iter().map(name).collect();
        Some((variable.into(), visible.join(",")))
    }
}

/// Returns the entries of a comma-separated list in the agent's own environment.
fn env_list(variable: &str) -> Vec<String> {
    let list = env::var(variable).unwrap_or_default();
    list.split(',').map(str::trim).filter(|entry| !entry.is_empty()).map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visible(names: &[&str], devices: &[u32], are_parts: bool) -> String {
        let inventory = Inventory { names: names.iter().map(ToString::to_string).collect(), probe: None };
        let gpus = Gpus { vendor: "nvidia".into(), devices: devices.into(), share: WHOLE_GPU, are_parts };
        inventory.visible_devices_variable(&gpus).unwrap().1
    }

    #[test]
    fn a_step_sees_only_devices_that_its_container_has() {
        assert_eq!(visible(&["0", "1", "2"], &[0, 2], false), "0,2");
        assert_eq!(visible(&["MIG-a", "MIG-b"], &[1], true), "MIG-b");
        assert_eq!(visible(&["0"], &[1], true), "0");
        assert_eq!(visible(&[], &[1], true), "0");
    }
}
