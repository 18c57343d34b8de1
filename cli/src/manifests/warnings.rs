//! Finds what is valid in a manifest, and yet is seldom what its author meant.

use limpet_crds::{FieldError, name_invisible};
use serde_json::Value;

use super::Manifest;

/// kubectl reads YAML 1.1, where these are booleans even as keys.
const TRUE_WORDS: [&str; 10] = ["y", "Y", "yes", "Yes", "YES", "on", "On", "ON", "True", "TRUE"];
const FALSE_WORDS: [&str; 10] = ["n", "N", "no", "No", "NO", "off", "Off", "OFF", "False", "FALSE"];

const DATA_FIELDS: [&str; 7] = ["input", "params", "paramsSchema", "data", "forEach", "message", "comment"];

/// The start of each of Argo's variables, and what stands for it here.
const ARGO_VARIABLES: [(&str, &str); 7] = [
    ("inputs.parameters.", "${params.NAME}"),
    ("workflow.parameters.", "${params.NAME}"),
    ("steps.", "${steps.NAME.output}"),
    ("tasks.", "${steps.NAME.output}"),
    ("workflow.", "${workflow.name}"),
    ("item", "${item}"),
    ("=", "${…}"),
];

/// Each names its file, line and field.
pub fn of(manifest: &Manifest) -> Vec<String> {
    if !manifest.is_limpets() {
        return Vec::new();
    }
    let mut found = boolean_keys(manifest);
    for (path, text) in strings("spec".into(), &manifest.object["spec"]) {
        found.extend(argo_variable(text).map(|problem| FieldError::new(&path, problem)));
        found.extend(invisible_in_code(&path, text).map(|problem| FieldError::new(&path, problem)));
    }
    for list in ["steps", "finally"] {
        for (index, step) in manifest.object["spec"][list].as_array().into_iter().flatten().enumerate() {
            let path = format!("spec.{list}[{index}].script");
            found.extend(expression_in_script(step).map(|problem| FieldError::new(path, problem)));
        }
    }
    found.into_iter().map(|warning| format!("warning: {}", manifest.locate(&warning))).collect()
}

/// Every string in the value, with its path.
pub fn strings(path: String, value: &Value) -> Vec<(String, &str)> {
    match value {
        Value::String(text) => vec![(path, text)],
        Value::Array(items) => {
            items.iter().enumerate().flat_map(|(index, item)| strings(format!("{path}[{index}]"), item)).collect()
        }
        Value::Object(fields) => fields.iter().flat_map(|(key, it)| strings(format!("{path}.{key}"), it)).collect(),
        _ => Vec::new(),
    }
}

fn boolean_keys(manifest: &Manifest) -> Vec<FieldError> {
    // Only the text can tell whether a key is quoted, and reading it again is slow.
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

fn as_boolean(key: &str) -> Option<bool> {
    if TRUE_WORDS.contains(&key) { Some(true) } else { FALSE_WORDS.contains(&key).then_some(false) }
}

/// In a name or a command, such a character is a mistake that no later message would show. In data it is ordinary.
fn invisible_in_code(path: &str, text: &str) -> Option<String> {
    let is_data = path.split(['.', '[']).any(|field| DATA_FIELDS.contains(&field));
    // A program's own escapes are visible enough.
    name_invisible(&text.replace('\\', "")).filter(|_| !is_data).map(|character| format!("it holds {character}"))
}

fn argo_variable(text: &str) -> Option<String> {
    text.split("{{").skip(1).find_map(|rest| {
        let variable = rest.split_once("}}")?.0;
        let (_, ours) = ARGO_VARIABLES.iter().find(|(start, _)| starts_with_word(variable.trim(), start))?;
        Some(format!("{{{{{variable}}}}} is Argo's syntax, and stays as text here; write {ours}"))
    })
}

fn expression_in_script(step: &Value) -> Option<String> {
    let script = step["script"].as_str()?;
    // A script's own `item` is an ordinary variable.
    let sets_item = script.contains("item=") || script.contains(" item ") || !step["env"]["item"].is_null();
    let means_our_item = !step["forEach"].is_null() && !sets_item;
    script.split("${").skip(1).find_map(|rest| {
        let source = rest.split_once('}')?.0.trim();
        let is_ours = ["params.", "params[", "steps.", "steps[", "workflow."].iter().any(|it| source.starts_with(it));
        let is_item = means_our_item && starts_with_word(source, "item");
        (is_ours || is_item).then(|| format!("${{{source}}} is not expanded in a script; pass it through env"))
    })
}

/// `item` starts `item.name`, and not `items`.
fn starts_with_word(text: &str, start: &str) -> bool {
    let is_word = |character: char| character.is_alphanumeric() || character == '_';
    text.strip_prefix(start).is_some_and(|rest| !start.ends_with(is_word) || !rest.starts_with(is_word))
}
