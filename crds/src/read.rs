//! Strict deserialization of manifests, with errors that name the field and avoid Rust's terms.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::name_invisible;

/// An error in one field of a manifest.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{path}: {problem}")]
pub struct FieldError {
    /// The path of the field, such as `spec.steps[1].dependsOn[0]`.
    pub path: String,
    pub problem: String,
}

impl FieldError {
    /// Creates an error. If the path or the problem contains an invisible character, the message names that character,
    /// because the reader would otherwise see nothing wrong.
    pub fn new(path: impl Into<String>, problem: impl Into<String>) -> Self {
        let path: String = path.into();
        let mut problem: String = problem.into();
        if let Some(character) = name_invisible(&format!("{path} {problem}"))
            && !problem.contains(&character)
        {
            problem = format!("{problem}; it contains {character}");
        }
        Self { path, problem }
    }

    /// Returns a function for `map_err` that turns a problem into an error at `path`.
    pub fn at<E: ToString>(path: impl Into<String>) -> impl FnOnce(E) -> Self {
        |problem| Self::new(path, problem.to_string())
    }
}

/// Deserializes `value`, whose path in the manifest is `root`. An unknown field is an error.
pub fn read<T: DeserializeOwned>(root: &str, value: &Value) -> Result<T, FieldError> {
    let mut first_unknown: Option<String> = None;
    let mut record_unknown = |path: serde_ignored::Path<'_>| {
        if first_unknown.is_none() {
            first_unknown = Some(format_path(&path));
        }
    };
    let result = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(value, &mut record_unknown));
    // A misspelt field often causes a missing-field error too. The unknown field is the more useful one to report.
    if let Some(path) = first_unknown {
        return Err(FieldError::new(format!("{root}{path}"), "unknown field"));
    }
    result.map_err(|error| {
        let path = error.path().to_string();
        let path = if path == "." { root.into() } else { format!("{root}.{path}") };
        FieldError::new(path, reword_serde_error(error.inner().to_string()))
    })
}

/// Rewords a serde message such as `invalid type: string "x", expected u32` so that it names no Rust types.
fn reword_serde_error(message: String) -> String {
    let mismatch = message.strip_prefix("invalid type: ").or_else(|| message.strip_prefix("invalid value: "));
    let Some((found, expected)) = mismatch.and_then(|rest| rest.rsplit_once(", expected ")) else {
        return message.replacen("unknown variant", "unknown value", 1);
    };
    let is_out_of_range = found.starts_with("integer");
    let expected = match expected {
        "u32" | "u64" if found.starts_with("integer `-") => "a whole number of 0 or more",
        "u32" if is_out_of_range => "a whole number up to 4294967295",
        "i32" if is_out_of_range => "a whole number from -2147483648 to 2147483647",
        "u8" | "u16" | "u32" | "u64" | "usize" | "i32" | "i64" => "a whole number",
        "f32" | "f64" => "a number",
        "a boolean" => "true or false",
        "a sequence" => "a list",
        "string or map" => "a string",
        "IntOrString" => "a whole number or a string",
        "Quantity" => "a quantity such as 2 or 512Mi",
        "Time" | "MicroTime" => "a time such as 2030-01-31T12:00:00Z",
        "a map" => "a mapping",
        name if name.starts_with("struct ") || name.starts_with(char::is_uppercase) => "a mapping",
        other => other,
    };
    let found = match found.split_once(' ') {
        Some(("string", text)) => format!("the string {text}"),
        Some(("integer" | "floating" | "boolean", value)) => value.trim_start_matches("point ").replace('`', ""),
        _ => found.replace("sequence", "a list").replace("map", "a mapping").replace("unit value", "null"),
    };
    format!("must be {expected}, not {found}")
}

/// Formats a path as a suffix such as `.steps[0].name`.
fn format_path(path: &serde_ignored::Path<'_>) -> String {
    use serde_ignored::Path;
    match path {
        Path::Root => String::new(),
        Path::Seq { parent, index } => format!("{}[{index}]", format_path(parent)),
        Path::Map { parent, key } => format!("{}.{key}", format_path(parent)),
        Path::Some { parent } | Path::NewtypeStruct { parent } | Path::NewtypeVariant { parent } => format_path(parent),
    }
}

/// Returns a suggestion to append to a message about an unknown name, or an empty string if nothing in `known` is
/// similar.
pub fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let distance = |other: &str| strsim::damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    let closest = known.into_iter().filter(|other| *other != name).min_by_key(|other| distance(other));
    match closest {
        Some(other) if name.len() > 2 && distance(other) <= name.len().div_ceil(3) => {
            format!("; did you mean {other:?}?")
        }
        _ => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Step;

    #[test]
    fn a_value_of_the_wrong_type_is_reported_in_plain_words() {
        for (fields, expected) in [
            (json!({"parallelism": "4"}), r#"parallelism: must be a whole number, not the string "4""#),
            (json!({"parallelism": 1.5}), "parallelism: must be a whole number, not 1.5"),
            (json!({"parallelism": -1}), "parallelism: must be a whole number of 0 or more, not -1"),
            (json!({"replay": "yes"}), r#"replay: must be true or false, not the string "yes""#),
            (json!({"dependsOn": {}}), "dependsOn: must be a list, not a mapping"),
            (json!({"timeout": 30}), "timeout: must be a duration with its unit, such as 30s, not 30"),
            (json!({"retry": 3}), "retry: must be a mapping, not 3"),
            (json!({"task": [true]}), "task: must be a string, not a list"),
        ] {
            assert_eq!(read::<Step>("step", &fields).unwrap_err().to_string(), format!("step.{expected}"));
        }
    }

    #[test]
    fn an_invisible_character_is_named_once() {
        let in_key = read::<Step>("step", &json!({"task\u{200b}": "a"})).unwrap_err();
        assert_eq!(in_key.problem, "unknown field; it contains an invisible character, U+200B (a zero-width space)");
        assert_eq!(FieldError::new(&in_key.path, &in_key.problem), in_key);
        let quoted = FieldError::new("timeout", format!("{:?} is not a duration", "5s\u{a0}"));
        assert!(quoted.problem.ends_with("U+00A0 (a no-break space)"), "{quoted}");
    }
}
