//! The `${…}` expressions in a spec. They are written in CEL, checked when a run is submitted, and evaluated over JSON.
//!
//! [`Text`], [`Condition`] and [`Template`] are the compiled forms of fields that contain expressions. A field is
//! compiled against a [`CompileEnv`], which lists the names that it may use. It is evaluated against a [`Scope`], which
//! has their values, and within a [`Budget`], which limits the cost.

mod arithmetic;
mod checker;
mod convert;
mod cost;
mod error;
mod selection;
mod stored;
mod template;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, LazyLock},
};

use cel::{
    Context, Env, ExecutionError, IdedExpr,
    common::ast::{Expr, LiteralValue, operators},
};
use limpet_crds::{Phase, did_you_mean};
use limpet_protocol::Reference;
use serde_json::{Map, Value};

pub use self::{
    checker::CompileEnv,
    stored::{Depth, StoredValues, Unloaded, forget_places},
    template::{Condition, Rendering, Template, Text},
};
use self::{
    checker::{Checker, Reads},
    convert::{cel_map, to_json},
    cost::Budget,
    error::{ExpressionError, Problem},
    selection::Selection,
};

/// The maximum length of an expression. Together with [`MAX_DEPTH`], it bounds the stack that parsing and evaluation
/// use.
const MAX_LENGTH: usize = 1024;
const MAX_DEPTH: u16 = 32;

/// The CEL environment that all expressions share: the standard library, optionals, and the strings and math
/// extensions.
static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib().with_optional_support(true);
    for extension in [cel::extensions::strings, cel::extensions::math] {
        // This fails only if two extensions declare the same function. The tests call functions from both.
        let _ = env.add_extension(extension);
    }
    Arc::new(env)
});

/// A source of values for the `steps` variable.
pub trait Steps {
    /// Returns the output and phase of the step with this name.
    fn get(&self, name: &str) -> Option<(&Value, Phase)>;

    /// Returns the artifacts of the step with this name, if it is a step that has any.
    fn artifacts(&self, _name: &str) -> Option<&Value> {
        None
    }

    /// Returns what is loaded of the run's stored values, unless it has none.
    fn stored_values(&self) -> Option<&StoredValues> {
        None
    }
}

/// The values of the variables that an expression is evaluated with.
#[derive(Clone, Copy, Default)]
pub struct Scope<'a> {
    pub params: Option<&'a Map<String, Value>>,
    pub steps: Option<&'a dyn Steps>,
    /// The variables other than `params` and `steps`, such as `workflow` and `item`.
    pub variables: &'a [(&'a str, &'a Value)],
}

impl<'a> Scope<'a> {
    fn variable(&self, name: &str) -> Option<&'a Value> {
        self.variables.iter().find(|(known, _)| *known == name).map(|(_, value)| *value)
    }

    /// Returns the value of a plain path such as `steps.list.output[0]`, without copying the values that contain it.
    ///
    /// Returns `None` if the node is not a plain path, or if the path does not exist.
    fn resolve_path(&self, node: &IdedExpr) -> Option<&'a Value> {
        if let Expr::Ident(name) = &node.expr {
            return self.variable(name);
        }
        let (operand, key) = self.split_access(node)?;
        let is_ident = |node: &IdedExpr, name: &str| matches!(&node.expr, Expr::Ident(ident) if ident == name);
        if is_ident(operand, "params") {
            return self.params?.get(key.as_str()?);
        }
        if let Some((root, step)) = self.split_access(operand)
            && is_ident(root, "steps")
        {
            return match key.as_str()? {
                "output" => self.steps?.get(step.as_str()?).map(|(output, _)| output),
                "artifacts" => self.steps?.artifacts(step.as_str()?),
                _ => None,
            };
        }
        match (self.open(self.resolve_path(operand)?), key) {
            // The fields of a reference are not those of the value that it stands for.
            (object, _) if self.stored_values().is_some() && Reference::stored_value(object).is_some() => None,
            (Value::Object(fields), Value::String(name)) => fields.get(&name),
            (Value::Array(items), Value::Number(index)) => items.get(usize::try_from(index.as_u64()?).ok()?),
            _ => None,
        }
    }

    /// Returns the reference at which a plain path stops, if it leads into a stored value that is not loaded.
    fn unloaded_on_path(&self, node: &IdedExpr) -> Option<&'a Value> {
        let (operand, _) = self.split_access(node)?;
        match self.resolve_path(operand) {
            Some(value) => Reference::stored_value(self.open(value)).map(|_| value),
            None => self.unloaded_on_path(operand),
        }
    }

    /// Splits `a.b` or `a[b]` into `a` and the value of `b`.
    fn split_access<'n>(&self, node: &'n IdedExpr) -> Option<(&'n IdedExpr, Value)> {
        match &node.expr {
            Expr::Select(select) if !select.test => Some((&select.operand, select.field.as_str().into())),
            Expr::Call(call) if call.func_name == operators::INDEX => {
                let [operand, index] = call.args.as_slice() else { return None };
                let key = match &index.expr {
                    Expr::Literal(LiteralValue::String(name)) => name.inner().into(),
                    Expr::Literal(LiteralValue::Int(index)) => (*index.inner()).into(),
                    _ => self.resolve_path(index).filter(|key| key.is_string() || key.is_u64())?.clone(),
                };
                Some((operand, key))
            }
            _ => None,
        }
    }
}

