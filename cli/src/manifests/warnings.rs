//! Warns about things in a manifest that are valid but probably unintended.

use limpet_crds::{FieldError, name_invisible};
use serde_json::Value;

use super::Manifest;

/// The words that kubectl reads as true, even as keys, because it parses YAML 1.1.
const TRUE_WORDS: [&str; 10] = ["y", "Y", "yes", "Yes", "YES", "on", "On", "ON", "True", "TRUE"];
/// The words that kubectl reads as false.
const FALSE_WORDS: [&str; 10] = ["n", "N", "no", "No", "NO", "off", "Off", "OFF", "False", "FALSE"];

/// The fields that contain a user's data or free text.
const DATA_FIELDS: [&str; 7] = ["input", "params", "paramsSchema", "data", "forEach", "message", "comment"];

/// The prefix of each Argo Workflows variable, and Limpet's equivalent.
const ARGO_VARIABLES: [(&str, &str); 7] = [
    ("inputs.parameters.", "${params.NAME}"),
    ("workflow.parameters.", "${params.NAME}"),
    ("steps.", "${steps.NAME.output}"),
    ("tasks.", "${steps.NAME.output}"),
    ("workflow.", "${workflow.name}"),
    ("item", "${item}"),
    ("=", "${…}"),
];

/// Returns the warnings for a manifest. Each names its file, line and field.
pub fn for_manifest(manifest: &Manifest) -> Vec<String> {
    if !manifest.is_limpet_kind() {
        return Vec::new();
    }
    let mut found = boolean_keys(manifest);
    for (path, text) in strings_with_paths("spec".into(), &manifest.object["spec"]) {
        if let Some(problem) = argo_variable(text) {
            found.push(FieldError::new(&path, problem));
        }
        if let Some(problem) = invisible_in_code(&path, text) {
            found.push(FieldError::new(&path, problem));
        }
    }
    for list in ["steps", "finally"] {
        for (index, step) in manifest.object["spec"][list].as_array().into_iter().flatten().enumerate() {
            if let Some(problem) = expression_in_script(step) {
                found.push(FieldError::new(format!("spec.{list}[{index}].script"), problem));
            }
        }
    }
    found.into_iter().map(|warning| format!("warning: {}", manifest.locate(&warning))).collect()
}

/// Returns every string in the value, with its path. `path` is the path of the value itself.
pub fn strings_with_paths(path: String, value: &Value) -> Vec<(String, &str)> {
    match value {
        Value::String(text) => vec![(path, text)],
        Value::Array(items) => items
            .iter()
            .enumerate()
            .flat_map(|(index, item)| strings_with_paths(format!("{path}[{index}]"), item))
            .collect(),
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, field)| strings_with_paths(format!("{path}.{key}"), field)).collect()
        }
        _ => Vec::new(),
    }
}

/// Warns about each unquoted key that kubectl would read as a boolean.
fn boolean_keys(manifest: &Manifest) -> Vec<FieldError> {
    // Only the text can tell whether a key is quoted, and parsing it again is slow.
    if !has_boolean_key(&manifest.object) {
        return Vec::new();
    }
    let warning = |(path, key): (String, String)| {
        let read_as = as_boolean(&key)?;
        Some(FieldError::new(path, format!("kubectl reads the key {key} as {read_as}; write \"{key}\", in quotes")))
    };
    manifest.origin.unquoted_keys().into_iter().filter_map(warning).collect()
}

fn has_boolean_key(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_boolean_key),
        Value::Object(fields) => fields.iter().any(|(key, field)| as_boolean(key).is_some() || has_boolean_key(field)),
        _ => false,
    }
}

/// Returns the boolean that YAML 1.1 reads the key as, if any.
fn as_boolean(key: &str) -> Option<bool> {
    if TRUE_WORDS.contains(&key) {
        Some(true)
    } else if FALSE_WORDS.contains(&key) {
        Some(false)
    } else {
        None
    }
}

/// Warns about an invisible character in a name or a command, where it is a mistake that no later message would show.
/// In data, such characters are normal.
fn invisible_in_code(path: &str, text: &str) -> Option<String> {
    let is_data = path.split(['.', '[']).any(|field| DATA_FIELDS.contains(&field));
    if is_data {
        return None;
    }
    // Remove backslashes, so that a visible escape such as `\u{200b}` in a program is not reported.
    let character = name_invisible(&text.replace('\\', ""))?;
    Some(format!("the value contains {character}"))
}

/// Warns about the first Argo Workflows variable in the text.
fn argo_variable(text: &str) -> Option<String> {
    text.split("{{").skip(1).find_map(|rest| {
        let variable = rest.split_once("}}")?.0;
        let (_, equivalent) = ARGO_VARIABLES.iter().find(|(start, _)| starts_with_word(variable.trim(), start))?;
        Some(format!("{{{{{variable}}}}} is Argo Workflows syntax and is not expanded; use {equivalent}"))
    })
}

/// Warns about the first Limpet expression in a step's script, where expressions are not expanded.
fn expression_in_script(step: &Value) -> Option<String> {
    let script = step["script"].as_str()?;
    // A script's own `item` is an ordinary variable.
    let sets_item = script.contains("item=") || script.contains(" item ") || !step["env"]["item"].is_null();
    let item_is_for_each_item = !step["forEach"].is_null() && !sets_item;
    script.split("${").skip(1).find_map(|rest| {
        let source = rest.split_once('}')?.0.trim();
        let is_expression =
            ["params.", "params[", "steps.", "steps[", "workflow."].iter().any(|prefix| source.starts_with(prefix));
        let is_item = item_is_for_each_item && starts_with_word(source, "item");
        if is_expression || is_item {
            Some(format!("${{{source}}} is not expanded in a script; pass it through env"))
        } else {
            None
        }
    })
}

/// Returns whether the text starts with `start` at a word boundary: `item` matches `item.name`, but not `items`.
fn starts_with_word(text: &str, start: &str) -> bool {
    let is_word = |character: char| character.is_alphanumeric() || character == '_';
    text.strip_prefix(start).is_some_and(|rest| !start.ends_with(is_word) || !rest.starts_with(is_word))
}
