//! Arithmetic that mixes integers and floats, as in `0.1 * 10`.
//!
//! CEL keeps the two types apart. JSON does not, so the type of a numeric param is often accidental.

use cel::{
    Context, ExecutionError, IdedExpr, Value,
    common::ast::{EntryExpr, Expr, operators},
};

type Operation = fn(Value, Value) -> Result<Value, ExecutionError>;

/// Each operator, with the name and body of the function that replaces it. The names cannot be written in source text.
const OPERATIONS: [(&str, &str, Operation); 4] = [
    (operators::ADD, "@add", |left, right| left + right),
    (operators::SUBSTRACT, "@subtract", |left, right| left - right),
    (operators::MULTIPLY, "@multiply", |left, right| left * right),
    (operators::DIVIDE, "@divide", |left, right| left / right),
];

/// Evaluates the tree. If that fails, retries with each integer converted to a float where the other operand is a
/// float.
pub fn resolve(mut context: Context<'_, '_>, tree: &IdedExpr) -> Result<Value, ExecutionError> {
    let error = match context.resolve(tree) {
        Ok(value) => return Ok(value),
        Err(error) => error,
    };
    for (_, name, operation) in OPERATIONS {
        let widened = move |left: Value, right: Value| operation(widen(&left, &right), widen(&right, &left));
        if context.add_function(name, widened).is_err() {
            return Err(error);
        }
    }
    let mut tree = tree.clone();
    replace_operators(&mut tree);
    context.resolve(&tree)
}

/// Converts `value` to a float if it is an integer and `other` is a float.
fn widen(value: &Value, other: &Value) -> Value {
    match (value, other) {
        (Value::Int(integer), Value::Float(_)) => Value::Float(*integer as f64),
        (Value::UInt(integer), Value::Float(_)) => Value::Float(*integer as f64),
        _ => value.clone(),
    }
}

/// Replaces the arithmetic operators in the tree with calls to the functions in [`OPERATIONS`].
fn replace_operators(node: &mut IdedExpr) {
    match &mut node.expr {
        Expr::Call(call) => {
            // `map` and `filter` append with `+ [item]`, which the library does in place.
            let appends = call.args.last().is_some_and(|operand| matches!(operand.expr, Expr::List(_)));
            let operation = OPERATIONS.iter().find(|(operator, ..)| *operator == call.func_name);
            if let Some((_, name, _)) = operation
                && !appends
            {
                call.func_name = (*name).into();
            }
            for operand in call.target.as_deref_mut().into_iter().chain(&mut call.args) {
                replace_operators(operand);
            }
        }
        Expr::Select(select) => replace_operators(&mut select.operand),
        Expr::List(list) => {
            for element in &mut list.elements {
                replace_operators(element);
            }
        }
        Expr::Map(map) => {
            for entry in &mut map.entries {
                if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                    replace_operators(&mut entry.key);
                    replace_operators(&mut entry.value);
                }
            }
        }
        Expr::Comprehension(comprehension) => {
            for part in [
                &mut comprehension.iter_range,
                &mut comprehension.accu_init,
                &mut comprehension.loop_step,
                &mut comprehension.result,
            ] {
                replace_operators(part);
            }
        }
        _ => {}
    }
}
