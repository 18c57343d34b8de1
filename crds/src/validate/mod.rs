//! Validation of specs. It repeats the rules of the schema, because the local mode has no API server to apply them.

mod pool;
mod step;
mod workflow;

use std::{collections::BTreeMap, ops::RangeInclusive, time};

use crate::{Duration, FieldError, labels};

/// Returns an error at `path` unless `condition` is true.
fn require(condition: bool, path: impl Into<String>, problem: impl Into<String>) -> Result<(), FieldError> {
    if condition { Ok(()) } else { Err(FieldError::new(path, problem)) }
}

fn require_in_range(number: u32, range: RangeInclusive<u32>, path: &str) -> Result<(), FieldError> {
    require(range.contains(&number), path, format!("must be from {} to {}", range.start(), range.end()))
}

fn check_labels(label_set: &BTreeMap<String, String>, path: &str) -> Result<(), FieldError> {
    for (key, value) in label_set {
        labels::check(key, value).map_err(FieldError::at(path))?;
    }
    Ok(())
}

/// Validates the HTTP request target `target`, which is the value of the field at `path`.
fn check_http_path(target: &str, path: &str) -> Result<(), FieldError> {
    require(!target.contains("${"), path, "does not support expressions; pass values through input")?;
    let is_valid = target.starts_with('/') && target.bytes().all(|byte| byte.is_ascii_graphic());
    require(is_valid, path, "must start with / and contain only printable ASCII, with no spaces")
}

impl Duration {
    /// Parses the optional duration in the field at `path`.
    pub fn at(path: &str, field: &Option<Self>) -> Result<Option<time::Duration>, FieldError> {
        field.as_ref().map(Self::parse).transpose().map_err(FieldError::at(path))
    }

    /// Parses the optional time limit in the field at `path`. Zero is rejected, because everything would time out.
    pub fn limit_at(path: &str, field: &Option<Self>) -> Result<Option<time::Duration>, FieldError> {
        let limit = Self::at(path, field)?;
        require(limit.is_none_or(|limit| limit.as_millis() > 0), path, "must be longer than zero")?;
        Ok(limit)
    }
}
