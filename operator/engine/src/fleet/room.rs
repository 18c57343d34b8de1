//! Whether a worker that matches has room right now, and which of its GPUs it would give.

use std::collections::BTreeSet;

use limpet_crds::{GpuSharing, Quantity};
use limpet_protocol::{Gpus, WHOLE_GPU};

use super::{Claim, Obstacle, Worker, matching::require};
use crate::plan::Needs;

/// Who asks for room.
#[derive(Clone, Copy, Default)]
pub struct Seat<'a> {
    /// What the run holds of this worker already.
    pub claim: Option<&'a Claim>,
    /// A hard run's sticky steps queue within its reservation. Any other step may add what is free to it.
    pub is_confined: bool,
    /// The devices that its earlier steps had.
    pub preferred: Option<&'a Gpus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scarce {
    Gpu,
    Memory,
    Cpu,
}

impl Scarce {
    pub fn is_used_by(self, needs: &Needs) -> bool {
        match self {
            Self::Gpu => needs.devices() > 0,
            Self::Memory => needs.amounts.memory > 0,
            Self::Cpu => needs.amounts.cpu_millis > 0,
        }
    }
}

impl Worker {
    /// Whether it can start a step now, and on which devices.
    pub fn can_start<'a>(&'a self, needs: &'a Needs, seat: Seat<'_>) -> Result<Option<Gpus>, Obstacle<'a>> {
        let (facts, load) = (&self.facts, &self.load);
        self.matches(needs)?;
        let is_bound = seat.claim.is_some_and(Claim::is_bound);
        require(facts.drain_deadline.is_none() || is_bound, || Obstacle::Draining)?;
        // While a hard run puts the restart off, the soft runs that are here have no reason to wait.
        require(!self.is_restart_due() || (is_bound && load.pins > 0), || Obstacle::RestartDue)?;
        require(load.pinned_node.is_none() || load.pinned_node == facts.node, || Obstacle::OffItsNode)?;
        require(load.slots < facts.slots, || Obstacle::NoSlot)?;
        require(!load.is_isolating, || Obstacle::Isolating)?;

        let spare = seat.claim.map(Claim::spare).unwrap_or_default();
        let free_of = |device: u32| {
            let available = WHOLE_GPU.saturating_sub(load.held.gpu(device).saturating_sub(spare.gpu(device)));
            if seat.is_confined { available.min(spare.gpu(device)) } else { available }
        };
        let (share, wanted) = (self.gpu_share(needs), needs.devices());
        let count = facts.gpu.as_ref().filter(|_| wanted > 0).map_or(0, |gpu| gpu.count);
        let mut devices: Vec<u32> = (0..count).filter(|device| free_of(*device) >= share).collect();
        // The tightest fit leaves whole devices for those that need them.
        let is_preferred = |device: &u32| seat.preferred.is_some_and(|gpus| gpus.devices.contains(device));
        devices.sort_by_key(|device| (!is_preferred(device), spare.gpu(*device) == 0, free_of(*device)));
        if let Some(visible) = self.visible_gpus() {
            let mut cards = BTreeSet::new();
            devices.retain(|device| cards.insert(device % visible));
        }
        require(devices.len() >= wanted as usize, || Obstacle::GpusInUse { free: devices.len(), needs })?;
        devices.truncate(wanted as usize);
        devices.sort_unstable();

        let available = facts.capacity.less(load.held.amounts.less(spare.amounts));
        let free = if seat.is_confined { spare.amounts.min(available) } else { available };
        require(needs.amounts.fits(free), || Obstacle::InUse { free, wanted: needs.amounts })?;
        Ok(match &facts.gpu {
            Some(gpu) if wanted > 0 => {
                let are_parts = gpu.sharing.is_some_and(|sharing| sharing != GpuSharing::None);
                Some(Gpus { vendor: gpu.vendor.clone(), devices, share, are_parts })
            }
            // A step that asks for none sees its run's devices, and no other run's.
            _ => seat.preferred.filter(|_| seat.is_confined).map(|gpus| Gpus { share: 0, ..gpus.clone() }),
        })
    }

    /// How many devices its agent has found in the container.
    pub(super) fn visible_gpus(&self) -> Option<u32> {
        self.agent.as_ref()?.visible_gpus.filter(|count| *count > 0)
    }

    fn gpu_share(&self, needs: &Needs) -> u32 {
        let whole = || Quantity::new(self.facts.gpu.as_ref()?.memory.clone()?).units().ok().filter(|bytes| *bytes > 0);
        let part = (needs.gpu_count == 0 && needs.gpu_memory > 0).then(whole).flatten();
        let share = part.map(|whole| u128::from(needs.gpu_memory) * u128::from(WHOLE_GPU) / u128::from(whole));
        share.and_then(|share| u32::try_from(share).ok()).map_or(WHOLE_GPU, |share| share.clamp(1, WHOLE_GPU))
    }

    /// Whether a run with these needs can be bound to it now, and on which devices.
    pub fn can_bind<'a>(&'a self, needs: &'a Needs, hard: bool) -> Result<Option<Gpus>, Obstacle<'a>> {
        let (gpus, load) = (self.can_start(needs, Seat::default())?, &self.load);
        let (max_runs, cached_runs) = (self.facts.max_runs, self.facts.cached_runs);
        if hard {
            require(load.pins < max_runs, || Obstacle::NoPinRoom(max_runs))?;
        } else {
            require(load.cached_runs - load.evictable_runs < cached_runs, || Obstacle::NoCacheRoom(cached_runs))?;
        }
        Ok(gpus)
    }
}
