//! The difference between compiling a new spec and compiling a stored one.

use std::time;

use limpet_crds::{Duration, FieldError};

/// Why a spec is compiled.
///
/// A stored spec met the rules of the release that admitted it, and its run must continue under stricter ones. So every
/// validation that a plan can do without belongs in [`Self::check`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Purpose {
    /// The spec is new, and is validated in full.
    #[default]
    Admission,
    /// The spec comes from history, and is only rebuilt.
    Recovery,
}

impl Purpose {
    /// Runs a validation at admission, and skips it at recovery.
    pub fn check<E>(self, rule: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        match self {
            Self::Admission => rule(),
            Self::Recovery => Ok(()),
        }
    }

    /// Keeps an error at admission, and replaces it with a fallback value at recovery.
    pub fn or_else<T, E>(self, result: Result<T, E>, fallback: impl FnOnce(E) -> T) -> Result<T, E> {
        match self {
            Self::Admission => result,
            Self::Recovery => Ok(result.unwrap_or_else(fallback)),
        }
    }

    /// Parses the time limit at `path`. Only admission rejects a limit of zero.
    pub fn time_limit(self, path: &str, field: &Option<Duration>) -> Result<Option<time::Duration>, FieldError> {
        match self {
            Self::Admission => Duration::limit_at(path, field),
            Self::Recovery => Duration::at(path, field),
        }
    }
}
