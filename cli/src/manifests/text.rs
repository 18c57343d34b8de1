//! Decodes the bytes of a file, and parses the text into YAML or JSON documents.

use anyhow::{Context, anyhow};
use limpet_crds::name_invisible;
use limpet_protocol::MAX_JSON_DEPTH;
use serde_json::Value;

/// The levels of nesting allowed around a spec, for a List, its items and the object.
const ENVELOPE_DEPTH: usize = 4;

/// Decodes UTF-8 or UTF-16, and normalizes line endings. UTF-16 is detected by its byte order mark, or by the zero byte
/// in its first character.
pub fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
        text.filter(|text| rest.is_empty() && !text.contains('\0'))
            .context("the file is neither UTF-8 nor UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes.iter().take(error.utf8_error().valid_up_to()).filter(|byte| **byte == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    // Concatenated files have a byte order mark at the start of each part.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Parses the text as a stream of JSON values or of YAML documents.
pub fn documents(text: &str) -> anyhow::Result<Vec<Value>> {
    // JSON documents follow each other with no `---`. A single one goes to the YAML parser, which is stricter.
    if let Ok(several @ [_, _, ..]) =
        serde_json::Deserializer::from_str(text).into_iter().collect::<Result<Vec<Value>, _>>().as_deref()
    {
        return Ok(several.to_vec());
    }
    // As in kubectl, `defaultMode: 0644` is octal.
    let budget = serde_saphyr::budget! { max_depth: MAX_JSON_DEPTH + ENVELOPE_DEPTH };
    let options = serde_saphyr::options! { legacy_octal_numbers: true, with_snippet: false, budget: budget };
    serde_saphyr::from_multiple_with_options(text, options).map_err(|error| {
        match error.render_with_formatter(&serde_saphyr::UserMessageFormatter) {
            message if message.contains("Depth {") || message.contains("recursion limit") => {
                anyhow!("the file is nested more than {MAX_JSON_DEPTH} levels deep")
            }
            message => anyhow!("{message}{}", invisible_character_hint(text)),
        }
    })
}

/// Returns a suffix for an error message that names the first invisible character in the text, or an empty string. Such
/// a character is a likely cause of a malformed file.
pub fn invisible_character_hint(text: &str) -> String {
    let found = text.lines().zip(1..).find_map(|(line, number)| Some((number, name_invisible(line)?)));
    found.map(|(number, character)| format!("; line {number} contains {character}")).unwrap_or_default()
}
