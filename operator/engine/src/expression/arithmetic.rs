//! Arithmetic that mixes whole numbers and fractions, as in `0.1 * 10`.
//!
//! CEL keeps the two apart. JSON does not, so whether a param is one or the other is often chance.

use cel::{
    Context, ExecutionError, IdedExpr, Value,
    common::ast::{EntryExpr, Expr, operators},
};

type Operation = fn(Value, Value) -> Result<Value, ExecutionError>;

/// Each operator, with the function that stands in for it. No source text can spell these names.
const OPERATIONS: [(&str, &str, Operation); 4] = [
    (operators::ADD, "@add", |left, right| left + right),
    (operators::SUBSTRACT, "@subtract", |left, right| left - right),
    (operators::MULTIPLY, "@multiply", |left, right| left * right),
    (operators::DIVIDE, "@divide", |left, right| left / right),
];

/// Evaluates the tree. If CEL refuses it, tries again with each whole number that meets a fraction made a fraction.
pub fn resolve(mut context: Context<'_, '_>, tree: &IdedExpr) -> Result<Value, ExecutionError> {
    let refusal = match context.resolve(tree) {
        Ok(value) => return Ok(value),
        Err(refusal) => refusal,
    };
    for (_, name, operation) in OPERATIONS {
        let widened = move |left: Value, right: Value| operation(widen(&left, &right), widen(&right, &left));
        if context.add_function(name, widened).is_err() {
            return Err(refusal);
        }
    }
    let mut tree = tree.clone();
    replace_operators(&mut tree);
    context.resolve(&tree)
}

fn widen(value: &Value, other: &Value) -> Value {
    match (value, other) {
        (Value::Int(whole), Value::Float(_)) => Value::Float(*whole as f64),
        (Value::UInt(whole), Value::Float(_)) => Value::Float(*whole as f64),
        _ => value.clone(),
    }
}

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
        Expr::List(list) => list.elements.iter_mut().for_each(replace_operators),
        Expr::Map(map) => {
            for entry in &mut map.entries {
                if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                    replace_operators(&mut entry.key);
                    replace_operators(&mut entry.value);
                }
            }
        }
        Expr::Comprehension(each) => {
            for part in [&mut each.iter_range, &mut each.accu_init, &mut each.loop_step, &mut each.result] {
                replace_operators(part);
            }
        }
        _ => {}
    }
}
