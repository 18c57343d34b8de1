//! Strings and JSON values that contain `${…}` expressions. The result of an expression is never expanded again.

use limpet_crds::FieldError;
use limpet_protocol::MAX_KEY_BYTES;
use serde_json::Value;

use super::{Budget, CompileEnv, Expression, Scope, error::ExpressionError};

/// The maximum size of one argument or environment value. Linux allows 128 KiB, including a variable's name.
const MAX_ARGUMENT_BYTES: usize = 127 << 10;

/// A compiled string, which consists of literal text and expressions.
#[derive(Debug)]
pub struct Text {
    /// The path of the field in the manifest, for error messages.
    path: String,
    parts: Vec<Part>,
}

/// One compiled part of a [`Text`].
#[derive(Debug)]
enum Part {
    Literal(String),
    Expression(Expression),
    /// The error for a stored expression that this release cannot compile. Only a step that evaluates it fails.
    Broken(Box<ExpressionError>),
}

impl Text {
    /// Compiles the string in the field at `path`.
    pub fn compile(path: String, text: &str, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        let compile = |piece| match piece {
            Piece::Literal(text) => Ok(Part::Literal(text.into())),
            Piece::Expression(source) => Expression::compile(source, env).map(Part::Expression),
            Piece::Unclosed(_) => Err(ExpressionError::Unclosed),
        };
        let parts = split(text)
            .into_iter()
            .map(|piece| env.purpose.or_else(compile(piece), |error| Part::Broken(Box::new(error))));
        let parts = parts.collect::<Result<_, _>>().map_err(FieldError::at(&path))?;
        Ok(Self { path, parts })
    }

    /// Compiles an element of `command`.
    ///
    /// The element must be one expression, `--flag=` followed by one expression, or plain text, so that a value cannot
    /// become part of a shell command line. In plain text, a shell's own `${NAME}` is left unchanged.
    pub fn compile_argument(path: String, text: &str, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        let pieces = split(text);
        let is_expanded = match pieces.as_slice() {
            [Piece::Expression(_)] => true,
            [Piece::Literal(flag), Piece::Expression(source)] => is_flag(flag) && is_cel(source, env),
            _ => false,
        };
        if is_expanded {
            return Self::compile(path, text, env);
        }
        let mut literal = String::new();
        for piece in pieces {
            match piece {
                Piece::Expression(source) if reads_a_variable(source, env) => {
                    let problem =
                        format!("${{{source}}} must be the whole element, or follow --flag=; or pass it through env");
                    env.purpose.check(|| Err(FieldError::new(&path, problem)))?;
                    // Only recovery gets here. The release that admitted this run treated the expression as plain text.
                    literal.extend(["${", source, "}"]);
                }
                Piece::Expression(source) => literal.extend(["${", source, "}"]),
                Piece::Literal(text) | Piece::Unclosed(text) => literal.push_str(text),
            }
        }
        Ok(Self { path, parts: vec![Part::Literal(literal)] })
    }

    /// Renders the text as an argument or environment value for a process.
    pub fn render_argument(&self, scope: &Scope<'_>, budget: &mut Budget) -> Result<String, FieldError> {
        let word = as_text(self.render(scope, budget)?);
        if word.len() > MAX_ARGUMENT_BYTES {
            let problem = format!(
                "is {} bytes long, but the limit for an argument or variable is {MAX_ARGUMENT_BYTES}; use input",
                word.len()
            );
            return Err(FieldError::new(&self.path, problem));
        }
        if word.contains('\0') {
            return Err(FieldError::new(
                &self.path,
                "contains a NUL byte, which cannot be passed to a process; use input",
            ));
        }
        Ok(word)
    }

    /// Renders a sticky, limit or idempotency key.
    pub fn render_key(&self, scope: &Scope<'_>) -> Result<String, FieldError> {
        let key = self.render_text(scope)?;
        if key.len() > MAX_KEY_BYTES {
            return Err(FieldError::new(
                &self.path,
                format!("is {} bytes long; the limit is {MAX_KEY_BYTES}", key.len()),
            ));
        }
        Ok(key)
    }

