//! `${…}`: CEL expressions, checked when a run is submitted and evaluated over JSON.

mod arithmetic;
mod checker;
mod convert;
mod cost;
mod selection;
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
use serde_json::{Map, Value};

pub use self::{
    checker::Sight,
    cost::Allowance,
    template::{Condition, Template, Text},
};
use self::{
    checker::{Checker, Reads},
    convert::{cel_map, to_json},
    selection::Selection,
};

/// With the depth, this bounds the stack that parsing and evaluation take.
const MAX_LENGTH: usize = 1024;
const MAX_DEPTH: u16 = 32;

static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib().with_optional_support(true);
    for extension in [cel::extensions::strings, cel::extensions::math] {
        // This fails only where two extensions declare the same function, and the tests call into both.
        let _ = env.add_extension(extension);
    }
    Arc::new(env)
});

pub trait Steps {
    /// A step's output and phase.
    fn get(&self, name: &str) -> Option<(&Value, Phase)>;
}

/// The values of the variables.
#[derive(Clone, Copy, Default)]
pub struct Scope<'a> {
    pub params: Option<&'a Map<String, Value>>,
    pub steps: Option<&'a dyn Steps>,
    /// The others, such as `workflow` and `item`.
    pub variables: &'a [(&'a str, &'a Value)],
}

impl<'a> Scope<'a> {
    fn variable(&self, name: &str) -> Option<&'a Value> {
        self.variables.iter().find(|(known, _)| *known == name).map(|(_, value)| *value)
    }

    /// The value of a plain path such as `steps.list.output[0]`, found without copying what lies around it.
    fn follow(&self, node: &IdedExpr) -> Option<&'a Value> {
        if let Expr::Ident(name) = &node.expr {
            return self.variable(name);
        }
        let (operand, key) = self.access(node)?;
        let is = |node: &IdedExpr, name: &str| matches!(&node.expr, Expr::Ident(it) if it == name);
        if is(operand, "params") {
            return self.params?.get(key.as_str()?);
        }
        if let Some((_, step)) = self.access(operand).filter(|(root, _)| is(root, "steps")) {
            return self.steps?.get(step.as_str()?).map(|(output, _)| output).filter(|_| key == "output");
        }
        match (self.follow(operand)?, key) {
            (Value::Object(fields), Value::String(name)) => fields.get(&name),
            (Value::Array(items), Value::Number(index)) => items.get(usize::try_from(index.as_u64()?).ok()?),
            _ => None,
        }
    }

    /// Splits `a.b` or `a[b]` into `a` and the value of `b`.
    fn access<'n>(&self, node: &'n IdedExpr) -> Option<(&'n IdedExpr, Value)> {
        match &node.expr {
            Expr::Select(select) if !select.test => Some((&select.operand, select.field.as_str().into())),
            Expr::Call(call) if call.func_name == operators::INDEX => {
                let [operand, index] = call.args.as_slice() else { return None };
                let key = match &index.expr {
                    Expr::Literal(LiteralValue::String(name)) => name.inner().into(),
                    Expr::Literal(LiteralValue::Int(index)) => (*index.inner()).into(),
                    _ => self.follow(index).filter(|key| key.is_string() || key.is_u64())?.clone(),
                };
                Some((operand, key))
            }
            _ => None,
        }
    }
}

#[derive(Debug)]
pub struct Expression {
    source: String,
    tree: IdedExpr,
    reads: Reads,
    selection: Selection,
}

impl Expression {
    fn compile(source: &str, sight: &Sight<'_>) -> Result<Self, String> {
        if source.len() > MAX_LENGTH {
            sight.purpose.check(|| Err(format!("an expression may be at most {MAX_LENGTH} characters long")))?;
        }
        let in_context = |problem| in_context(source, problem);
        let tree = contain(|| {
            let parsed = ENV.parser().max_recursion_depth(MAX_DEPTH).parse(source);
            parsed.map_err(|errors| match errors.errors.first().map(|first| &first.msg) {
                Some(message) if message.contains("Recursion limit") => {
                    format!("it may be at most {MAX_DEPTH} levels deep")
                }
                message => message.cloned().unwrap_or_else(|| "syntax error".into()),
            })
        })
        .map_err(in_context)?;

        let reads = Checker::check(&tree, sight).map_err(in_context)?;
        let expression = Self { source: source.into(), selection: Selection::of(&tree), tree, reads };
        let is_enough = |known: &Scope<'_>| {
            expression.reads.variables.iter().all(|name| name == "params" || known.variable(name).is_some())
        };
        if let Some(known) = sight.known.filter(|known| is_enough(known) && known.follow(&expression.tree).is_none()) {
            // So a missing param is found before any step has used a GPU.
            sight.purpose.check(|| expression.evaluate(&known, &mut Allowance::default()).map(drop))?;
        }
        Ok(expression)
    }

    fn evaluate(&self, scope: &Scope<'_>, allowance: &mut Allowance) -> Result<Value, String> {
        let work = || {
            if let Some(value) = scope.follow(&self.tree) {
                return allowance.make_room_for(value).map(|()| value.clone());
            }
            allowance.spend_on(&self.tree, scope, &self.reads)?;
            let value = match arithmetic::resolve(self.context(scope), &self.tree) {
                Ok(value) => to_json(&value)?,
                Err(ExecutionError::NoSuchKey(key)) => {
                    let params = scope.params.filter(|_| self.source.contains(&format!("params.{key}")));
                    let hint = did_you_mean(&key, params.into_iter().flat_map(Map::keys).map(String::as_str));
                    return Err(format!("there is no field {key:?}{hint}"));
                }
                Err(error) => return Err(crate::clip(&error.to_string(), 300)),
            };
            allowance.make_room_for(&value).map(|()| value)
        };
        contain(work).map_err(|problem| in_context(&self.source, problem))
    }

    /// Holds only what the expression reads, since each value is copied into it.
    fn context(&self, scope: &Scope<'_>) -> Context<'static, 'static> {
        let mut context = Context::with_env(Arc::clone(&ENV));
        for name in &self.reads.variables {
            let selection = self.selection.field(name);
            let value = match name.as_str() {
                "params" => {
                    cel_map(self.reads.params_in(scope).map(|(name, it)| (name, selection.field(name).copy(it))))
                }
                "steps" => cel_map(self.reads.steps.iter().filter_map(|name| {
                    let (output, phase) = scope.steps?.get(name)?;
                    let output = selection.field(name).field("output").copy(output);
                    Some((name.as_str(), cel_map([("output", output), ("phase", phase.to_string().into())])))
                })),
                _ => scope.variable(name).map_or(cel::Value::Null, |value| selection.copy(value)),
            };
            context.add_variable_from_value(name, value);
        }
        context
    }
}

fn in_context(source: &str, problem: String) -> String {
    format!("${{{}}}: {problem}", crate::clip(source, 200))
}

/// A user's text must not be able to end the operator through a fault in the CEL library.
fn contain<T>(work: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("this is not valid CEL".into()))
}

/// Splits `a.b` or `a['b']` into `a` and the name.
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

/// The operands of a node, but for those of a loop.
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
