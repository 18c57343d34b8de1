//! Handles `-p NAME=VALUE`: parses the flag, gives the value its type, and warns about unused params.

use std::collections::BTreeSet;

use anyhow::{Context, anyhow};
use limpet_crds::{WorkflowSpec, did_you_mean};
use limpet_engine::Templates;
use serde_json::Value;

use crate::manifests::warnings::strings_with_paths;

/// Splits NAME=VALUE at the first equals sign.
pub fn parse_assignment(text: &str) -> anyhow::Result<(String, String)> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.is_empty()).context("expected NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

/// Sets the `given` params in the spec. A value takes the type of the param's default or schema, and is never guessed:
/// `007` stays a string unless the param is known to be a number.
pub fn assign(spec: &mut WorkflowSpec, given: &[(String, String)], templates: &Templates) -> anyhow::Result<()> {
    let template = spec.template.as_ref().and_then(|name| templates.get(name));
    let schema = spec.params_schema.as_ref().or_else(|| template?.params_schema.as_ref()).cloned().unwrap_or_default();
    for (name, text) in given {
        let current = spec.params.get(name).or_else(|| template?.params.get(name));
        let value = match (current, schema["properties"][name]["type"].as_str()) {
            (None | Some(Value::Null), Some(kind)) if kind != "string" => {
                serde_json::from_str(text).map_err(|_| anyhow!("-p {name}: {text:?} is not JSON of the type {kind}"))?
            }
            (None | Some(Value::String(_) | Value::Null), _) => text.as_str().into(),
            (Some(current), _) => (serde_json::from_str(text).ok())
                .filter(|value| std::mem::discriminant(value) == std::mem::discriminant(current))
                .ok_or_else(|| anyhow!("-p {name}: {text:?} is not JSON of the same type as {current}"))?,
        };
        spec.params.insert(name.clone(), value);
    }
    Ok(())
}

/// The params that the Workflows' expressions refer to. When in doubt, a param counts as used.
#[derive(Default)]
pub struct UsedParams {
    names: BTreeSet<String>,
    /// Whether an expression uses `params` as a whole or computes a name, so that it could read any param.
    may_use_any: bool,
}

impl UsedParams {
    /// Records the params that a spec and its template refer to.
    pub fn add(&mut self, spec: &WorkflowSpec, templates: &Templates) -> serde_json::Result<()> {
        let template = spec.template.as_ref().and_then(|name| templates.get(name));
        let fields = serde_json::to_value((spec, template))?;
        for (path, text) in strings_with_paths(String::new(), &fields) {
            // A script is never expanded, but an input or a variable may also be named `script`.
            let is_script = path.ends_with("].script") && !path.contains(".input");
            if !is_script && let Some((_, expressions)) = text.split_once("${") {
                for rest in expressions.split("params").skip(1) {
                    self.add_access(rest);
                }
            }
        }
        Ok(())
    }

    /// Records one use of `params` in an expression. `rest` is the text after the word `params`.
    fn add_access(&mut self, rest: &str) {
        let is_word = |character: char| character.is_alphanumeric() || character == '_';
        let name = if let Some(field) = rest.strip_prefix(".?").or_else(|| rest.strip_prefix('.')) {
            let after = field.trim_start_matches(is_word);
            let is_method_call = after.starts_with('(');
            if is_method_call { None } else { Some(&field[..field.len() - after.len()]) }
        } else {
            let quoted = rest.strip_prefix("['").or_else(|| rest.strip_prefix("[\""));
            let name = quoted.and_then(|key| key.split_once(['\'', '"']));
            name.filter(|(_, after)| after.starts_with(']')).map(|(name, _)| name)
        };
        match name {
            Some(name) => {
                self.names.insert(name.into());
            }
            None => self.may_use_any = true,
        }
    }

    /// Returns a warning if no expression uses the param.
    pub fn warning_about(&self, flag: &str, name: &str) -> Option<String> {
        if self.may_use_any || self.names.contains(name) {
            return None;
        }
        let hint = did_you_mean(name, self.names.iter().map(String::as_str));
        Some(format!("warning: {flag} {name}: no expression reads this param{hint}"))
    }
}
