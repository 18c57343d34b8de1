//! The schemas of fields that hold arbitrary JSON.

use schemars::{Schema, SchemaGenerator, json_schema};

/// Returns a schema that accepts any JSON value.
pub(crate) fn any_value(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"x-kubernetes-preserve-unknown-fields": true})
}

/// Returns a schema that accepts any JSON object. Pod templates use it too, because their full schema is too large for
/// client-side `kubectl apply`.
pub(crate) fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}
