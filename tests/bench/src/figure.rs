//! A figure: one row of the report, measured in rounds and compared with a baseline.

use serde::{Deserialize, Serialize};

/// One quantity, with Limpet's value and the baseline's value for each round.
#[derive(Serialize, Deserialize)]
pub struct Figure {
    /// The name of the row.
    pub measure: String,
    /// The name of what Limpet is compared with: a lower bound, another system, a smaller size or a fixed limit.
    #[serde(rename = "beside")]
    pub baseline: String,
    pub unit: String,
    pub target: Target,
    /// Limpet's value and the baseline's value, for each round.
    pub rounds: Vec<(f64, f64)>,
}

/// The target for the median ratio of Limpet's value to the baseline's.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Target {
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
    /// The figure has no target, and is only reported.
    Report,
}

impl Figure {
    pub fn new(measure: impl Into<String>, baseline: impl Into<String>, unit: &str, target: Target) -> Self {
        Self { measure: measure.into(), baseline: baseline.into(), unit: unit.into(), target, rounds: Vec::new() }
    }

    /// Adds a round.
    pub fn with_round(mut self, value: f64, baseline: f64) -> Self {
        self.rounds.push((value, baseline));
        self
    }

    /// Returns the ratio of Limpet's value to the baseline's in each round.
    pub fn ratios(&self) -> Vec<f64> {
        self.rounds.iter().map(|(value, baseline)| value / baseline).collect()
    }

    /// Returns whether the target is met, or `None` if there is no target.
    pub fn is_met(&self) -> Option<bool> {
        match self.target {
            Target::AtMost(limit) => Some(median(&self.ratios()) <= limit),
            Target::Below(limit) => Some(median(&self.ratios()) < limit),
            Target::AtLeast(limit) => Some(median(&self.ratios()) >= limit),
            Target::Report => None,
        }
    }
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// Returns the value whose rank is nearest to `share`, from 0 to 1, without interpolation. It is NaN for no values.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let index = (sorted.len().saturating_sub(1) as f64 * share).round() as usize;
    sorted.get(index).copied().unwrap_or(f64::NAN)
}
