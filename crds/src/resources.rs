//! The compute resources that a run or a step requests.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::Quantity;

/// The compute resources that a step requires from its worker's capacity.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// The CPU required, in cores, such as 2 or 500m.
    pub cpu: Option<Quantity>,
    /// The main memory required, such as 8Gi.
    pub memory: Option<Quantity>,
    /// The GPUs required. A worker does not satisfy a requirement on a GPU property that is unknown for it.
    pub gpu: Option<GpuNeeds>,
}

/// The GPUs that a step requires.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GpuNeeds {
    /// The number of devices, from 0 to 1024, which no other run uses at the same time. With 0, the step reserves only
    /// the requested memory on one device, and shares the rest of it. Defaults to 1.
    #[schemars(range(max = 1024))]
    pub count: Option<u32>,
    /// The acceptable GPU models. A model matches by whole words, ignoring case: a100 matches NVIDIA-A100-SXM4-40GB,
    /// but A10 does not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub models: Vec<String>,
    /// The minimum memory of each device, such as 40Gi.
    pub memory: Option<Quantity>,
    /// The GPU vendor: nvidia, amd or intel.
    pub vendor: Option<String>,
    /// The minimum CUDA compute capability, such as "8.0".
    pub compute_capability: Option<Quantity>,
    /// Whether a time-sliced or MPS share of a device is acceptable. Defaults to true.
    pub shared: Option<bool>,
}