/// One parsed and checked CEL expression.
#[derive(Debug)]
pub struct Expression {
    source: String,
    tree: IdedExpr,
    reads: Reads,
    selection: Selection,
}

impl Expression {
    /// Parses `source` and checks that it uses only the names in `env`.
    fn compile(source: &str, env: &CompileEnv<'_>) -> Result<Self, ExpressionError> {
        if source.len() > MAX_LENGTH {
            env.purpose.check(|| Err(ExpressionError::TooLong))?;
        }
        let add_source = |problem: Problem| problem.within(source);
        let tree = catch_panic(|| parse(source)).map_err(add_source)?;
        let reads = Checker::check(&tree, env).map_err(add_source)?;
        let expression = Self { source: source.into(), selection: Selection::of(&tree), tree, reads };

        if let Some(known) = &env.known
            && expression.can_evaluate_in(known)
            && known.resolve_path(&expression.tree).is_none()
        {
            // Evaluate the expression now, so that a missing param is found before any step has used a GPU.
            env.purpose.check(|| expression.evaluate(known, Depth::Nothing, &mut Budget::default()).map(drop))?;
        }
        Ok(expression)
    }

    /// Returns whether `scope` has every variable that the expression reads, assuming that it has the params.
    fn can_evaluate_in(&self, scope: &Scope<'_>) -> bool {
        self.reads.variables.iter().all(|name| name == "params" || scope.variable(name).is_some())
    }

    /// Evaluates the expression, and charges its cost and the size of its result to `budget`.
    fn evaluate(&self, scope: &Scope<'_>, depth: Depth, budget: &mut Budget) -> Result<Value, ExpressionError> {
        let evaluate = || {
            let mut unloaded = Unloaded::default();
            self.find_unloaded(scope, depth, &mut unloaded);
            unloaded.check()?;
            if let Some(value) = scope.resolve_path(&self.tree) {
                let value = if depth == Depth::Nothing { value } else { scope.open(value) };
                budget.charge_result(value)?;
                let mut value = value.clone();
                if depth == Depth::All {
                    scope.expand(&mut value);
                }
                return Ok(value);
            }
            budget.charge_evaluation(&self.tree, scope, &self.reads)?;
            let value = match arithmetic::resolve(self.context(scope), &self.tree) {
                Ok(value) => to_json(&value)?,
                Err(ExecutionError::NoSuchKey(key)) => return Err(self.missing_field(&key, scope)),
                Err(error) => return Err(Problem::Cel(crate::text::clip(&error.to_string(), 300))),
            };
            budget.charge_result(&value)?;
            Ok(value)
        };
        catch_panic(evaluate).map_err(|problem| problem.within(&self.source))
    }

    /// Notes the stored values that must be loaded before the expression can be evaluated.
    fn find_unloaded(&self, scope: &Scope<'_>, depth: Depth, unloaded: &mut Unloaded) {
        if scope.stored_values().is_none() {
            return;
        }
        match (scope.resolve_path(&self.tree), depth) {
            (Some(_), Depth::Nothing) => {}
            (Some(value), Depth::Top) => scope.note_top(value, unloaded),
            (Some(value), Depth::All) => scope.note_all(value, unloaded),
            (None, _) => match scope.unloaded_on_path(&self.tree) {
                Some(reference) => scope.note_top(reference, unloaded),
                None => {
                    for (selection, value) in self.selected(scope) {
                        selection.find_unloaded(value, scope, unloaded);
                    }
                }
            },
        }
    }

