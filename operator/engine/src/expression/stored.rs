//! Values that are in the artifact store, because they are too large for the history.
//!
//! An expression that only passes such a value on leaves its reference as it is, and the worker loads it. One that
//! looks inside needs it in the engine's memory, and its step waits until the host has loaded it.

use std::collections::{BTreeMap, BTreeSet};

use limpet_crds::Phase;
use limpet_protocol::{Content, Digest, Reference, replace_references, visit_references};
use serde_json::{Value, json};

use super::{Scope, Steps, error::Problem};

/// The most that is loaded for one run, in bytes of JSON.
const MAX_LOADED_BYTES: u64 = 128 << 20;

/// The stored values that one run's expressions look into. They are loaded again after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StoredValues {
    /// Each value, or why it cannot be loaded.
    loaded: BTreeMap<Digest, Result<Value, String>>,
    requested: BTreeSet<Digest>,
    bytes: u64,
}

impl StoredValues {
    pub fn is_loading(&self) -> bool {
        !self.requested.is_empty()
    }

    /// Returns those of the values that the host has yet to be asked for. If they are too large, they fail instead, and
    /// this returns `None`.
    pub fn request(&mut self, mut wanted: BTreeSet<Content>) -> Option<Vec<Content>> {
        wanted.retain(|content| !self.requested.contains(&content.digest));
        let bytes = wanted.iter().fold(self.bytes, |sum, content| sum.saturating_add(content.size));
        if bytes > MAX_LOADED_BYTES {
            let problem = format!(
                "the run's expressions look into more than {MAX_LOADED_BYTES} bytes of large values; \
                 pass the value whole, and do this work in a step"
            );
            self.loaded.extend(wanted.iter().map(|content| (content.digest, Err(problem.clone()))));
            return None;
        }
        self.bytes = bytes;
        self.requested.extend(wanted.iter().map(|content| content.digest));
        Some(wanted.into_iter().collect())
    }

    pub fn insert(&mut self, digest: Digest, value: Result<Value, String>) {
        self.requested.remove(&digest);
        self.loaded.insert(digest, value);
    }
}

/// The scope of a frame's own keys, which can read stored values in its params, but no steps.
impl Steps for StoredValues {
    fn get(&self, _name: &str) -> Option<(&Value, Phase)> {
        None
    }

    fn stored_values(&self) -> Option<&StoredValues> {
        Some(self)
    }
}

/// The stored values that an evaluation needs, and that are not loaded.
#[derive(Default)]
pub struct Unloaded {
    /// Those that the host can still be asked for.
    pub wanted: BTreeSet<Content>,
    /// Why one of them will never be loaded.
    failure: Option<String>,
}

impl Unloaded {
    /// Fails unless all is loaded.
    pub(super) fn check(self) -> Result<(), Problem> {
        match self.failure {
            Some(cause) => Err(Problem::NotLoaded(cause)),
            None if self.wanted.is_empty() => Ok(()),
            None => Err(Problem::NotLoaded("it is still being read".into())),
        }
    }
}

impl<'a> Scope<'a> {
    /// Returns the run's stored values, unless it has none.
    pub(super) fn stored_values(&self) -> Option<&'a StoredValues> {
        self.steps?.stored_values()
    }

    /// Returns the value that `value` refers to, if that is loaded, and otherwise `value` itself.
    pub(super) fn open<'v>(&self, value: &'v Value) -> &'v Value
    where
        'a: 'v,
    {
        let Some(stored) = self.stored_values() else { return value };
        match Reference::stored_value(value).and_then(|content| stored.loaded.get(&content.digest)) {
            Some(Ok(loaded)) => loaded,
            _ => value,
        }
    }

    /// Opens a value, and returns the scope for what is inside it. Nothing is opened within a loaded value, so one that
    /// was forged to refer to itself cannot be followed for ever.
    pub(super) fn enter<'v>(&self, value: &'v Value) -> (&'v Value, Self)
    where
        'a: 'v,
    {
        let opened = self.open(value);
        (opened, if std::ptr::eq(opened, value) { *self } else { Self::default() })
    }

    /// Notes `value` if it refers to a stored value that is not loaded.
    pub(super) fn note_top(&self, value: &Value, unloaded: &mut Unloaded) {
        if let Some(content) = Reference::stored_value(value) {
            self.note(content, unloaded);
        }
    }

    /// Notes each stored value within `value` that is not loaded.
    pub(super) fn note_all(&self, value: &Value, unloaded: &mut Unloaded) {
        visit_references(value, &mut |reference| {
            if let Reference::Value { content, .. } = reference {
                self.note(content, unloaded);
            }
        });
    }

    fn note(&self, content: Content, unloaded: &mut Unloaded) {
        let Some(stored) = self.stored_values() else { return };
        match stored.loaded.get(&content.digest) {
            Some(Ok(_)) => {}
            Some(Err(cause)) => unloaded.failure = Some(cause.clone()),
            None => {
                unloaded.wanted.insert(content);
            }
        }
    }

    /// Replaces each reference to a loaded value with the value.
    pub(super) fn expand(&self, value: &mut Value) {
        let Some(stored) = self.stored_values() else { return };
        replace_references(value, &mut |reference| match reference {
            Reference::Value { content, .. } => stored.loaded.get(&content.digest)?.as_ref().ok().cloned(),
            Reference::File { .. } | Reference::Directory { .. } => None,
        });
    }
}

/// Leaves of each reference only what it stands for, so that the same file is equal however often it was uploaded.
pub fn forget_places(value: &mut Value) {
    replace_references(value, &mut |reference| {
        let is_executable = matches!(reference, Reference::File { executable: true, .. });
        Some(json!({"$limpet.artifact": [reference.name(), reference.digest(), is_executable]}))
    });
}

/// How much of an expression's result the engine itself must see.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// None, because it is passed on as it is.
    Nothing,
    /// Its top level, as of the list of a `forEach`.
    Top,
    All,
}
