//! Cost limits for expressions, estimated from the sizes of their inputs.
//!
//! The CEL library has no budget of its own, and the engine evaluates the expressions of every namespace on one thread.

use cel::{
    IdedExpr,
    common::ast::{Expr, LiteralValue},
};
use limpet_protocol::{MAX_TASK_BYTES, encode};
use serde_json::Value;

use super::{Scope, checker::Reads, error::Problem, operands};

/// The cost limit, in bytes produced. One loop iteration counts as [`ITERATION_COST`] bytes.
const BUDGET: f64 = 64.0 * 1024.0 * 1024.0;
const ITERATION_COST: f64 = 640.0;

/// The estimated size of a value.
#[derive(Clone, Copy, Default)]
struct Size {
    bytes: f64,
    /// The number of elements in the value itself.
    length: f64,
    /// The number of elements in the longest list or object inside the value.
    inner_length: f64,
}

impl Size {
    fn of(value: &Value, scope: &Scope<'_>) -> Self {
        let (value, scope) = &scope.enter(value);
        match value {
            Value::String(text) => Self { bytes: 1.0 + text.len() as f64, ..Self::default() },
            Value::Array(items) => Self::container(items.iter().map(|item| Self::of(item, scope))),
            Value::Object(fields) => Self::container(fields.values().map(|field| Self::of(field, scope))),
            _ => Self { bytes: 8.0, ..Self::default() },
        }
    }

    /// Returns the size of a list or object whose elements have these sizes.
    fn container(parts: impl Iterator<Item = Self>) -> Self {
        parts.fold(Self { bytes: 1.0, ..Self::default() }, |all, part| Self {
            bytes: all.bytes + part.bytes,
            length: all.length + 1.0,
            inner_length: all.inner_length.max(part.length).max(part.inner_length),
        })
    }

    /// Returns the average size of one element.
    fn element(self) -> Self {
        Self { bytes: self.bytes / self.length.max(1.0), length: self.inner_length, ..self }
    }
}

/// The remaining budget for evaluation cost and result size. All the expressions of one field, or of one step's input,
/// arguments and env, share one budget.
pub struct Budget {
    work: f64,
    bytes: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { work: BUDGET, bytes: MAX_TASK_BYTES }
    }
}

impl Budget {
    /// Deducts the estimated cost of evaluating `tree`, and fails if that exceeds the budget.
    pub(super) fn charge_evaluation(
        &mut self,
        tree: &IdedExpr,
        scope: &Scope<'_>,
        reads: &Reads,
    ) -> Result<(), Problem> {
        let mut estimator = Estimator { scope, reads, locals: Vec::new() };
        let (_, work) = estimator.estimate(tree);
        self.work -= work;
        if self.work >= 0.0 {
            return Ok(());
        }
        Err(Problem::TooCostly)
    }

    /// Deducts the size of a result, and fails if that exceeds the budget.
    pub(super) fn charge_result(&mut self, value: &Value) -> Result<(), Problem> {
        let Some(remaining) = self.bytes.checked_sub(encode(value).len()) else {
            return Err(Problem::TooLarge);
        };
        self.bytes = remaining;
        Ok(())
    }
}

/// A visitor that estimates the cost of an expression without evaluating it.
struct Estimator<'a> {
    scope: &'a Scope<'a>,
    reads: &'a Reads,
    /// The variables that the enclosing comprehensions define, with their sizes.
    locals: Vec<(&'a str, Size)>,
}

