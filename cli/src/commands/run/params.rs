//! `-p NAME=VALUE`

use std::collections::BTreeSet;

use anyhow::anyhow;
use limpet_crds::{WorkflowSpec, did_you_mean};
use limpet_engine::Templates;
use serde_json::Value;

use crate::manifests::warnings::strings;

pub fn assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

/// A value is never guessed at: `007` stays text unless the param is known to be a number.
pub fn assign(spec: &mut WorkflowSpec, given: &[(String, String)], templates: &Templates) -> anyhow::Result<()> {
    let template = spec.template.as_ref().and_then(|name| templates.get(name));
    let schema = spec.params_schema.as_ref().or_else(|| template?.params_schema.as_ref()).cloned().unwrap_or_default();
    for (name, text) in given {
        let present = spec.params.get(name).or_else(|| template?.params.get(name));
        let value = match (present, schema["properties"][name]["type"].as_str()) {
            (None | Some(Value::Null), Some(kind)) if kind != "string" => {
                serde_json::from_str(text).map_err(|_| anyhow!("-p {name}: {text:?} is not JSON of the type {kind}"))?
            }
            (None | Some(Value::String(_) | Value::Null), _) => text.as_str().into(),
            (Some(present), _) => (serde_json::from_str(text).ok())
                .filter(|value| std::mem::discriminant(value) == std::mem::discriminant(present))
                .ok_or_else(|| anyhow!("-p {name}: {text:?} is not JSON of the same type as {present}"))?,
        };
        spec.params.insert(name.clone(), value);
    }
    Ok(())
}

/// The params that the Workflows' expressions name. In doubt, a param counts as read.
#[derive(Default)]
pub struct Reads {
    names: BTreeSet<String>,
    /// An expression takes `params` whole, or computes a name.
    is_any: bool,
}

impl Reads {
    pub fn add(&mut self, spec: &WorkflowSpec, templates: &Templates) -> serde_json::Result<()> {
        let template = spec.template.as_ref().and_then(|name| templates.get(name));
        let fields = serde_json::to_value((spec, template))?;
        for (path, text) in strings(String::new(), &fields) {
            // A script is never expanded, but an input or a variable may have that name.
            let is_script = path.ends_with("].script") && !path.contains(".input");
            if let Some((_, expressions)) = text.split_once("${").filter(|_| !is_script) {
                expressions.split("params").skip(1).for_each(|rest| self.add_access(rest));
            }
        }
        Ok(())
    }

    /// `rest` is the text after the word `params`.
    fn add_access(&mut self, rest: &str) {
        let is_word = |character: char| character.is_alphanumeric() || character == '_';
        let name = if let Some(field) = rest.strip_prefix(".?").or_else(|| rest.strip_prefix('.')) {
            let after = field.trim_start_matches(is_word);
            Some(&field[..field.len() - after.len()]).filter(|_| !after.starts_with('('))
        } else {
            let quoted = rest.strip_prefix("['").or_else(|| rest.strip_prefix("[\""));
            let name = quoted.and_then(|key| key.split_once(['\'', '"']));
            name.filter(|(_, after)| after.starts_with(']')).map(|(name, _)| name)
        };
        match name {
            Some(name) => _ = self.names.insert(name.into()),
            None => self.is_any = true,
        }
    }

    pub fn warning_about(&self, name: &str) -> Option<String> {
        if self.is_any || self.names.contains(name) {
            return None;
        }
        let hint = did_you_mean(name, self.names.iter().map(String::as_str));
        Some(format!("warning: -p {name}: no expression reads this param{hint}"))
    }
}
