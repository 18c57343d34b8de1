//! Parses the output that a command or script has written to `$LIMPET_OUTPUT`.

use limpet_protocol::{MAX_STORED_OUTPUT_BYTES, OutputFormat};
use serde_json::Value;

use crate::json::LenientJson;

/// Why the contents of `$LIMPET_OUTPUT` cannot be a step's output.
#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    #[error("$LIMPET_OUTPUT is larger than the limit of {MAX_STORED_OUTPUT_BYTES} bytes")]
    TooLarge,
    #[error("$LIMPET_OUTPUT is not UTF-8 text: {0}")]
    NotUtf8(std::string::FromUtf8Error),
    #[error("$LIMPET_OUTPUT is not JSON: {0}")]
    NotJson(serde_json::Error),
}

/// Returns the step's output, and notices for its log. Without a `format`, the output is JSON if it parses as JSON,
/// and otherwise text.
pub fn parse(bytes: Vec<u8>, format: Option<OutputFormat>) -> Result<(Value, Vec<String>), OutputError> {
    if bytes.len() > MAX_STORED_OUTPUT_BYTES {
        return Err(OutputError::TooLarge);
    }
    let text = String::from_utf8(bytes).map_err(OutputError::NotUtf8)?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    // A final newline comes from `echo`, and is not part of the value.
    let as_text = || Ok((text.strip_suffix('\n').unwrap_or(text).into(), Vec::new()));
    if format == Some(OutputFormat::Text) {
        return as_text();
    }
    if text.is_empty() && format.is_none() {
        return Ok((Value::Null, Vec::new()));
    }
    match LenientJson::parse(text) {
        // Digits beyond 64 bits, as in a long id, would be rounded if they were read as a number.
        Ok(json) if json.value.is_f64() && text.trim().bytes().all(|byte| byte.is_ascii_digit()) => as_text(),
        Ok(json) => {
            let notices = json.notices("output");
            Ok((json.value, notices))
        }
        Err(error) if format == Some(OutputFormat::Json) => Err(OutputError::NotJson(error)),
        Err(_) => as_text(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_output_is_json_or_else_text() {
        for (written, output) in [
            ("", json!(null)),
            ("{\"count\": 3}\n", json!({"count": 3})),
            ("\u{feff}[1]", json!([1])),
            ("42\n", json!(42)),
            ("123456789012345678901234567890\n", json!("123456789012345678901234567890")),
            ("two\nlines\n", json!("two\nlines")),
        ] {
            assert_eq!(parse(written.into(), None).unwrap(), (output, Vec::new()));
        }
    }

    #[test]
    fn an_output_that_is_marked_as_text_stays_as_written() {
        for text in ["3.10", "1234e56", "null", "", "[NaN]"] {
            assert_eq!(parse(format!("{text}\n").into(), Some(OutputFormat::Text)).unwrap(), (json!(text), Vec::new()));
        }
    }

    #[test]
    fn an_output_that_cannot_arrive_intact_fails_the_step() {
        assert!(parse(vec![0xff], None).unwrap_err().to_string().contains("not UTF-8"));
        assert!(parse(vec![b'x'; MAX_STORED_OUTPUT_BYTES + 1], None).unwrap_err().to_string().contains("limit"));
        assert!(parse("{'a': 1}".into(), Some(OutputFormat::Json)).unwrap_err().to_string().contains("not JSON"));
    }
}
