//! Binds sticky runs that have no worker yet to that of a batch, so that their steps can be in it.

use limpet_protocol::Gpus;

use crate::{
    fleet::Obstacle,
    plan::Amounts,
    scheduler::{
        lead::Lead,
        placement::{Placement, PlacementAction, soft_group_to_evict},
        request::{BindingMode, QueueKey},
    },
};

/// Why a run is not bound for a batch.
pub enum Refusal {
    /// A setting is in the way, which these words name. They follow "because".
    Limit(String),
    /// The run would not do on this worker, or could not be in the batch there.
    Mismatch,
}

/// Returns the placement that binds the run of a request to the lead's worker. `gpus` are the batch's devices.
pub fn bind(lead: Lead<'_>, gpus: Option<&Gpus>, key: QueueKey) -> Result<Placement, Refusal> {
    let Lead { snapshot, worker, .. } = lead;
    let find = || {
        let request = snapshot.queue.get(key).filter(|request| request.own_worker.is_none())?;
        let run = snapshot.run_of(request)?;
        let unit = key.unit()?;
        Some((run, unit, run.group_of(unit)?, request.class.as_ref()?))
    };
    let (run, unit, group, class) = find().ok_or(Refusal::Mismatch)?;
    let refuse = |obstacle: Obstacle<'_>| Refusal::Limit(format!("another run cannot be bound to it: it {obstacle}"));
    let own_gpus = match class.fits(worker) {
        Ok(own_gpus) => own_gpus,
        Err(obstacle) if obstacle.is_capacity() => return Err(refuse(obstacle)),
        Err(_) => return Err(Refusal::Mismatch),
    };
    if gpus.is_some() && own_gpus.as_ref() != gpus {
        return Err(Refusal::Mismatch);
    }

    let mut evicts = None;
    if class.mode == BindingMode::Hard {
        // The batch has not taken its capacity yet, and only a hard lead's is safe from a new reservation.
        let reserves = class.needs.amounts != Amounts::default() || own_gpus.is_some();
        if reserves && !lead.run.group_of(lead.unit).is_some_and(|group| lead.run.is_hard(group)) {
            return Err(Refusal::Mismatch);
        }
    } else {
        evicts = soft_group_to_evict(snapshot, worker);
        // A run that has a step waiting may be in this very batch.
        if evicts.as_ref().is_some_and(|victim| snapshot.queue.of_run(&victim.run).next().is_some()) {
            return Err(refuse(Obstacle::SoftRunLimit(worker.facts.cached_runs)));
        }
    }
    let action = PlacementAction::Bind { group, unit, worker: worker.facts.key.clone(), gpus: own_gpus, evicts };
    Ok(Placement { run: run.id().clone(), key, action })
}
