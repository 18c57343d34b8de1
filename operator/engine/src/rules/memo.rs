//! `memoize`: the key that says which units are equal. [`crate::memos`] finds their results.

use std::sync::Arc;

use limpet_crds::FieldError;
use limpet_protocol::{Reference, encode};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::{
    expression::forget_places,
    history::{Event, Unit},
    plan::Loop,
    run::Run,
};

/// Returns the event that gives a unit its key, if it needs one and has none.
pub fn give_key(run: &Run, unit: Unit) -> Result<Option<Event>, FieldError> {
    let plan = run.step_plan(unit);
    let (Some(memoize), Some(work)) = (plan.memoize(), plan.work()) else { return Ok(None) };
    if run.unit(unit).is_some_and(|state| state.memo_key.is_some()) {
        return Ok(None);
    }
    // Otherwise a loop that polls would get the answer of its first round for ever.
    let round = matches!(plan.looping, Loop::Repeat { .. }).then_some(unit.index);
    let identity = match &memoize.key {
        Some(key) => {
            let parts = run.in_scope(unit, &[], |scope| key.render_identity(scope))?;
            // A key that is the same for all items must not give them all one result.
            let items = run.step(unit).items.as_ref().filter(|_| !key.reads("item"));
            let mut item = items.and_then(|items| items.get(unit.index as usize)).cloned();
            item.iter_mut().for_each(forget_places);
            json!({"step": plan.name, "key": parts, "item": item, "artifacts": work.no_artifacts})
        }
        None => {
            let mut rendered = run.render_work(unit)?;
            forget_places(&mut rendered.input);
            json!({
                "action": rendered.action,
                "input": rendered.input,
                "env": rendered.env,
                "files": rendered.files_in_text.iter().map(Reference::digest).collect::<Vec<_>>(),
                "artifacts": rendered.artifacts,
                "outputFormat": work.output_format,
                // The notation may change between releases, which only costs a miss.
                "needs": format!("{:?}", work.needs),
            })
        }
    };
    let hash = Sha256::digest(encode(&(run.namespace(), round, identity)));
    let key: String = hash.iter().map(|byte| format!("{byte:02x}")).collect();
    Ok(Some(Event::MemoKeyed { unit, key: Arc::from(key) }))
}