impl<'a> Estimator<'a> {
    /// Returns the estimated size of the node's value, and the estimated cost of computing it.
    fn estimate(&mut self, node: &'a IdedExpr) -> (Size, f64) {
        let shadows_a_variable = self.locals.iter().any(|(name, _)| self.reads.variables.contains(*name));
        if !shadows_a_variable && let Some(value) = self.scope.resolve_path(node) {
            return (Size::of(value, self.scope), 0.0);
        }
        let (sizes, works): (Vec<Size>, Vec<f64>) =
            operands(node).into_iter().map(|operand| self.estimate(operand)).unzip();
        let work = works.iter().sum::<f64>();
        let all = Size::container(sizes.iter().copied());
        let first = sizes.first().copied().unwrap_or_default();
        let size = match &node.expr {
            Expr::Ident(name) => return (self.variable_size(name), 0.0),
            Expr::Literal(LiteralValue::String(text)) => {
                Size { bytes: 1.0 + text.inner().len() as f64, ..Size::default() }
            }
            Expr::Literal(_) => Size { bytes: 8.0, ..Size::default() },
            Expr::Select(_) => return (Size { length: first.inner_length, ..first }, work),
            Expr::Comprehension(comprehension) => {
                let (range, work) = self.estimate(&comprehension.iter_range);
                let outer_locals = self.locals.len();
                self.locals.push((comprehension.iter_var.as_str(), range.element()));
                if let Some(second_variable) = &comprehension.iter_var2 {
                    self.locals.push((second_variable.as_str(), range.element()));
                }
                self.locals.push((comprehension.accu_var.as_str(), Size::default()));
                let (body, body_work) = self.estimate(&comprehension.loop_step);
                self.locals.truncate(outer_locals);
                let size =
                    Size { bytes: range.length * body.bytes, length: range.length, inner_length: body.inner_length };
                return (size, work + range.length * (ITERATION_COST + body_work));
            }
            Expr::Call(call) => match call.func_name.as_str() {
                "_[_]" | "_[?_]" | "_?._" => return (Size { length: first.inner_length, ..first }, work),
                "size" => return (Size { bytes: 8.0, ..Size::default() }, work),
                // These read their operands and return a small value.
                "@in" | "_==_" | "_!=_" | "contains" | "startsWith" | "endsWith" | "matches" => {
                    return (Size { bytes: 8.0, ..Size::default() }, work + all.bytes / 8.0);
                }
                "replace" => {
                    let growth =
                        sizes.get(1).zip(sizes.get(2)).map_or(1.0, |(old, new)| new.bytes / old.bytes.max(2.0));
                    Size { bytes: first.bytes * (2.0 * growth).max(1.0), ..first }
                }
                "join" => Size { bytes: first.bytes + first.length * (all.bytes - first.bytes), ..Size::default() },
                "split" => {
                    let pieces = if shadows_a_variable { None } else { self.count_split_pieces(node) };
                    Size { length: pieces.unwrap_or(first.bytes), ..first }
                }
                _ => Size {
                    bytes: all.bytes,
                    length: sizes.iter().map(|size| size.length).sum(),
                    inner_length: sizes.iter().map(|size| size.inner_length).fold(0.0, f64::max),
                },
            },
            _ => all,
        };
        (size, work + size.bytes / 4.0)
    }

    /// Returns the number of pieces that a `split` call produces, if its text and separator are known without
    /// evaluation.
    fn count_split_pieces(&self, node: &IdedExpr) -> Option<f64> {
        let [text, IdedExpr { expr: Expr::Literal(LiteralValue::String(separator)), .. }, ..] = operands(node)[..]
        else {
            return None;
        };
        Some(self.scope.resolve_path(text)?.as_str()?.split(separator.inner()).count() as f64)
    }

    fn variable_size(&self, name: &str) -> Size {
        let size_of = |value| Size::of(value, self.scope);
        let outputs = self.reads.steps.iter().filter_map(|step| Some(self.scope.steps?.get(step)?.0));
        let artifacts = self.reads.steps.iter().filter_map(|step| self.scope.steps?.artifacts(step));
        match (self.locals.iter().rfind(|(local, _)| *local == name), name) {
            (Some((_, size)), _) => *size,
            (_, "params") => Size::container(self.reads.params_in(self.scope).map(|(_, value)| size_of(value))),
            (_, "steps") => Size::container(outputs.chain(artifacts).map(size_of)),
            _ => self.scope.variable(name).map(size_of).unwrap_or_default(),
        }
    }
}
