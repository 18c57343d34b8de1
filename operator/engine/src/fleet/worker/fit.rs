//! Whether a worker matches some needs, whether it has room for them now, and which GPUs it would assign.

use std::collections::BTreeSet;

use limpet_crds::{GpuSharing, Quantity};
use limpet_protocol::{Gpus, WHOLE_GPU};

use super::Worker;
use crate::{
    fleet::{
        availability::Availability,
        claims::{Claim, Share},
        obstacle::{Obstacle, require},
    },
    plan::Needs,
};

/// How many attempts may be moving files for each slot. Without a limit, one worker would take a whole fan-out, and
/// fill its disk while the store is down.
const TRANSFERS_PER_SLOT: u32 = 3;

/// What the run that asks for room already has on the worker. The default is a run that has nothing.
#[derive(Clone, Copy, Default)]
pub struct Requester<'a> {
    pub claim: Option<&'a Claim>,
    /// Set for a hard run's sticky steps, which take turns within its reservation. Other steps may also use what is
    /// free.
    pub is_confined: bool,
    /// Whether the step may add a transfer to those of the worker.
    pub uses_store: bool,
    /// The devices that its earlier steps had.
    pub preferred_gpus: Option<&'a Gpus>,
}

impl Worker {
    /// Checks that the worker is ready and of the right kind, however busy it is.
    pub fn matches<'a>(&'a self, needs: &'a Needs) -> Result<(), Obstacle<'a>> {
        let unavailable = || Obstacle::Unavailable(self.availability());
        self.facts.check_pool(needs)?;
        // Its labels and capacity are complete only once it has a node.
        require(self.facts.node.is_some(), unavailable)?;
        self.facts.check_hardware(needs)?;
        require(self.availability() == Availability::Ready, unavailable)?;
        // Several shares may be the same card.
        if let Some(visible) = self.visible_gpus() {
            require(visible >= needs.devices(), || Obstacle::too_few_gpus(visible, needs.devices()))?;
        }
        for task in &needs.tasks {
            let is_served = self.heartbeat.as_ref().is_some_and(|heartbeat| heartbeat.tasks.contains(task));
            require(is_served, || Obstacle::NoTask(task))?;
        }
        Ok(())
    }

