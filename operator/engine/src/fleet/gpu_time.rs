//! Measures how a worker's GPUs spend their time.

use limpet_crds::Timestamp;

use super::load::Load;

/// The time that a worker's GPUs have spent in each state, summed over its devices.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GpuSeconds {
    pub busy: f64,
    /// Reserved by a hard run between its steps.
    pub held_idle: f64,
    pub free: f64,
}

/// The totals as of the last change to the worker's load.
#[derive(Clone, Copy, Debug)]
pub struct GpuMeter {
    pub at: Timestamp,
    pub totals: GpuSeconds,
}

impl GpuMeter {
    /// Returns the totals at `now`, given that the load has not changed.
    pub fn totals_at(&self, now: Timestamp, load: &Load, gpu_count: u32) -> GpuSeconds {
        let seconds = now.since(self.at).as_secs_f64();
        let busy = load.in_use.gpu_total();
        let held = load.held.gpu_total();
        GpuSeconds {
            busy: self.totals.busy + seconds * busy,
            held_idle: self.totals.held_idle + seconds * (held - busy).max(0.0),
            free: self.totals.free + seconds * (f64::from(gpu_count) - held).max(0.0),
        }
    }
}
