//! A worker's GPUs, as the statuses of Workers and WorkerPools show them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

/// A worker's GPUs. Properties that the Node does not report are omitted.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Gpu {
    /// The number of devices in the worker's container.
    pub count: u32,
    /// The GPU vendor: nvidia, amd or intel.
    pub vendor: String,
    /// The short model name, such as A100.
    pub model: Option<String>,
    /// The product name as the Node reports it, such as NVIDIA-A100-SXM4-40GB.
    pub product: Option<String>,
    /// The memory of each device, rounded up to a whole number of Gi.
    pub memory: Option<String>,
    /// The CUDA compute capability, such as 8.0.
    pub compute_capability: Option<String>,
    /// How the physical GPU is shared or partitioned.
    pub sharing: Option<GpuSharing>,
    /// The most trusted source of these GPU properties. Properties that this source lacks may come from nvidia-smi,
    /// which the worker reports itself.
    pub source: Option<GpuSource>,
    /// The count and model, as shown in the GPU column.
    pub summary: String,
}

/// A source of GPU properties. The variants are ordered from the least trusted to the most trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum GpuSource {
    NvidiaSmi,
    CloudLabels,
    FeatureDiscovery,
    ResourceSlice,
}

/// How a physical GPU is shared or partitioned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum GpuSharing {
    None,
    TimeSlicing,
    Mps,
    MigSingle,
    MigMixed,
}

impl GpuSharing {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::TimeSlicing => "time-slicing",
            Self::Mps => "mps",
            Self::MigSingle => "mig-single",
            Self::MigMixed => "mig-mixed",
        }
    }
}
