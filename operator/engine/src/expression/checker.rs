//! Finds what an expression reads, and refuses names that it cannot see.

use std::collections::BTreeSet;

use cel::{IdedExpr, common::ast::Expr};
use limpet_crds::did_you_mean;
use serde_json::Value;

use super::{MAX_DEPTH, Scope, named_field, operands};
use crate::plan::Purpose;

/// Names that parse as variables but belong to CEL.
const BUILT_IN: [&str; 13] = [
    "bool",
    "bytes",
    "double",
    "int",
    "list",
    "map",
    "math",
    "null_type",
    "optional",
    "string",
    "strings",
    "type",
    "uint",
];

/// What one field's expressions can see when they are checked.
#[derive(Clone, Default)]
pub struct Sight<'a> {
    pub variables: Vec<&'static str>,
    /// `params` and `workflow`, if they are known already and the expression is sure to be evaluated.
    pub known: Option<Scope<'a>>,
    pub all_steps: &'a [&'a str],
    /// The steps that this one depends on, directly or not.
    pub ancestors: &'a [&'a str],
    pub purpose: Purpose,
}

impl Sight<'_> {
    pub fn with(&self, more: impl IntoIterator<Item = &'static str>) -> Self {
        Self { variables: self.variables.iter().copied().chain(more).collect(), ..self.clone() }
    }
}

#[derive(Debug, Default)]
pub struct Reads {
    pub variables: BTreeSet<String>,
    pub steps: BTreeSet<String>,
    params: BTreeSet<String>,
    all_params: bool,
}

impl Reads {
    pub fn params_in<'a>(&self, scope: &Scope<'a>) -> impl Iterator<Item = (&'a str, &'a Value)> {
        let all = scope.params.into_iter().flatten().map(|(name, value)| (name.as_str(), value));
        all.filter(|(name, _)| self.all_params || self.params.contains(*name))
    }
}

pub struct Checker<'a> {
    sight: &'a Sight<'a>,
    locals: Vec<&'a str>,
    reads: Reads,
}

impl<'a> Checker<'a> {
    pub fn check(tree: &'a IdedExpr, sight: &'a Sight<'a>) -> Result<Reads, String> {
        let mut checker = Self { sight, locals: Vec::new(), reads: Reads::default() };
        checker.visit(tree, 0).map(|()| checker.reads)
    }

    fn visit(&mut self, node: &'a IdedExpr, depth: u16) -> Result<(), String> {
        let purpose = self.sight.purpose;
        if depth > 2 * MAX_DEPTH {
            purpose.check(|| Err("the expression is nested too deeply"))?;
        }
        match (&node.expr, self.field_of_root(node)) {
            (_, Some(("steps", name))) => self.step(name),
            (_, Some(("params", name))) => {
                self.reads.variables.insert("params".into());
                self.reads.params.insert(name.into());
                Ok(())
            }
            (Expr::Ident(name), _) => self.variable(name),
            (Expr::Struct(_), _) => Err("write an object as {'key': value}".into()),
            (Expr::Comprehension(each), _) => {
                self.visit(&each.iter_range, depth + 1)?;
                self.visit(&each.accu_init, depth + 1)?;
                let outer = self.locals.len();
                self.locals
                    .extend([&each.iter_var, &each.accu_var].into_iter().chain(&each.iter_var2).map(String::as_str));
                for part in [&each.loop_cond, &each.loop_step, &each.result] {
                    self.visit(part, depth + 1)?;
                }
                self.locals.truncate(outer);
                Ok(())
            }
            _ => operands(node).into_iter().try_for_each(|operand| self.visit(operand, depth + 1)),
        }
    }

    /// The two names in `root.field` or `root['field']`.
    fn field_of_root(&self, node: &'a IdedExpr) -> Option<(&'a str, &'a str)> {
        let (operand, field) = named_field(node)?;
        let Expr::Ident(root) = &operand.expr else { return None };
        let root = root.as_str();
        (self.sight.variables.contains(&root) && !self.locals.contains(&root)).then_some((root, field))
    }

    fn variable(&mut self, name: &str) -> Result<(), String> {
        if self.locals.contains(&name) || BUILT_IN.contains(&name) {
            return Ok(());
        }
        if self.sight.variables.contains(&name) {
            self.reads.all_params |= name == "params";
            self.reads.steps.extend(self.sight.ancestors.iter().filter(|_| name == "steps").map(|it| it.to_string()));
            self.reads.variables.insert(name.into());
            return Ok(());
        }
        let mut params = self.sight.known.iter().filter_map(|known| known.params).flat_map(|params| params.keys());
        Err(match (params.find(|param| param.split('-').skip(1).any(|part| part == name)), name) {
            (Some(param), _) => format!("a hyphen means minus; write params['{param}']"),
            (_, "item") if self.sight.variables.contains(&"steps") => {
                "item is known only in a step with forEach".into()
            }
            _ => format!(
                "{name} is not known here: use {}, or write $${{ for a literal ${{",
                self.sight.variables.join(", ")
            ),
        })
    }

    fn step(&mut self, name: &str) -> Result<(), String> {
        let Sight { ancestors, all_steps, .. } = self.sight;
        let starts_like_it = |step: &&&str| step.strip_prefix(name).is_some_and(|rest| rest.starts_with(['-', '.']));
        if ancestors.contains(&name) {
            self.reads.variables.insert("steps".into());
            self.reads.steps.insert(name.into());
            Ok(())
        } else if let Some(meant) = ancestors.iter().find(starts_like_it) {
            Err(format!("no step is named {name}; write steps['{meant}']"))
        } else if all_steps.contains(&name) {
            Err(format!("step {name} is not a dependency of this step; add it to dependsOn"))
        } else if let Some(meant) = all_steps.iter().find(starts_like_it) {
            Err(format!("no step is named {name}; write steps['{meant}']"))
        } else {
            Err(format!("no step is named {name}{}", did_you_mean(name, all_steps.iter().copied())))
        }
    }
}
