//! Static checking of an expression: finds what the expression reads, and rejects names that are not in scope.

use std::collections::BTreeSet;

use cel::{IdedExpr, common::ast::Expr};
use limpet_crds::did_you_mean;
use serde_json::Value;

use super::{MAX_DEPTH, Scope, error::Problem, named_field, operands};
use crate::purpose::Purpose;

/// The names that parse as variables but are CEL's own types and namespaces.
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

/// The compile-time environment of one field: the variables and steps that its expressions may refer to.
#[derive(Clone, Default)]
pub struct CompileEnv<'a> {
    pub variables: Vec<&'static str>,
    /// The values of `params` and `workflow`, if they are already known and the expression is certain to be evaluated.
    pub known: Option<Scope<'a>>,
    pub all_steps: &'a [&'a str],
    /// The steps that the field's step depends on, directly or indirectly.
    pub ancestors: &'a [&'a str],
    /// The names of the artifacts of each step, except for those that run a child.
    pub artifacts: &'a [(&'a str, Vec<&'a str>)],
    pub purpose: Purpose,
}

impl CompileEnv<'_> {
    /// Returns a copy in which the variables in `more` are also defined.
    pub fn with(&self, more: impl IntoIterator<Item = &'static str>) -> Self {
        Self { variables: self.variables.iter().copied().chain(more).collect(), ..self.clone() }
    }
}

/// The variables, steps and params that an expression reads.
#[derive(Debug, Default)]
pub struct Reads {
    pub variables: BTreeSet<String>,
    pub steps: BTreeSet<String>,
    params: BTreeSet<String>,
    /// Whether the expression uses `params` as a whole, and so may read any param.
    all_params: bool,
}

impl Reads {
    /// Returns the params in `scope` that the expression reads.
    pub fn params_in<'a>(&self, scope: &Scope<'a>) -> impl Iterator<Item = (&'a str, &'a Value)> {
        let all = scope.params.into_iter().flatten().map(|(name, value)| (name.as_str(), value));
        all.filter(|(name, _)| self.all_params || self.params.contains(*name))
    }
}

/// A visitor that checks the names in an expression and collects its [`Reads`].
pub struct Checker<'a> {
    env: &'a CompileEnv<'a>,
    /// The variables that the enclosing comprehensions define.
    locals: Vec<&'a str>,
    reads: Reads,
}

impl<'a> Checker<'a> {
    /// Checks `tree` against `env`, and returns what the expression reads.
    pub fn check(tree: &'a IdedExpr, env: &'a CompileEnv<'a>) -> Result<Reads, Problem> {
        let mut checker = Self { env, locals: Vec::new(), reads: Reads::default() };
        checker.visit(tree, 0)?;
        Ok(checker.reads)
    }

    fn visit(&mut self, node: &'a IdedExpr, depth: u16) -> Result<(), Problem> {
        let purpose = self.env.purpose;
        if depth > 2 * MAX_DEPTH {
            purpose.check(|| Err(Problem::TooDeepToCheck))?;
        }
        purpose.check(|| self.check_artifact(node))?;
        match (&node.expr, self.root_and_field(node)) {
            (_, Some(("steps", name))) => self.check_step(name),
            (_, Some(("params", name))) => {
                self.reads.variables.insert("params".into());
                self.reads.params.insert(name.into());
                Ok(())
            }
            (Expr::Ident(name), _) => self.check_variable(name),
            (Expr::Struct(_), _) => Err(Problem::StructLiteral),
            (Expr::Comprehension(comprehension), _) => {
                self.visit(&comprehension.iter_range, depth + 1)?;
                self.visit(&comprehension.accu_init, depth + 1)?;
                let outer_locals = self.locals.len();
                self.locals.push(&comprehension.iter_var);
                self.locals.push(&comprehension.accu_var);
                if let Some(second_variable) = &comprehension.iter_var2 {
                    self.locals.push(second_variable);
                }
                for part in [&comprehension.loop_cond, &comprehension.loop_step, &comprehension.result] {
                    self.visit(part, depth + 1)?;
                }
                self.locals.truncate(outer_locals);
                Ok(())
            }
            _ => {
                for operand in operands(node) {
                    self.visit(operand, depth + 1)?;
                }
                Ok(())
            }
        }
    }

