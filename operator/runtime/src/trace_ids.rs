//! The OpenTelemetry ids of runs and attempts.
//!
//! They are hashes of the run's id and the attempt's number, so a trace stays whole across restarts of the operator.

use limpet_protocol::{RunId, Token};
use sha2::{Digest, Sha256};

use crate::hex;

pub fn trace_id(run: &RunId) -> [u8; 16] {
    hash(&run.to_string())
}

/// Returns the id of an attempt's span, or with no attempt that of the run's own.
pub fn span_id(run: &RunId, attempt: Option<u32>) -> [u8; 8] {
    hash(&format!("{run}/{attempt:?}"))
}

/// Returns the W3C `traceparent` under which an attempt's own spans belong.
pub fn traceparent(token: &Token) -> String {
    format!("00-{}-{}-01", hex(&trace_id(&token.run)), hex(&span_id(&token.run, Some(token.number))))
}

fn hash<const BYTES: usize>(text: &str) -> [u8; BYTES] {
    let digest = Sha256::digest(text);
    std::array::from_fn(|index| digest[index])
}
