//! The `sticky` field of Workflows and child workflows.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// How a run is bound to a worker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sticky {
    #[default]
    #[serde(alias = "", alias = "None")]
    None,
    #[serde(alias = "Soft")]
    Soft,
    #[serde(alias = "Hard")]
    Hard,
}

impl JsonSchema for Sticky {
    fn schema_name() -> Cow<'static, str> {
        "Sticky".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "enum": ["none", "soft", "hard", "None", "Soft", "Hard", ""]})
    }
}