    /// Returns the two names in `root.field` or `root['field']`, if `root` is a variable that no local shadows.
    fn root_and_field(&self, node: &'a IdedExpr) -> Option<(&'a str, &'a str)> {
        let (operand, field) = named_field(node)?;
        let Expr::Ident(root) = &operand.expr else { return None };
        let root = root.as_str();
        let is_global = self.env.variables.contains(&root) && !self.locals.contains(&root);
        if is_global { Some((root, field)) } else { None }
    }

    /// Checks that `steps.STEP.artifacts.NAME` is declared, so that a typo does not wait until that step has run.
    fn check_artifact(&self, node: &'a IdedExpr) -> Result<(), Problem> {
        let Some((of_step, name)) = named_field(node) else { return Ok(()) };
        let Some((step_node, "artifacts")) = named_field(of_step) else { return Ok(()) };
        let Some(("steps", step)) = self.root_and_field(step_node) else { return Ok(()) };
        match self.env.artifacts.iter().find(|(known, _)| *known == step) {
            Some((_, declared)) if !declared.contains(&name) => {
                let hint = did_you_mean(name, declared.iter().copied());
                Err(Problem::UnknownArtifact { step: step.into(), name: name.into(), hint })
            }
            _ => Ok(()),
        }
    }

    /// Checks that a variable is defined, and records that the expression reads it.
    fn check_variable(&mut self, name: &str) -> Result<(), Problem> {
        if self.locals.contains(&name) || BUILT_IN.contains(&name) {
            return Ok(());
        }
        if self.env.variables.contains(&name) {
            // The variable is used as a whole, so the expression may read any of its fields.
            match name {
                "params" => self.reads.all_params = true,
                "steps" => self.reads.steps.extend(self.env.ancestors.iter().map(|step| step.to_string())),
                _ => {}
            }
            self.reads.variables.insert(name.into());
            return Ok(());
        }
        Err(self.unknown_variable(name))
    }

    /// Returns the most likely cause of an unknown variable.
    fn unknown_variable(&self, name: &str) -> Problem {
        // `params.batch-size` parses as `params.batch - size`, so the unknown variable is part of a param's name.
        if let Some(params) = self.env.known.and_then(|known| known.params)
            && let Some(param) = params.keys().find(|param| param.split('-').skip(1).any(|part| part == name))
        {
            return Problem::HyphenInParam(param.clone());
        }
        if name == "item" && self.env.variables.contains(&"steps") {
            return Problem::ItemWithoutForEach;
        }
        Problem::UnknownVariable { name: name.into(), defined: self.env.variables.clone() }
    }

    /// Checks that a step is a dependency, and records that the expression reads it.
    fn check_step(&mut self, name: &str) -> Result<(), Problem> {
        let CompileEnv { ancestors, all_steps, .. } = self.env;
        let has_name_as_prefix =
            |step: &&&str| step.strip_prefix(name).is_some_and(|rest| rest.starts_with(['-', '.']));
        if ancestors.contains(&name) {
            self.reads.variables.insert("steps".into());
            self.reads.steps.insert(name.into());
            Ok(())
        } else if let Some(suggestion) = ancestors.iter().find(has_name_as_prefix) {
            Err(Problem::PartialStepName { name: name.into(), full_name: suggestion.to_string() })
        } else if all_steps.contains(&name) {
            Err(Problem::NotADependency(name.into()))
        } else if let Some(suggestion) = all_steps.iter().find(has_name_as_prefix) {
            Err(Problem::PartialStepName { name: name.into(), full_name: suggestion.to_string() })
        } else {
            Err(Problem::UnknownStep { name: name.into(), hint: did_you_mean(name, all_steps.iter().copied()) })
        }
    }
}
