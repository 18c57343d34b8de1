//! Shows a step its own devices.

mod nvidia;

use std::{
    collections::{BTreeSet, HashMap},
    env,
    sync::{Arc, Mutex},
};

use limpet_protocol::{GpuProbe, Gpus, WHOLE_GPU};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::lock;

#[derive(Default)]
pub struct Devices(Mutex<HashMap<u32, Arc<Semaphore>>>);

impl Devices {
    /// Every step lists its devices in the same order, so two cannot wait for each other.
    pub async fn take(&self, gpus: Option<&Gpus>) -> Vec<OwnedSemaphorePermit> {
        let mut shares = Vec::new();
        let Some(Gpus { devices, share, .. }) = gpus else { return shares };
        for device in devices {
            let whole = Arc::clone(
                lock(&self.0).entry(*device).or_insert_with(|| Arc::new(Semaphore::new(WHOLE_GPU as usize))),
            );
            shares.extend(whole.acquire_many_owned(*share).await);
        }
        shares
    }
}

/// The devices that the container really has. A worker counts what it asked for, and two shares may be one card.
#[derive(Default)]
pub struct Inventory {
    /// What `CUDA_VISIBLE_DEVICES` calls each NVIDIA device. Empty if they are not known.
    pub names: Vec<String>,
    pub probe: Option<GpuProbe>,
}

impl Inventory {
    pub async fn take() -> Self {
        let mut names = list_in("CUDA_VISIBLE_DEVICES");
        if names.is_empty() {
            names = nvidia::device_names().await;
        }
        Self { names, probe: nvidia::probe().await }
    }

    pub fn count(&self) -> Option<u32> {
        u32::try_from(self.names.len()).ok().filter(|count| *count > 0)
    }

    /// The attempt's devices, numbered among those that the container sees.
    pub fn numbers(&self, gpus: &Gpus) -> Vec<u32> {
        let is_nvidia = gpus.vendor == "nvidia";
        // Of shares and slices that cannot be listed, only the first is sure to be a device.
        let count = self.count().or(gpus.are_parts.then_some(1)).filter(|_| is_nvidia);
        let numbers: BTreeSet<u32> = gpus.devices.iter().map(|device| device % count.unwrap_or(u32::MAX)).collect();
        numbers.into_iter().collect()
    }

    /// The variable that hides all other devices from a command.
    pub fn visibility(&self, gpus: &Gpus) -> Option<(String, String)> {
        let variable = match gpus.vendor.as_str() {
            "nvidia" => "CUDA_VISIBLE_DEVICES",
            "amd" => "ROCR_VISIBLE_DEVICES",
            "intel" => "ZE_AFFINITY_MASK",
            _ => return None,
        };
        let names = if gpus.vendor == "nvidia" && !self.names.is_empty() { &self.names } else { &list_in(variable) };
        let name = |number: u32| names.get(number as usize).cloned().unwrap_or_else(|| number.to_string());
        Some((variable.into(), self.numbers(gpus).into_iter().map(name).collect::<Vec<_>>().join(",")))
    }
}

/// The entries of a list that the worker itself was given in its environment.
fn list_in(variable: &str) -> Vec<String> {
    let list = env::var(variable).unwrap_or_default();
    list.split(',').map(str::trim).filter(|entry| !entry.is_empty()).map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visible(names: &[&str], devices: &[u32], are_parts: bool) -> String {
        let inventory = Inventory { names: names.iter().map(ToString::to_string).collect(), probe: None };
        let gpus = Gpus { vendor: "nvidia".into(), devices: devices.into(), share: WHOLE_GPU, are_parts };
        inventory.visibility(&gpus).unwrap().1
    }

    #[test]
    fn a_step_sees_only_devices_that_its_container_has() {
        assert_eq!(visible(&["0", "1", "2"], &[0, 2], false), "0,2");
        assert_eq!(visible(&["MIG-a", "MIG-b"], &[1], true), "MIG-b");
        assert_eq!(visible(&["0"], &[1], true), "0");
        assert_eq!(visible(&[], &[1], true), "0");
    }
}
