//! Turns an agent's word on how far an attempt's transfers have come into an event.

use limpet_crds::Timestamp;
use limpet_protocol::{TransferStage, TransferUpdate, WorkerId};

use super::ownership::running_attempt;
use crate::{
    history::Event,
    run::{AttemptStage, Runs},
};

/// An attempt may record this many checkpoints, and one more for each period of its age. An agent paces itself well
/// below that, but it is not trusted, and the history is shared by all namespaces.
const FREE_CHECKPOINTS: u64 = 2000;
const SECONDS_PER_CHECKPOINT: u64 = 10;

/// Returns the event to record. An update that is stale, repeated or late has none.
pub fn on_transfer(
    runs: &Runs,
    id: &WorkerId,
    TransferUpdate { token, stage }: TransferUpdate,
    now: Timestamp,
) -> Option<Event> {
    let (run, running) = running_attempt(runs, id, &token)?;
    let attempt = token.number;
    let unit = run.unit(running.attempt.unit);
    // A suspect has its worker to itself to the end. If an attempt keeps its slot, its next heartbeat gets it started.
    let may_yield_slot = running.attempt.isolation.is_none();
    match (stage, running.stage) {
        // Its batch has gone on without it.
        (TransferStage::Fetching, AttemptStage::Started) if running.attempt.batch.is_some() => {
            Some(Event::AttemptFetching { attempt })
        }
        (TransferStage::Fetching, AttemptStage::Started) if may_yield_slot && !unit?.was_withdrawn => {
            Some(Event::AttemptFetching { attempt })
        }
        (TransferStage::Held, AttemptStage::Started) if may_yield_slot => Some(Event::AttemptFetching { attempt }),
        (TransferStage::Fetched, AttemptStage::Fetching) => Some(Event::AttemptFetched { attempt }),
        (TransferStage::Saving, AttemptStage::Started | AttemptStage::Admitted) if may_yield_slot => {
            Some(Event::AttemptSaving { attempt })
        }
        (TransferStage::Checkpointed { checkpoint, save }, _) if run.persists_workspace(running.group?) => {
            let is_new = running.checkpoint_sequence.is_none_or(|latest| latest < save.sequence);
            let allowed = FREE_CHECKPOINTS + now.since(running.started_at).as_secs() / SECONDS_PER_CHECKPOINT;
            (is_new && running.checkpoint_count < allowed).then_some(Event::Checkpointed { attempt, checkpoint, save })
        }
        _ => None,
    }
}
