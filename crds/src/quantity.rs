//! Parsing and formatting of Kubernetes resource quantities.

use std::borrow::Cow;

use k8s_openapi::apimachinery::pkg::api::resource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// The binary suffixes with their powers of two, largest first.
const BINARY_SUFFIXES: [(&str, u32); 6] = [("Ei", 60), ("Pi", 50), ("Ti", 40), ("Gi", 30), ("Mi", 20), ("Ki", 10)];
/// The decimal suffixes with their powers of ten.
const DECIMAL_SUFFIXES: [(char, i32); 9] =
    [('n', -9), ('u', -6), ('m', -3), ('k', 3), ('M', 6), ('G', 9), ('T', 12), ('P', 15), ('E', 18)];

/// A Kubernetes quantity, such as `500m` or `8Gi`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Quantity(pub resource::Quantity);

/// Text that cannot be used as a quantity.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidQuantity {
    #[error("{0:?} is not a quantity such as 2, 500m or 8Gi")]
    Malformed(String),
    #[error("{0} is too large")]
    TooLarge(String),
}

impl Quantity {
    pub fn new(text: impl Into<String>) -> Self {
        Self(resource::Quantity(text.into()))
    }

    /// Returns the quantity in whole units, such as bytes.
    pub fn units(&self) -> Result<u64, InvalidQuantity> {
        self.scaled(1.0)
    }

    /// Returns the quantity in thousandths of a unit, such as millicores.
    pub fn thousandths(&self) -> Result<u64, InvalidQuantity> {
        self.scaled(1000.0)
    }

    /// Parses the quantity, multiplies it by `scale` and rounds the result.
    fn scaled(&self, scale: f64) -> Result<u64, InvalidQuantity> {
        let text = self.0.0.as_str();
        let (number, factor) = split_suffix(text);
        match number.parse::<f64>() {
            Ok(number) if number.is_finite() && number * factor * scale >= u64::MAX as f64 => {
                Err(InvalidQuantity::TooLarge(text.into()))
            }
            Ok(number) if number.is_finite() && number >= 0.0 => Ok((number * factor * scale).round() as u64),
            _ => Err(InvalidQuantity::Malformed(text.into())),
        }
    }
}

/// Splits a quantity into its number and the factor that its suffix stands for.
fn split_suffix(text: &str) -> (&str, f64) {
    for (suffix, bits) in BINARY_SUFFIXES {
        if let Some(number) = text.strip_suffix(suffix) {
            return (number, (1_u64 << bits) as f64);
        }
    }
    for (suffix, power) in DECIMAL_SUFFIXES {
        if let Some(number) = text.strip_suffix(suffix) {
            return (number, 10_f64.powi(power));
        }
    }
    (text, 1.0)
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    // The schema is not int-or-string, because that would reject `cpu: 0.5`.
    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-preserve-unknown-fields": true})
    }
}

/// Formats a size for display, rounded down to at most one decimal: `40Gi`, `1.5Gi`.
pub fn format_bytes(bytes: u64) -> String {
    match BINARY_SUFFIXES.iter().find(|(_, bits)| bytes >> bits > 0) {
        Some((unit, bits)) => format!("{}{unit}", (bytes as f64 / (1_u64 << bits) as f64 * 10.0).floor() / 10.0),
        None => bytes.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_read_as_in_a_pod() {
        for (text, thousandths) in [("2", 2000), ("0.5", 500), ("250m", 250), ("1.5Ki", 1_536_000), ("1e3", 1_000_000)]
        {
            assert_eq!(Quantity::new(text).thousandths(), Ok(thousandths), "{text}");
        }
        assert_eq!(Quantity::new("8G").units(), Ok(8_000_000_000));
        for text in ["", "8GB", "8 Gi", "-1", "NaN", "inf"] {
            assert!(Quantity::new(text).units().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_never_overstated() {
        assert_eq!(format_bytes(40 << 30), "40Gi");
        assert_eq!(format_bytes((8 << 30) - 1), "7.9Gi");
    }
}
