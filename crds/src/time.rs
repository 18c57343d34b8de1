//! The API's duration and timestamp types.

use std::{borrow::Cow, fmt, ops::Add, time};

use k8s_openapi::jiff;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, de};

/// A duration as the user wrote it, such as `1h30m`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub struct Duration(pub String);

/// Implemented by hand, so that the error for `timeout: 30` says that the unit is missing.
impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct DurationVisitor;

        impl de::Visitor<'_> for DurationVisitor {
            type Value = Duration;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a duration with its unit, such as 30s")
            }

            fn visit_str<E>(self, text: &str) -> Result<Duration, E> {
                Ok(Duration(text.into()))
            }
        }
        deserializer.deserialize_str(DurationVisitor)
    }
}

/// Text that cannot be used as a duration.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a duration such as 500ms, 30s, 10m, 1h30m or 7d")]
pub struct InvalidDuration(String);

impl Duration {
    pub fn parse(&self) -> Result<time::Duration, InvalidDuration> {
        match parse_with_days(&self.0) {
            Some(length) if !self.0.is_empty() => Ok(length),
            _ => Err(InvalidDuration(self.0.clone())),
        }
    }
}

/// Parses a Go duration that may also use the unit `d` (24 hours), which Go lacks.
fn parse_with_days(text: &str) -> Option<time::Duration> {
    let mut total = time::Duration::ZERO;
    for piece in text.split_inclusive('d') {
        let length = match piece.strip_suffix('d') {
            Some(rest) => {
                let before = rest.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
                let days = &rest[before.len()..];
                let days_as_hours = parse_go_duration(&format!("{days}h"))?;
                days_as_hours.checked_mul(24)?.checked_add(parse_with_days(before)?)?
            }
            None => parse_go_duration(piece)?,
        };
        total = total.checked_add(length)?;
    }
    Some(total)
}

/// Parses a Go duration that is not negative.
fn parse_go_duration(text: &str) -> Option<time::Duration> {
    let duration = text.parse::<kube::core::Duration>().ok()?;
    if duration.is_negative() { None } else { Some(duration.into()) }
}

impl JsonSchema for Duration {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "maxLength": 32, "pattern": r"^([0-9]{1,9}(\.[0-9]+)?(ms|s|m|h|d))+$"})
    }
}

/// Formats a duration as it would be written in a manifest, such as `1h30m`.
pub fn format_duration(duration: time::Duration) -> String {
    let ms = duration.as_millis();
    let parts = [(ms / 3_600_000, "h"), (ms / 60_000 % 60, "m"), (ms / 1000 % 60, "s"), (ms % 1000, "ms")];
    let text: String = parts.iter().filter(|(count, _)| *count > 0).map(|(n, unit)| format!("{n}{unit}")).collect();
    if text.is_empty() { "0s".into() } else { text }
}

/// A point in time, with millisecond precision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "jiff::Timestamp", into = "jiff::Timestamp")]
pub struct Timestamp(i64);

impl Timestamp {
    /// Creates a timestamp from milliseconds since the Unix epoch, clamped to the range that can be serialized.
    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, jiff::Timestamp::MAX.as_second() * 1000))
    }

    pub fn as_millis(self) -> i64 {
        self.0
    }

    /// Returns the time elapsed since `earlier`, or zero if `earlier` is after this timestamp.
    pub fn since(self, earlier: Self) -> time::Duration {
        time::Duration::from_millis(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    /// Formats the timestamp as a time of day if it is less than a day after `start`, and with the date otherwise.
    pub fn brief(self, start: Self) -> String {
        let format = if self.since(start).as_secs() < 86_400 { "%H:%M:%SZ" } else { "%Y-%m-%dT%H:%M:%SZ" };
        jiff::Timestamp::from(self).strftime(format).to_string()
    }
}

impl Add<time::Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: time::Duration) -> Self {
        Self::from_millis(self.0.saturating_add(duration.as_millis().try_into().unwrap_or(i64::MAX)))
    }
}

impl From<jiff::Timestamp> for Timestamp {
    fn from(time: jiff::Timestamp) -> Self {
        Self::from_millis(time.as_millisecond())
    }
}

impl From<Timestamp> for jiff::Timestamp {
    fn from(time: Timestamp) -> Self {
        Self::from_millisecond(time.0).unwrap_or(Self::MAX)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from(*self).fmt(f)
    }
}

impl JsonSchema for Timestamp {
    fn schema_name() -> Cow<'static, str> {
        "Timestamp".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "format": "date-time"})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_written_as_it_is_read() {
        for text in ["0s", "250ms", "1s500ms", "10m", "1h30m", "48h"] {
            assert_eq!(format_duration(Duration(text.into()).parse().unwrap()), text);
        }
    }

    #[test]
    fn a_day_is_24_hours() {
        for (text, same) in [("1d", "24h"), ("1.5d", "36h"), ("2d12h30m", "60h30m"), ("1h1d", "25h")] {
            assert_eq!(format_duration(Duration(text.into()).parse().unwrap()), same);
        }
    }

    #[test]
    fn a_duration_needs_a_known_unit_and_no_sign() {
        for text in ["", "10", "d", "1w", "-1d", "1day", "-5s", "ten minutes", "99999999999999999999999999h"] {
            assert!(Duration(text.into()).parse().is_err(), "{text}");
        }
    }

    #[test]
    fn a_deadline_beyond_the_calendar_can_still_be_stored() {
        let far = Timestamp::from_millis(1) + time::Duration::MAX;
        assert_eq!(serde_json::from_value::<Timestamp>(serde_json::to_value(far).unwrap()).unwrap(), far);
    }
}