    /// Renders the text as a string, with a budget of its own.
    pub fn render_text(&self, scope: &Scope<'_>) -> Result<String, FieldError> {
        self.render(scope, &mut Budget::default()).map(as_text)
    }

    /// Renders the text as a JSON value. A string that is one whole expression keeps the type of that expression's
    /// result.
    fn render(&self, scope: &Scope<'_>, budget: &mut Budget) -> Result<Value, FieldError> {
        let mut render_part = |part: &Part| match part {
            Part::Literal(text) => Ok(Value::from(text.as_str())),
            Part::Expression(expression) => expression.evaluate(scope, budget).map_err(FieldError::at(&self.path)),
            Part::Broken(problem) => Err(FieldError::new(&self.path, problem.to_string())),
        };
        match self.parts.as_slice() {
            [whole] => render_part(whole),
            parts => {
                parts.iter().map(|part| render_part(part).map(as_text)).collect::<Result<_, _>>().map(Value::String)
            }
        }
    }
}

/// Returns a string as it is, and any other value as JSON.
fn as_text(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

/// Returns whether the text is a flag prefix such as `--learning-rate=` or `-D=`.
fn is_flag(text: &str) -> bool {
    let name = text.strip_prefix('-').and_then(|rest| rest.strip_suffix('=')).unwrap_or_default();
    name.contains(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Returns whether `source` is a CEL expression, rather than a shell's `${HOME}` or `${1}`, which a program may expand
/// itself.
fn is_cel(source: &str, env: &CompileEnv<'_>) -> bool {
    let is_positional_parameter = source.bytes().all(|byte| byte.is_ascii_digit());
    reads_a_variable(source, env) || (!is_positional_parameter && Expression::compile(source, env).is_ok())
}

/// Returns whether `source` appears to use one of the variables in `env`. It only searches the text, because `source`
/// may not be CEL.
fn reads_a_variable(source: &str, env: &CompileEnv<'_>) -> bool {
    let is_read = |name: &&str| {
        source.trim() == *name || source.contains(&format!("{name}.")) || source.contains(&format!("{name}["))
    };
    env.variables.iter().any(is_read)
}

/// A compiled condition, which is one whole expression that evaluates to true or false.
#[derive(Debug)]
pub struct Condition(Text);

impl Condition {
    /// Compiles the condition in the field at `path`. A plain `true` or `false` is also accepted.
    pub fn compile(path: String, text: &str, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        let whole = match text.trim() {
            constant @ ("true" | "false") => format!("${{{constant}}}"),
            other => other.into(),
        };
        let compiled = Text::compile(path, &whole, env)?;
        if !matches!(compiled.parts.as_slice(), [Part::Expression(_)]) {
            let problem = "must be one whole expression, such as ${params.count > 0}";
            env.purpose.check(|| Err(FieldError::new(&compiled.path, problem)))?;
        }
        Ok(Self(compiled))
    }

    /// Evaluates the condition. A result that is not a boolean is an error.
    pub fn evaluate(&self, scope: &Scope<'_>) -> Result<bool, FieldError> {
        let value = self.0.render(scope, &mut Budget::default())?;
        match value {
            Value::Bool(is_true) => Ok(is_true),
            other => Err(FieldError::new(&self.0.path, format!("must be true or false, but is {}", describe(&other)))),
        }
    }

    /// Returns whether the condition reads `variable`.
    pub fn reads(&self, variable: &str) -> bool {
        self.0.parts.iter().any(|part| match part {
            Part::Expression(expression) => expression.reads.variables.contains(variable),
            Part::Literal(_) | Part::Broken(_) => false,
        })
    }
}

/// Describes a value for an error message.
fn describe(value: &Value) -> String {
    let kind = match value {
        Value::Null => return "null".into(),
        Value::Bool(_) => "the boolean",
        Value::Number(_) => "the number",
        Value::String(_) => "the string",
        Value::Array(_) => "the list",
        Value::Object(_) => "the object",
    };
    format!("{kind} {}", crate::text::clip(&value.to_string(), 60))
}

/// A compiled JSON value whose strings may contain expressions. Its keys are plain text.
#[derive(Debug)]
pub enum Template {
    Constant(Value),
    Text(Text),
    List(Vec<Template>),
    Object(Vec<(String, Template)>),
}

impl Template {
    /// Compiles the value of the field at `path`.
    pub fn compile(path: String, value: &Value, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        Ok(match value {
            Value::String(text) => Self::Text(Text::compile(path, text, env)?),
            Value::Array(items) => Self::List(
                (items.iter().enumerate())
                    .map(|(index, item)| Self::compile(format!("{path}[{index}]"), item, env))
                    .collect::<Result<_, _>>()?,
            ),
            Value::Object(fields) => Self::Object(
                (fields.iter())
                    .map(|(key, field)| Ok((key.clone(), Self::compile(format!("{path}.{key}"), field, env)?)))
                    .collect::<Result<_, FieldError>>()?,
            ),
            constant => Self::Constant(constant.clone()),
        })
    }

    /// Renders a value that must be a list. `path` names the field in the error if it is not.
    pub fn render_list(&self, path: &str, scope: &Scope<'_>) -> Result<Vec<Value>, FieldError> {
        match self.render(scope)? {
            Value::Array(items) => Ok(items),
            other => Err(FieldError::new(path, format!("must be a list, but is {}", describe(&other)))),
        }
    }

    /// Renders the value, with a budget of its own.
    pub fn render(&self, scope: &Scope<'_>) -> Result<Value, FieldError> {
        self.render_within(scope, &mut Budget::default())
    }

    /// Renders the value, and charges the cost to a shared `budget`.
    pub fn render_within(&self, scope: &Scope<'_>, budget: &mut Budget) -> Result<Value, FieldError> {
        match self {
            Self::Constant(value) => Ok(value.clone()),
            Self::Text(text) => text.render(scope, budget),
            Self::List(items) => items.iter().map(|item| item.render_within(scope, budget)).collect(),
            Self::Object(fields) => {
                fields.iter().map(|(key, field)| Ok((key.clone(), field.render_within(scope, budget)?))).collect()
            }
        }
    }
}

/// One part of a string, before it is compiled.
enum Piece<'a> {
    Literal(&'a str),
    Expression(&'a str),
    /// The rest of the text, starting at a `${` that has no closing brace.
    Unclosed(&'a str),
}

/// Splits text into literals and expressions. `$${` is the escape for a literal `${`.
fn split(mut text: &str) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            pieces.extend([Piece::Literal(before), Piece::Literal("${")]);
            text = after;
        } else if let Some(end) = find_closing_brace(after) {
            pieces.extend([Piece::Literal(before), Piece::Expression(&after[..end])]);
            text = &after[end + 1..];
        } else {
            pieces.extend([Piece::Literal(before), Piece::Unclosed(&text[before.len()..])]);
            text = "";
        }
    }
    pieces.push(Piece::Literal(text));
    pieces.retain(|piece| !matches!(piece, Piece::Literal("")));
    pieces
}

/// Returns the position of the brace that ends an expression, skipping the braces in CEL's maps and strings.
fn find_closing_brace(source: &str) -> Option<usize> {
    let mut depth = 0_usize;
    let mut quote = None;
    let mut characters = source.char_indices();
    while let Some((position, character)) = characters.next() {
        match (quote, character) {
            (Some(_), '\\') => {
                // Skip the escaped character.
                characters.next();
            }
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'') => quote = Some(character),
            (None, '{') => depth += 1,
            (None, '}') if depth == 0 => return Some(position),
            (None, '}') => depth -= 1,
            _ => {}
        }
    }
    None
}
