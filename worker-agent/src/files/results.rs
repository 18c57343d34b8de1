//! Stores the files that a step has declared or returned, and the values that are too large for the history.

use std::{
    mem::take,
    path::{Path, PathBuf},
    sync::Arc,
};

use limpet_artifacts::{Capture, Error, Lease, Result, Source, upload};
use limpet_protocol::{Declared, MAX_UNSTORED_BYTES, Reference, Stored, Task, Token, encode};
use serde_json::Value;

use super::inputs::Inputs;
use crate::agent::Agent;

/// Private copies of a step's files.
pub struct Results {
    capture: Capture,
    /// Where the references go, in the order of the capture.
    targets: Vec<Target>,
}

enum Target {
    Artifact(String),
    /// An artifact that is a list of this many references.
    List(String, usize),
    /// A JSON pointer into the output.
    Output(String),
}

/// Copies the files that the step declares, and those whose paths are at `pointers` in its output.
///
/// Returns `None` if there are none.
pub async fn capture(
    agent: &Agent,
    task: &Task,
    workspace: &Path,
    inputs: &Inputs,
    output: &Value,
    mut pointers: Vec<String>,
) -> Result<Option<Results>> {
    let declared = task.files.as_ref().map(|files| files.artifacts.clone()).unwrap_or_default();
    if declared.is_empty() && pointers.is_empty() {
        return Ok(None);
    }
    pointers.sort();
    pointers.dedup();
    let with_path = |pointer: String| match output.pointer(&pointer) {
        Some(Value::String(path)) => Ok((pointer, PathBuf::from(path))),
        _ => Err(Error::Invalid(format!(
            "the output has no path at {pointer:?}, which the handler names as an artifact"
        ))),
    };
    let returned = pointers.into_iter().map(with_path).collect::<Result<Vec<_>>>()?;

    let is_workspace_temporary = task.binding.is_none();
    let workspace = workspace.to_path_buf();
    let inputs = inputs.directory().map(Path::to_path_buf);
    let capturing = agent.store.run(&task.token, move |_, cache| {
        let new_capture = if is_workspace_temporary { Capture::of_disposable_files } else { Capture::new };
        let mut results = Results { capture: new_capture(Arc::clone(cache)), targets: Vec::new() };
        for (name, declared) in declared {
            let added = results.add_declared(&name, &declared, &workspace, inputs.as_deref());
            added.map_err(|error| error.about(format!("artifact {name}")))?;
        }
        for (pointer, path) in returned {
            let added =
                Source::of_step(&path, &workspace, inputs.as_deref()).and_then(|source| results.capture.add(&source));
            added.map_err(|error| error.about(format!("the artifact at output{pointer}")))?;
            results.targets.push(Target::Output(pointer));
        }
        Ok(Some(results))
    });
    capturing.await
}

impl Results {
    /// Returns a line for the step's log, if something will not be stored as its author may expect.
    pub fn notice(&self) -> Option<String> {
        Some(format!("[limpet] {}", self.capture.warning()?))
    }

    fn add_declared(&mut self, name: &str, declared: &Declared, workspace: &Path, inputs: Option<&Path>) -> Result<()> {
        match declared {
            Declared::Path(path) => {
                self.capture.add(&Source::of_step(Path::new(path), workspace, inputs)?)?;
                self.targets.push(Target::Artifact(name.into()));
            }
            Declared::Pattern(pattern) => {
                let sources = Source::matching(pattern, workspace, inputs)?;
                sources.iter().try_for_each(|source| self.capture.add(source))?;
                self.targets.push(Target::List(name.into(), sources.len()));
            }
        }
        Ok(())
    }

    /// Uploads the files, and puts their references into `output` and `stored`.
    pub async fn store(
        self,
        agent: &Agent,
        token: &Token,
        lease: &Arc<Lease>,
        output: &mut Value,
        stored: &mut Stored,
    ) -> Result<()> {
        let Self { capture, targets } = self;
        let lease = Arc::clone(lease);
        let uploading = agent.store.run(token, move |transfer, _| Ok(upload(transfer, capture, &lease)?.references));
        let mut references = uploading.await?.into_iter().map(|reference| reference.to_value());
        for target in targets {
            match target {
                Target::Artifact(name) => stored.artifacts.extend(references.next().map(|reference| (name, reference))),
                Target::List(name, count) => {
                    stored.artifacts.insert(name, references.by_ref().take(count).collect());
                }
                Target::Output(pointer) => {
                    if let (Some(reference), Some(path)) = (references.next(), output.pointer_mut(&pointer)) {
                        *path = reference;
                    }
                }
            }
        }
        Ok(())
    }
}

/// Returns whether a value would take less room in the history as a reference.
pub fn is_worth_storing(value: &Value) -> bool {
    Reference::parse(value).is_none() && encode(value).len() > MAX_UNSTORED_BYTES
}

/// Uploads a step's output and its lists of artifacts, and replaces each with a reference to a stored value.
pub async fn store_values(
    agent: &Agent,
    token: &Token,
    lease: &Arc<Lease>,
    output: &mut Value,
    stored: &mut Stored,
) -> Result<()> {
    let mut places: Vec<_> = stored.artifacts.values_mut().chain([output]).collect();
    let values = places.iter_mut().map(|place| take(*place)).collect();
    for (place, value) in places.into_iter().zip(upload_values(agent, token, lease, values).await?) {
        *place = value;
    }
    Ok(())
}

/// Uploads those of the values that are worth storing, and returns all with a reference in place of each of those.
pub async fn upload_values(
    agent: &Agent,
    token: &Token,
    lease: &Arc<Lease>,
    mut values: Vec<Value>,
) -> Result<Vec<Value>> {
    let lease = Arc::clone(lease);
    let uploading = agent.store.run(token, move |transfer, cache| {
        let mut large: Vec<_> = values.iter_mut().filter(|value| is_worth_storing(value)).collect();
        let mut capture = Capture::new(Arc::clone(cache));
        for value in &mut large {
            capture.add_value(&take(*value))?;
        }
        for (value, reference) in large.into_iter().zip(upload(transfer, capture, &lease)?.references) {
            *value = reference.to_value();
        }
        Ok(values)
    });
    uploading.await
}
