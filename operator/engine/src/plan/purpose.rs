//! Admission validates a spec, and recovery only rebuilds it.

use std::time;

use limpet_crds::{Duration, FieldError};

/// Why a spec is compiled.
///
/// A stored spec met the rules of the release that admitted it, and its run must go on under stricter ones. So every
/// rule that a plan can do without belongs in [`Self::check`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    #[default]
    Admission,
    Recovery,
}

impl Purpose {
    pub fn check<E>(self, rule: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        match self {
            Self::Admission => rule(),
            Self::Recovery => Ok(()),
        }
    }

    /// For a value that recovery can do without.
    pub fn or_else<T, E>(self, result: Result<T, E>, fallback: impl FnOnce(E) -> T) -> Result<T, E> {
        match self {
            Self::Admission => result,
            Self::Recovery => Ok(result.unwrap_or_else(fallback)),
        }
    }

    /// Reads a time limit that stands at `path`.
    pub fn time_limit(self, path: &str, field: &Option<Duration>) -> Result<Option<time::Duration>, FieldError> {
        match self {
            Self::Admission => Duration::limit_at(path, field),
            Self::Recovery => Duration::at(path, field),
        }
    }
}