    /// Checks that the worker can start a step now, and returns the devices that the step would see.
    pub fn can_start<'a>(&'a self, needs: &'a Needs, requester: Requester<'_>) -> Result<Option<Gpus>, Obstacle<'a>> {
        let Self { facts, load, .. } = self;
        self.matches(needs)?;
        let is_bound = requester.claim.is_some_and(Claim::is_bound);
        require(!facts.is_draining() || is_bound, || Obstacle::Draining)?;
        // While a hard run delays the restart, the soft runs that are bound here have no reason to wait.
        require(!self.is_restart_due() || (is_bound && load.pinned_runs > 0), || Obstacle::RestartDue)?;
        require(load.pinned_node.is_none() || load.pinned_node == facts.node, || Obstacle::OffPinnedNode)?;
        require(load.slots < facts.slots, || Obstacle::NoSlot)?;
        require(!load.is_isolating, || Obstacle::Isolating)?;
        if requester.uses_store {
            let transfers = self.transfers().ok_or(Obstacle::OldAgent)?;
            let hold = || transfers.held.first().map(|(_, cause)| cause.as_str());
            require(
                load.transfers < facts.slots.saturating_mul(TRANSFERS_PER_SLOT),
                || Obstacle::Transferring(hold()),
            )?;
        }

        let spare = requester.claim.map(|claim| claim.spare(load.vacated)).unwrap_or_default();
        let gpus = self.assign_gpus(needs, requester, &spare)?;
        let available = facts.capacity.less(load.held.amounts.less(spare.amounts));
        let free = if requester.is_confined { spare.amounts.min(available) } else { available };
        require(needs.amounts.fits(free), || Obstacle::InUse { free, wanted: needs.amounts })?;
        Ok(gpus)
    }

    /// Checks that a sticky group can be bound to the worker now, and returns the devices that it would get.
    pub fn can_bind<'a>(
        &'a self,
        needs: &'a Needs,
        is_hard: bool,
        requester: Requester<'_>,
    ) -> Result<Option<Gpus>, Obstacle<'a>> {
        let Self { facts, load, .. } = self;
        let gpus = self.can_start(needs, requester)?;
        if is_hard {
            require(load.pinned_runs < facts.max_runs, || Obstacle::HardRunLimit(facts.max_runs))?;
        } else {
            let busy_runs = load.cached_runs - load.evictable_runs;
            require(busy_runs < facts.cached_runs, || Obstacle::SoftRunLimit(facts.cached_runs))?;
        }
        Ok(gpus)
    }

    /// Picks devices for a step. `spare` is the unused part of the requester's reservation.
    fn assign_gpus<'a>(
        &self,
        needs: &'a Needs,
        requester: Requester<'_>,
        spare: &Share,
    ) -> Result<Option<Gpus>, Obstacle<'a>> {
        let wanted = needs.devices() as usize;
        let (Some(gpu), 1..) = (&self.facts.gpu, wanted) else {
            // A step that asks for none sees the devices that its hard run has reserved, and no other run's.
            let reserved = if requester.is_confined { requester.preferred_gpus } else { None };
            return Ok(reserved.map(|gpus| Gpus { share: 0, ..gpus.clone() }));
        };
        let free_part = |device: u32| {
            let held_by_others = self.load.held.gpu(device).saturating_sub(spare.gpu(device));
            let available = WHOLE_GPU.saturating_sub(held_by_others);
            if requester.is_confined { available.min(spare.gpu(device)) } else { available }
        };
        let share = self.gpu_share(needs);
        let mut devices: Vec<u32> = (0..gpu.count).filter(|device| free_part(*device) >= share).collect();

        // The run's own devices come first, and then the tightest fit, which leaves whole devices for others.
        let is_preferred = |device: &u32| requester.preferred_gpus.is_some_and(|gpus| gpus.devices.contains(device));
        devices.sort_by_key(|device| (!is_preferred(device), spare.gpu(*device) == 0, free_part(*device)));
        if let Some(visible) = self.visible_gpus() {
            devices = one_per_card(devices, visible);
        }
        require(devices.len() >= wanted, || Obstacle::GpusInUse { free: devices.len(), needs })?;
        devices.truncate(wanted);
        devices.sort_unstable();
        let are_parts = gpu.sharing.is_some_and(|sharing| sharing != GpuSharing::None);
        Ok(Some(Gpus { vendor: gpu.vendor.clone(), devices, share, are_parts }))
    }

    /// Returns how many devices the agent has found in its container.
    fn visible_gpus(&self) -> Option<u32> {
        self.heartbeat.as_ref()?.visible_gpus.filter(|count| *count > 0)
    }

    /// Returns the part of a device that a step takes. Only one that asks for memory and no count takes less than all.
    fn gpu_share(&self, needs: &Needs) -> u32 {
        if needs.gpu_count > 0 || needs.gpu_memory == 0 {
            return WHOLE_GPU;
        }
        let memory = self.facts.gpu.as_ref().and_then(|gpu| gpu.memory.as_deref());
        let Some(device_bytes @ 1..) = memory.and_then(|memory| Quantity::new(memory).units().ok()) else {
            return WHOLE_GPU;
        };
        let share = u128::from(needs.gpu_memory) * u128::from(WHOLE_GPU) / u128::from(device_bytes);
        u32::try_from(share).map_or(WHOLE_GPU, |share| share.clamp(1, WHOLE_GPU))
    }
}

/// Keeps the first of the devices that are shares of the same card. Device N is on card N modulo `cards`.
fn one_per_card(devices: Vec<u32>, cards: u32) -> Vec<u32> {
    let mut seen = BTreeSet::new();
    let mut kept = Vec::new();
    for device in devices {
        if seen.insert(device % cards) {
            kept.push(device);
        }
    }
    kept
}
