//! The labels and annotations that Limpet writes, and validation of labels and object names.

/// The prefix of all the labels and annotations below.
pub const PREFIX: &str = "limpet.dev/";

/// The label on a Workflow that has finished. A Workflow with this label never runs.
pub const FINISHED: &str = "limpet.dev/finished";

/// The label on a short-lived Workflow that proves the right to upload files. It has [`FINISHED`] too.
pub const UPLOAD_TICKET: &str = "limpet.dev/upload-ticket";

/// The label on a Workflow that a Trigger created.
pub const TRIGGER: &str = "limpet.dev/trigger";
/// The annotation on a finished Workflow that has a `ttlAfterFinished`.
pub const EXPIRES_AT: &str = "limpet.dev/expires-at";

/// The label that names the pool, on Workers and their pods. A name that is too long for a label is shortened.
pub const POOL: &str = "limpet.dev/pool";
/// The label that names the Worker, on its pod.
pub const WORKER: &str = "limpet.dev/worker";
/// The label on a pod that has runs. The pool's PodDisruptionBudget selects it.
pub const BUSY: &str = "limpet.dev/busy";

pub const GPU_VENDOR: &str = "limpet.dev/gpu-vendor";
pub const GPU_MODEL: &str = "limpet.dev/gpu-model";
pub const GPU_MEMORY: &str = "limpet.dev/gpu-memory";
pub const GPU_COUNT: &str = "limpet.dev/gpu-count";
pub const GPU_SHARING: &str = "limpet.dev/gpu-sharing";

/// The annotation on a Worker that its pool is removing. The value is the reason.
pub const RETIRING: &str = "limpet.dev/retiring";
/// The annotation on a pod that may run on only one node.
pub const PINNED_NODE: &str = "limpet.dev/pinned-node";

/// A label that the API server would reject.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidLabel {
    #[error("{0:?} is not a label key")]
    Key(String),
    #[error("{0:?} is not a label value: use up to 63 letters, digits, '-', '_' and '.'")]
    Value(String),
}

/// Validates a label as the API server would, so that an invalid one is reported at the field where it was written.
pub fn check(key: &str, value: &str) -> Result<(), InvalidLabel> {
    let (prefix, name) = match key.rsplit_once('/') {
        Some((prefix, name)) => (Some(prefix), name),
        None => (None, key),
    };
    if !is_label_segment(name) || prefix.is_some_and(|prefix| !is_object_name(prefix)) {
        Err(InvalidLabel::Key(key.into()))
    } else if !value.is_empty() && !is_label_segment(value) {
        Err(InvalidLabel::Value(value.into()))
    } else {
        Ok(())
    }
}

/// Returns whether `name` is a valid name for a Kubernetes object.
pub fn is_object_name(name: &str) -> bool {
    let is_part = |part: &str| is_alphanumeric_with(part, "-") && !part.contains(|c: char| c.is_ascii_uppercase());
    name.len() <= 253 && name.split('.').all(is_part)
}

/// Returns whether `text` is valid as a label's value, or as the part of its key after the prefix.
fn is_label_segment(text: &str) -> bool {
    text.len() <= 63 && is_alphanumeric_with(text, "-_.")
}

/// Returns whether `text` starts and ends with a letter or digit, and contains only those and the characters of
/// `inner`.
fn is_alphanumeric_with(text: &str, inner: &str) -> bool {
    let is_alphanumeric = |c: char| c.is_ascii_alphanumeric();
    text.starts_with(is_alphanumeric)
        && text.ends_with(is_alphanumeric)
        && text.chars().all(|c| is_alphanumeric(c) || inner.contains(c))
}
