//! Conversion between JSON values and CEL values.

use std::{collections::HashMap, sync::Arc};

use cel::objects::{Key, Map};
use serde_json::Value;

use super::{Scope, error::Problem};

/// Builds a CEL map with string keys.
pub fn cel_map<'a>(fields: impl IntoIterator<Item = (&'a str, cel::Value)>) -> cel::Value {
    let map: HashMap<_, _> =
        fields.into_iter().map(|(key, value)| (Key::String(Arc::new(key.into())), value)).collect();
    cel::Value::Map(Map { map: Arc::new(map) })
}

/// Converts JSON to CEL. The library's own conversion is not used, because it turns 1 into a uint, which `count + 1`
/// then rejects.
pub fn to_cel(value: &Value, scope: &Scope<'_>) -> cel::Value {
    let (value, scope) = &scope.enter(value);
    match value {
        Value::Null => cel::Value::Null,
        Value::Bool(flag) => cel::Value::Bool(*flag),
        Value::Number(number) => (number.as_i64().map(cel::Value::Int))
            .or_else(|| number.as_u64().map(cel::Value::UInt))
            .or_else(|| number.as_f64().map(cel::Value::Float))
            .unwrap_or(cel::Value::Null),
        Value::String(text) => cel::Value::String(Arc::new(text.clone())),
        Value::Array(items) => cel::Value::List(Arc::new(items.iter().map(|item| to_cel(item, scope)).collect())),
        Value::Object(fields) => cel_map(fields.iter().map(|(key, value)| (key.as_str(), to_cel(value, scope)))),
    }
}

/// Converts CEL to JSON, and fails for a value that JSON cannot represent.
pub fn to_json(value: &cel::Value) -> Result<Value, Problem> {
    Ok(match value {
        cel::Value::Null => Value::Null,
        cel::Value::Bool(flag) => (*flag).into(),
        cel::Value::Int(number) => (*number).into(),
        cel::Value::UInt(number) => (*number).into(),
        cel::Value::Float(number) if number.is_finite() => (*number).into(),
        cel::Value::String(text) => text.as_str().into(),
        cel::Value::List(items) => items.iter().map(to_json).collect::<Result<_, _>>()?,
        cel::Value::Map(fields) => {
            let fields = fields.map.iter().map(|(key, value)| Ok((key.to_string(), to_json(value)?)));
            Value::Object(fields.collect::<Result<_, Problem>>()?)
        }
        other => return Err(Problem::NotJson(format!("{other:?}"))),
    })
}