    /// Returns each value that the expression reads, with what it reads of it.
    fn selected<'a>(&'a self, scope: &Scope<'a>) -> Vec<(&'a Selection, &'a Value)> {
        let of_params = self.selection.field("params");
        let mut selected: Vec<_> =
            self.reads.params_in(scope).map(|(name, param)| (of_params.field(name), param)).collect();
        for name in &self.reads.steps {
            let (Some(steps), of_step) = (scope.steps, self.selection.field("steps").field(name)) else { continue };
            selected.extend(steps.get(name).map(|(output, _)| (of_step.field("output"), output)));
            selected.extend(steps.artifacts(name).map(|artifacts| (of_step.field("artifacts"), artifacts)));
        }
        for name in &self.reads.variables {
            selected.extend(scope.variable(name).map(|value| (self.selection.field(name), value)));
        }
        selected
    }

    /// Returns the error for a missing field. If the field is a param, it suggests a similar one.
    fn missing_field(&self, key: &str, scope: &Scope<'_>) -> Problem {
        let is_param = self.source.contains(&format!("params.{key}"));
        let hint = match scope.params {
            Some(params) if is_param => did_you_mean(key, params.keys().map(String::as_str)),
            _ => String::new(),
        };
        Problem::MissingField { name: key.into(), hint }
    }

    /// Builds the CEL context. It contains only what the expression reads, because each value is copied into it.
    fn context(&self, scope: &Scope<'_>) -> Context<'static, 'static> {
        let mut context = Context::with_env(Arc::clone(&ENV));
        for name in &self.reads.variables {
            let selection = self.selection.field(name);
            let value = match name.as_str() {
                "params" => cel_map(
                    self.reads.params_in(scope).map(|(name, param)| (name, selection.field(name).copy(param, scope))),
                ),
                "steps" => cel_map(self.reads.steps.iter().filter_map(|name| {
                    let (output, phase) = scope.steps?.get(name)?;
                    let copy = |field, value| (field, selection.field(name).field(field).copy(value, scope));
                    let artifacts = scope.steps?.artifacts(name).map(|artifacts| copy("artifacts", artifacts));
                    let fields = [copy("output", output), ("phase", phase.to_string().into())];
                    Some((name.as_str(), cel_map(fields.into_iter().chain(artifacts))))
                })),
                _ => scope.variable(name).map_or(cel::Value::Null, |value| selection.copy(value, scope)),
            };
            context.add_variable_from_value(name, value);
        }
        context
    }
}

/// Parses CEL source text, and returns only the first error.
fn parse(source: &str) -> Result<IdedExpr, Problem> {
    let parsed = ENV.parser().max_recursion_depth(MAX_DEPTH).parse(source);
    parsed.map_err(|errors| match errors.errors.first().map(|first| &first.msg) {
        Some(message) if message.contains("Recursion limit") => Problem::TooDeepToParse,
        Some(message) => Problem::Cel(message.clone()),
        None => Problem::Cel("syntax error".into()),
    })
}

/// Runs `work` and turns a panic into an error, so that user input cannot crash the operator through a bug in the CEL
/// library.
fn catch_panic<T>(work: impl FnOnce() -> Result<T, Problem>) -> Result<T, Problem> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(Problem::LibraryPanicked))
}

/// Splits `a.b` or `a['b']` into `a` and the field name.
fn named_field(node: &IdedExpr) -> Option<(&IdedExpr, &str)> {
    match &node.expr {
        Expr::Select(select) => Some((&select.operand, select.field.as_str())),
        Expr::Call(call) if call.func_name == operators::INDEX => match call.args.as_slice() {
            [operand, IdedExpr { expr: Expr::Literal(LiteralValue::String(name)), .. }] => {
                Some((operand, name.inner()))
            }
            _ => None,
        },
        _ => None,
    }
}

/// Returns the operands of a node. A comprehension has none here, so callers handle its parts themselves.
fn operands(node: &IdedExpr) -> Vec<&IdedExpr> {
    use cel::common::ast::EntryExpr;
    match &node.expr {
        Expr::Select(select) => vec![&select.operand],
        Expr::Call(call) => call.target.as_deref().into_iter().chain(&call.args).collect(),
        Expr::List(list) => list.elements.iter().collect(),
        Expr::Map(map) => (map.entries.iter())
            .flat_map(|entry| match &entry.expr {
                EntryExpr::MapEntry(entry) => vec![&entry.key, &entry.value],
                EntryExpr::StructField(field) => vec![&field.value],
            })
            .collect(),
        _ => Vec::new(),
    }
}
