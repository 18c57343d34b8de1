//! Parses JSON as Python writes it, with `NaN`, `Infinity` and `-Infinity` among the numbers.

use serde_json::Value;

const NON_FINITE: [&str; 3] = ["NaN", "Infinity", "-Infinity"];
const MAX_NOTICES: usize = 10;

/// A parsed value in which each `NaN`, `Infinity` and `-Infinity` has been replaced by a string.
pub struct LenientJson {
    pub value: Value,
    /// The path from the root and the literal of each replaced number. Only the first [`MAX_NOTICES`] are listed.
    replaced: Vec<(String, &'static str)>,
}

impl LenientJson {
    pub fn parse(text: &str) -> serde_json::Result<Self> {
        let error = match serde_json::from_str(text) {
            Ok(value) => return Ok(Self { value, replaced: Vec::new() }),
            Err(error) => error,
        };
        if !stopped_at_non_finite(text, &error) {
            return Err(error);
        }
        // The marker distinguishes the replaced numbers from strings that were written as "NaN".
        let marker = uuid::Uuid::new_v4().to_string();
        let Some(marked) = quote_non_finite(text, &marker) else { return Err(error) };
        let mut value = serde_json::from_str(&marked).map_err(|_| error)?;
        let mut replaced = Vec::new();
        remove_markers(&mut value, &marker, &mut String::new(), &mut replaced);
        Ok(Self { value, replaced })
    }

    /// Returns a line for the step's log about each replaced number. `root` is what the user calls the whole value.
    pub fn notices(&self, root: &str) -> Vec<String> {
        let notice = |(path, literal): &(String, &str)| {
            let field = format!("{root}{path}");
            let field = field.trim_start_matches('.');
            format!("[limpet] {field} is {literal}, which JSON lacks, so it becomes the string \"{literal}\"")
        };
        self.replaced.iter().map(notice).collect()
    }
}

/// Returns whether the parser stopped at a non-finite literal.
///
/// Checking this first avoids a second scan of megabytes of plain text.
fn stopped_at_non_finite(text: &str, error: &serde_json::Error) -> bool {
    let line = text.lines().nth(error.line().saturating_sub(1));
    let rest = line.and_then(|line| line.get(error.column().saturating_sub(1)..));
    // In `-Infinity`, the parser stops after the sign.
    rest.is_some_and(|rest| NON_FINITE.iter().any(|literal| rest.starts_with(literal)))
}

/// Turns each non-finite literal into a string that starts with `marker`.
///
/// Returns `None` if the text has no such literal outside its strings, or uses one as an object key.
fn quote_non_finite(text: &str, marker: &str) -> Option<String> {
    let mut quoted = String::new();
    let mut copied = 0;
    let mut is_in_string = false;
    let mut is_escaped = false;
    for (position, character) in text.char_indices() {
        if is_in_string {
            is_in_string = is_escaped || character != '"';
            is_escaped = !is_escaped && character == '\\';
        } else if character == '"' {
            is_in_string = true;
        } else if position >= copied
            && let Some(literal) = NON_FINITE.iter().find(|literal| text[position..].starts_with(**literal))
        {
            let rest = &text[position + literal.len()..];
            if rest.trim_start().starts_with(':') {
                // Python never writes an unquoted literal as a key.
                return None;
            }
            quoted.extend([&text[copied..position], "\"", marker, literal, "\""]);
            copied = position + literal.len();
        }
    }
    if copied > 0 { Some(quoted + &text[copied..]) } else { None }
}

/// Removes the marker from each string that has it, and adds the path of that string to `replaced`.
fn remove_markers(value: &mut Value, marker: &str, path: &mut String, replaced: &mut Vec<(String, &'static str)>) {
    let parent_length = path.len();
    match value {
        Value::String(text) => {
            if let Some(literal) = NON_FINITE.into_iter().find(|literal| text.strip_prefix(marker) == Some(literal)) {
                *text = literal.into();
                if replaced.len() < MAX_NOTICES {
                    replaced.push((path.clone(), literal));
                }
            }
        }
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                path.push_str(&format!("[{index}]"));
                remove_markers(item, marker, path, replaced);
                path.truncate(parent_length);
            }
        }
        Value::Object(fields) => {
            for (key, field) in fields {
                path.push('.');
                path.extend(key.escape_debug().take(100));
                remove_markers(field, marker, path, replaced);
                path.truncate(parent_length);
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_number_that_json_lacks_becomes_a_string_and_is_named() {
        let read =
            LenientJson::parse(r#"{"a": [1, -Infinity], "b": NaN, "c": "NaN \" NaN \\", "d": Infinity}"#).unwrap();
        assert_eq!(read.value, json!({"a": [1, "-Infinity"], "b": "NaN", "c": "NaN \" NaN \\", "d": "Infinity"}));
        let fields: Vec<_> = read.notices("output").iter().map(|it| it.split(' ').nth(1).unwrap().to_owned()).collect();
        assert_eq!(fields, ["output.a[1]", "output.b", "output.d"]);
    }

    #[test]
    fn each_word_is_found_wherever_it_stands() {
        for literal in NON_FINITE {
            assert_eq!(LenientJson::parse(literal).unwrap().value, json!(literal));
            for text in [format!("{{\"é\":{literal}}}"), format!("\n{{\r\n\t\"é\":\n{literal}\n}}\n")] {
                assert_eq!(LenientJson::parse(&text).unwrap().value, json!({"é": literal}), "{text}");
            }
        }
    }

    #[test]
    fn other_text_is_still_not_json() {
        for text in ["NaN values: 3", "[NaNa]", "{NaN: 1}", "[-NaN]", "é Infinity"] {
            assert!(LenientJson::parse(text).is_err(), "{text}");
        }
    }
}
