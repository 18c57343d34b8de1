//! Reads JSON as Python writes it, with `NaN`, `Infinity` and `-Infinity` among the numbers.

use serde_json::Value;

const NON_FINITE: [&str; 3] = ["NaN", "Infinity", "-Infinity"];
const MAX_NOTICES: usize = 10;

/// A value in which each of those words has become a string.
pub struct Lenient {
    pub value: Value,
    /// The path of each, from the root, and its word. Only the first few are listed.
    replaced: Vec<(String, &'static str)>,
}

impl Lenient {
    pub fn parse(text: &str) -> serde_json::Result<Self> {
        let refusal = match serde_json::from_str(text) {
            Ok(value) => return Ok(Self { value, replaced: Vec::new() }),
            Err(refusal) => refusal,
        };
        if !stopped_at_non_finite(text, &refusal) {
            return Err(refusal);
        }
        // The mark tells these strings from ones that were written as "NaN".
        let mark = uuid::Uuid::new_v4().to_string();
        let Some(marked) = quote_non_finite(text, &mark) else { return Err(refusal) };
        let mut value = serde_json::from_str(&marked).map_err(|_| refusal)?;
        let mut replaced = Vec::new();
        unmark(&mut value, &mark, &mut String::new(), &mut replaced);
        Ok(Self { value, replaced })
    }

    /// Lines for the step's log that name the fields. `root` is what the user calls the whole value.
    pub fn notices(&self, root: &str) -> Vec<String> {
        let notice = |(path, word): &(String, &str)| {
            let field = format!("{root}{path}");
            let field = field.trim_start_matches('.');
            format!("[limpet] {field} is {word}, which JSON lacks, so it becomes the string \"{word}\"")
        };
        self.replaced.iter().map(notice).collect()
    }
}

/// Whether the parser gave up at one of the words. Asking first spares megabytes of plain text a second reading.
fn stopped_at_non_finite(text: &str, refusal: &serde_json::Error) -> bool {
    let line = text.lines().nth(refusal.line().saturating_sub(1));
    let rest = line.and_then(|line| line.get(refusal.column().saturating_sub(1)..));
    // In `-Infinity`, it gives up after the sign.
    rest.is_some_and(|rest| NON_FINITE.iter().any(|word| rest.starts_with(word)))
}

/// Returns nothing if the text has none of the words outside its strings.
fn quote_non_finite(text: &str, mark: &str) -> Option<String> {
    let (mut quoted, mut copied) = (String::new(), 0);
    let (mut is_in_string, mut is_escaped) = (false, false);
    for (position, character) in text.char_indices() {
        if is_in_string {
            is_in_string = is_escaped || character != '"';
            is_escaped = !is_escaped && character == '\\';
        } else if character == '"' {
            is_in_string = true;
        } else if position >= copied
            && let Some(word) = NON_FINITE.iter().find(|word| text[position..].starts_with(**word))
        {
            let rest = &text[position + word.len()..];
            if rest.trim_start().starts_with(':') {
                // As a key, it is not what Python writes.
                return None;
            }
            quoted.extend([&text[copied..position], "\"", mark, word, "\""]);
            copied = position + word.len();
        }
    }
    (copied > 0).then(|| quoted + &text[copied..])
}

fn unmark(value: &mut Value, mark: &str, path: &mut String, replaced: &mut Vec<(String, &'static str)>) {
    let parent_length = path.len();
    match value {
        Value::String(text) => {
            if let Some(word) = NON_FINITE.into_iter().find(|word| text.strip_prefix(mark) == Some(word)) {
                *text = word.into();
                if replaced.len() < MAX_NOTICES {
                    replaced.push((path.clone(), word));
                }
            }
        }
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                path.push_str(&format!("[{index}]"));
                unmark(item, mark, path, replaced);
                path.truncate(parent_length);
            }
        }
        Value::Object(fields) => {
            for (key, field) in fields {
                path.push('.');
                path.extend(key.escape_debug().take(100));
                unmark(field, mark, path, replaced);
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
        let read = Lenient::parse(r#"{"a": [1, -Infinity], "b": NaN, "c": "NaN \" NaN \\", "d": Infinity}"#).unwrap();
        assert_eq!(read.value, json!({"a": [1, "-Infinity"], "b": "NaN", "c": "NaN \" NaN \\", "d": "Infinity"}));
        let fields: Vec<_> = read.notices("output").iter().map(|it| it.split(' ').nth(1).unwrap().to_owned()).collect();
        assert_eq!(fields, ["output.a[1]", "output.b", "output.d"]);
    }

    #[test]
    fn each_word_is_found_wherever_it_stands() {
        for word in NON_FINITE {
            assert_eq!(Lenient::parse(word).unwrap().value, json!(word));
            for text in [format!("{{\"é\":{word}}}"), format!("\n{{\r\n\t\"é\":\n{word}\n}}\n")] {
                assert_eq!(Lenient::parse(&text).unwrap().value, json!({"é": word}), "{text}");
            }
        }
    }

    #[test]
    fn other_text_is_still_not_json() {
        for text in ["NaN values: 3", "[NaNa]", "{NaN: 1}", "[-NaN]", "é Infinity"] {
            assert!(Lenient::parse(text).is_err(), "{text}");
        }
    }
}
