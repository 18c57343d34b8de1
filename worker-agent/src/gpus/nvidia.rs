//! Queries `nvidia-smi` for the devices that the container sees.

use std::{env, io, process::Stdio, time::Duration};

use limpet_protocol::GpuProbe;
use tokio::{process::Command, time::timeout};

use super::env_list;

const NVIDIA_SMI_TIMEOUT: Duration = Duration::from_secs(30);
/// GKE mounts the driver here, and leaves it to the image to put that on its paths.
const GKE_PROGRAM: &str = "/usr/local/nvidia/bin/nvidia-smi";
const GKE_LIBRARIES: &str = "/usr/local/nvidia/lib64";

/// Returns the name of each device in `CUDA_VISIBLE_DEVICES`: the number of a card, or the UUID of a MIG slice.
pub async fn device_names() -> Vec<String> {
    let mut uuids = nvidia_smi(&["-L"]).await.as_deref().map(parse_uuids).unwrap_or_default();
    if uuids.is_empty() {
        // Some device plugins put the UUIDs in this variable, and others put a word such as `void`.
        uuids = env_list("NVIDIA_VISIBLE_DEVICES");
        uuids.retain(|entry| entry.starts_with("GPU-") || entry.starts_with("MIG-"));
    }
    // CUDA's own numbers leave out a card that is split.
    if uuids.iter().any(|uuid| uuid.starts_with("MIG-")) {
        return uuids;
    }
    (0..uuids.len()).map(|number| number.to_string()).collect()
}

/// Returns the UUIDs in the output of `nvidia-smi -L`. A card that is followed by MIG slices is replaced by them.
fn parse_uuids(listing: &str) -> Vec<String> {
    let mut uuids: Vec<String> = Vec::new();
    for line in listing.lines() {
        let Some((_, rest)) = line.split_once("(UUID: ") else { continue };
        let uuid = rest.trim_end().trim_end_matches(')');
        if uuid.starts_with("MIG-") {
            uuids.pop_if(|card| card.starts_with("GPU-"));
        }
        uuids.push(uuid.into());
    }
    uuids
}

/// Returns the properties of the device with the least memory.
pub async fn probe() -> Option<GpuProbe> {
    // Older drivers reject a query with a field that they do not know.
    for fields in ["name,memory.total,mig.mode.current,compute_cap", "name,memory.total,mig.mode.current"] {
        if let Some(table) = nvidia_smi(&[&format!("--query-gpu={fields}"), "--format=csv,noheader,nounits"]).await {
            return smallest_device(&table);
        }
    }
    None
}

/// Runs `nvidia-smi`, and returns its output if it is installed and succeeds.
async fn nvidia_smi(arguments: &[&str]) -> Option<String> {
    let run = |mut command: Command| async move {
        timeout(NVIDIA_SMI_TIMEOUT, command.args(arguments).stdin(Stdio::null()).kill_on_drop(true).output()).await
    };
    let mut result = run(Command::new("nvidia-smi")).await.ok()?;
    if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
        let inherited = env::var("LD_LIBRARY_PATH").map(|paths| format!(":{paths}")).unwrap_or_default();
        let mut command = Command::new(GKE_PROGRAM);
        command.env("LD_LIBRARY_PATH", format!("{GKE_LIBRARIES}{inherited}"));
        result = run(command).await.ok()?;
    }
    let output = result.ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Parses the CSV output of `--query-gpu`, and returns the device with the least memory.
fn smallest_device(table: &str) -> Option<GpuProbe> {
    let device = |line: &str| {
        let mut fields = line.split(',').map(str::trim);
        Some(GpuProbe {
            product: fields.next().filter(|name| !name.is_empty())?.into(),
            memory_mib: fields.next()?.parse().ok(),
            is_slice: fields.next()? == "Enabled",
            compute_capability: fields.next().filter(|text| text.parse::<f32>().is_ok()).map(Into::into),
        })
    };
    table.lines().filter_map(device).min_by_key(|device| device.memory_mib)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_stand_in_the_place_of_their_card() {
        let listing = "GPU 0: NVIDIA A100 (UUID: GPU-a)
  MIG 1g.5gb      Device  0: (UUID: MIG-b)
  MIG 1g.5gb      Device  1: (UUID: MIG-c)
GPU 1: NVIDIA A100 (UUID: GPU-d)
";
        assert_eq!(parse_uuids(listing), ["MIG-b", "MIG-c", "GPU-d"]);
        assert!(parse_uuids("No devices found.\n").is_empty());
    }

    #[test]
    fn the_probe_reports_the_smallest_device_and_omits_unknown_fields() {
        let probe =
            smallest_device("NVIDIA A100-SXM4-40GB, 40960, Disabled, 8.0\nTesla T4, 15360, [N/A], 7.5\n").unwrap();
        assert_eq!((probe.product.as_str(), probe.memory_mib, probe.is_slice), ("Tesla T4", Some(15_360), false));
        let slice = smallest_device("NVIDIA H100, [Insufficient Permissions], Enabled\n").unwrap();
        assert_eq!((slice.memory_mib, slice.is_slice, slice.compute_capability), (None, true, None));
        assert_eq!(smallest_device("No devices were found\n"), None);
    }
}
