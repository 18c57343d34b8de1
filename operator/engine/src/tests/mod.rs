//! Tests of the whole engine, which a simulated cluster drives through its public interface.

mod batches;
mod children;
mod fair_turns;
mod files;
mod language;
mod memos;
mod out_of_memory;
mod parsers;
mod placement;
mod recovery;
mod simulator;

use serde_json::Value;

fn yaml(text: &str) -> Value {
    serde_saphyr::from_str(text).unwrap()
}
