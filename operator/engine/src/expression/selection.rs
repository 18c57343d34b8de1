//! Selects the fields that an expression names, so that only those are copied into its CEL context.
//!
//! Without this, each item of a fan-out would copy all the other items.

use std::collections::BTreeMap;

use cel::{IdedExpr, common::ast::Expr};
use serde_json::Value;

use super::{
    Scope, Unloaded,
    convert::{cel_map, to_cel},
    named_field, operands,
};

/// A tree of the fields that an expression reads from a value.
#[derive(Debug, Default)]
pub struct Selection {
    /// Whether the whole value is needed, rather than only `fields`.
    is_whole: bool,
    fields: BTreeMap<String, Selection>,
}

static EMPTY: Selection = Selection { is_whole: false, fields: BTreeMap::new() };

impl Selection {
    /// Returns the selection of an expression. Its top-level fields are the variables.
    pub fn of(tree: &IdedExpr) -> Self {
        let mut selection = Self::default();
        let mut unvisited = vec![tree];
        while let Some(node) = unvisited.pop() {
            match (selection.insert_path(node), &node.expr) {
                (Some(leaf), _) => leaf.is_whole = true,
                (None, Expr::Comprehension(comprehension)) => {
                    unvisited.extend([
                        &comprehension.iter_range,
                        &comprehension.accu_init,
                        &comprehension.loop_cond,
                        &comprehension.loop_step,
                        &comprehension.result,
                    ]);
                }
                (None, _) => unvisited.extend(operands(node)),
            }
        }
        selection
    }

    /// Adds the node's path to the selection, and returns the selection at the end of that path. Returns `None` unless
    /// the node is a variable, or a chain of named fields that starts at a variable.
    fn insert_path(&mut self, node: &IdedExpr) -> Option<&mut Self> {
        let (parent, name) = match (&node.expr, named_field(node)) {
            (Expr::Ident(name), _) => (self, name.as_str()),
            (_, Some((operand, name))) => (self.insert_path(operand)?, name),
            _ => return None,
        };
        Some(parent.fields.entry(name.into()).or_default())
    }

    /// Returns the selection within the field `name`.
    pub fn field(&self, name: &str) -> &Self {
        if self.is_whole { self } else { self.fields.get(name).unwrap_or(&EMPTY) }
    }

    /// Converts the selected parts of `value` to a CEL value.
    pub fn copy(&self, value: &Value, scope: &Scope<'_>) -> cel::Value {
        let (value, scope) = &scope.enter(value);
        match value {
            _ if self.is_whole => to_cel(value, scope),
            Value::Object(object) => cel_map(
                self.fields
                    .iter()
                    .filter_map(|(name, selection)| Some((name.as_str(), selection.copy(object.get(name)?, scope)))),
            ),
            _ if self.fields.is_empty() => cel::Value::Null,
            _ => to_cel(value, scope),
        }
    }

    /// Notes the stored values that [`Self::copy`] would meet, and that are not loaded.
    pub fn find_unloaded(&self, value: &Value, scope: &Scope<'_>, unloaded: &mut Unloaded) {
        match value {
            _ if self.is_whole => scope.note_all(value, unloaded),
            _ if self.fields.is_empty() => {}
            Value::Object(object) => {
                scope.note_top(value, unloaded);
                for (name, selection) in &self.fields {
                    if let Some(field) = object.get(name) {
                        selection.find_unloaded(field, scope, unloaded);
                    }
                }
            }
            _ => scope.note_all(value, unloaded),
        }
    }
}
