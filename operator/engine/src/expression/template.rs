//! Strings and JSON values that contain `${…}` expressions. The result of an expression is never expanded again.

use limpet_crds::FieldError;
use limpet_protocol::{MAX_KEY_BYTES, Reference, replace_references};
use serde_json::Value;

use super::{Budget, CompileEnv, Depth, Expression, Scope, Unloaded, error::ExpressionError};

/// The maximum size of one argument or environment value. Linux allows 128 KiB, including a variable's name.
const MAX_ARGUMENT_BYTES: usize = 127 << 10;

/// The state of rendering one field, or all the fields of one task.
#[derive(Default)]
pub struct Rendering {
    budget: Budget,
    /// For a task, the files that have become paths within text. Anywhere else, such a file is written as JSON.
    pub files: Option<Vec<Reference>>,
}

impl Rendering {
    pub fn of_task() -> Self {
        Self { budget: Budget::default(), files: Some(Vec::new()) }
    }

    /// Returns a string as it is, and any other value as JSON. In a task, a file becomes the path that it will have.
    fn text_of(&mut self, mut value: Value) -> String {
        if let Some(files) = &mut self.files {
            replace_references(&mut value, &mut |file| {
                let path = format!("{}/{}", file.placeholder(files.len()), file.name()?);
                files.push(file);
                Some(path.into())
            });
        }
        match value {
            Value::String(text) => text,
            other => other.to_string(),
        }
    }
}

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
    pub fn render_argument(&self, scope: &Scope<'_>, rendering: &mut Rendering) -> Result<String, FieldError> {
        let word = self.join(scope, rendering, |value| value)?;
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
        self.join(scope, &mut Rendering::default(), |value| value)
    }

    /// Renders the text for comparison with another. A file counts by its name and digest, and not by where it is stored.
    pub fn render_identity(&self, scope: &Scope<'_>) -> Result<String, FieldError> {
        self.join(scope, &mut Rendering::of_task(), |value| value)
    }

    /// Returns whether any of its expressions reads `variable`.
    pub fn reads(&self, variable: &str) -> bool {
        self.parts.iter().any(|part| match part {
            Part::Expression(expression) => expression.reads.variables.contains(variable),
            Part::Literal(_) | Part::Broken(_) => false,
        })
    }

    /// Returns whether the text as it was written, without the results of its expressions, has a wildcard.
    pub fn is_pattern(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Literal(text) if text.contains(['*', '?', '['])))
    }

    /// Renders the text as a glob, in which the result of an expression matches only itself.
    pub fn render_pattern(&self, scope: &Scope<'_>) -> Result<String, FieldError> {
        self.join(scope, &mut Rendering::default(), |value| glob::Pattern::escape(&value))
    }

    /// Notes the stored values that must be loaded to render the text. `depth` applies if it is one whole expression.
    pub fn find_unloaded(&self, scope: &Scope<'_>, depth: Depth, unloaded: &mut Unloaded) {
        let depth = if self.parts.len() == 1 { depth } else { Depth::All };
        for part in &self.parts {
            if let Part::Expression(expression) = part {
                expression.find_unloaded(scope, depth, unloaded);
            }
        }
    }

    /// Renders the text as a JSON value. A string that is one whole expression keeps the type of that expression's
    /// result.
    fn render(&self, scope: &Scope<'_>, depth: Depth, rendering: &mut Rendering) -> Result<Value, FieldError> {
        match self.parts.as_slice() {
            [whole] => self.render_part(whole, scope, depth, rendering),
            _ => self.join(scope, rendering, |value| value).map(Value::String),
        }
    }

    /// Renders the text as a string, and passes the text of each expression's result through `escape`.
    fn join(
        &self,
        scope: &Scope<'_>,
        rendering: &mut Rendering,
        escape: fn(String) -> String,
    ) -> Result<String, FieldError> {
        let mut joined = String::new();
        for part in &self.parts {
            let value = self.render_part(part, scope, Depth::All, rendering)?;
            let text = rendering.text_of(value);
            joined += &if matches!(part, Part::Literal(_)) { text } else { escape(text) };
        }
        Ok(joined)
    }

    fn render_part(
        &self,
        part: &Part,
        scope: &Scope<'_>,
        depth: Depth,
        rendering: &mut Rendering,
    ) -> Result<Value, FieldError> {
        match part {
            Part::Literal(text) => Ok(Value::from(text.as_str())),
            Part::Expression(expression) => {
                expression.evaluate(scope, depth, &mut rendering.budget).map_err(FieldError::at(&self.path))
            }
            Part::Broken(problem) => Err(FieldError::new(&self.path, problem.to_string())),
        }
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
        let value = self.0.render(scope, Depth::Top, &mut Rendering::default())?;
        match value {
            Value::Bool(is_true) => Ok(is_true),
            other => Err(FieldError::new(&self.0.path, format!("must be true or false, but is {}", describe(&other)))),
        }
    }

    pub fn find_unloaded(&self, scope: &Scope<'_>, unloaded: &mut Unloaded) {
        self.0.find_unloaded(scope, Depth::Top, unloaded);
    }

    /// Returns whether the condition reads `variable`.
    pub fn reads(&self, variable: &str) -> bool {
        self.0.reads(variable)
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
        match self.render_to(scope, Depth::Top, &mut Rendering::default())? {
            Value::Array(items) => Ok(items),
            other => Err(FieldError::new(path, format!("must be a list, but is {}", describe(&other)))),
        }
    }

    /// Renders the value, with a budget of its own.
    pub fn render(&self, scope: &Scope<'_>) -> Result<Value, FieldError> {
        self.render_within(scope, &mut Rendering::default())
    }

    /// Renders only the named fields of an object. A field is `None` if the value lacks it, or is no object.
    ///
    /// If the whole value is in the artifact store, its reference stands for each of its fields.
    pub fn render_fields(&self, names: &[String], scope: &Scope<'_>) -> Result<Vec<Option<Value>>, FieldError> {
        match self {
            Self::Text(_) if !names.is_empty() => {
                let whole = self.render(scope)?;
                let is_stored = Reference::stored_value(&whole).is_some();
                let field = |name| if is_stored { Some(&whole) } else { whole.get(name) };
                Ok(names.iter().map(|name| field(name).cloned()).collect())
            }
            _ => names.iter().map(|name| self.field(name).map(|field| field.render(scope)).transpose()).collect(),
        }
    }

    /// Returns whether the result of [`Self::render_fields`] may depend on `variable`.
    pub fn fields_read(&self, names: &[String], variable: &str) -> bool {
        match self {
            Self::Text(text) => !names.is_empty() && text.reads(variable),
            _ => names.iter().filter_map(|name| self.field(name)).any(|field| field.reads(variable)),
        }
    }

    fn field(&self, name: &str) -> Option<&Self> {
        let Self::Object(fields) = self else { return None };
        fields.iter().find(|(key, _)| key == name).map(|(_, field)| field)
    }

    fn reads(&self, variable: &str) -> bool {
        match self {
            Self::Constant(_) => false,
            Self::Text(text) => text.reads(variable),
            Self::List(items) => items.iter().any(|item| item.reads(variable)),
            Self::Object(fields) => fields.iter().any(|(_, field)| field.reads(variable)),
        }
    }

    /// Renders the value as one of several fields.
    pub fn render_within(&self, scope: &Scope<'_>, rendering: &mut Rendering) -> Result<Value, FieldError> {
        self.render_to(scope, Depth::Nothing, rendering)
    }

    /// Notes the stored values that must be loaded to render the value. `depth` applies if it is one whole expression.
    pub fn find_unloaded(&self, scope: &Scope<'_>, depth: Depth, unloaded: &mut Unloaded) {
        match self {
            Self::Constant(_) => {}
            Self::Text(text) => text.find_unloaded(scope, depth, unloaded),
            Self::List(items) => items.iter().for_each(|item| item.find_unloaded(scope, Depth::Nothing, unloaded)),
            Self::Object(fields) => {
                fields.iter().for_each(|(_, field)| field.find_unloaded(scope, Depth::Nothing, unloaded))
            }
        }
    }

    fn render_to(&self, scope: &Scope<'_>, depth: Depth, rendering: &mut Rendering) -> Result<Value, FieldError> {
        match self {
            Self::Constant(value) => Ok(value.clone()),
            Self::Text(text) => text.render(scope, depth, rendering),
            Self::List(items) => items.iter().map(|item| item.render_within(scope, rendering)).collect(),
            Self::Object(fields) => {
                fields.iter().map(|(key, field)| Ok((key.clone(), field.render_within(scope, rendering)?))).collect()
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
