//! Strings and JSON values that hold `${…}`. What an expression yields is never scanned again.

use limpet_crds::FieldError;
use limpet_protocol::MAX_KEY_BYTES;
use serde_json::Value;

use super::{Allowance, Expression, Scope, Sight};

/// Linux takes 128 KiB, with a variable's name.
const MAX_WORD_BYTES: usize = 127 << 10;

#[derive(Debug)]
pub struct Text {
    path: String,
    parts: Vec<Part>,
}

#[derive(Debug)]
enum Part {
    Literal(String),
    Expression(Expression),
    /// A stored expression that this release cannot compile. It fails only a step that evaluates it.
    Broken(String),
}

impl Text {
    pub fn compile(path: String, text: &str, sight: &Sight<'_>) -> Result<Self, FieldError> {
        let compile = |piece| match piece {
            Piece::Literal(text) => Ok(Part::Literal(text.into())),
            Piece::Expression(source) => Expression::compile(source, sight).map(Part::Expression),
            Piece::Unclosed(_) => Err("a ${ is never closed; write $${ for a literal ${".into()),
        };
        let parts = split(text).into_iter().map(|piece| sight.purpose.or_else(compile(piece), Part::Broken));
        let parts = parts.collect::<Result<_, String>>().map_err(FieldError::at(&path))?;
        Ok(Self { path, parts })
    }

    /// An element of `command` is one expression, `--flag=` and one expression, or plain text, so that a value cannot
    /// become part of a shell line. Inside plain text, a shell's own `${NAME}` is left alone.
    pub fn compile_argument(path: String, text: &str, sight: &Sight<'_>) -> Result<Self, FieldError> {
        let pieces = split(text);
        let is_expanded = match pieces.as_slice() {
            [Piece::Expression(_)] => true,
            [Piece::Literal(flag), Piece::Expression(source)] => is_flag(flag) && is_cel(source, sight),
            _ => false,
        };
        if is_expanded {
            return Self::compile(path, text, sight);
        }
        let mut literal = String::new();
        for piece in pieces {
            match piece {
                Piece::Expression(source) if reads_a_variable(source, sight) => {
                    let problem =
                        format!("${{{source}}} must be the whole element, or follow --flag=; or pass it through env");
                    sight.purpose.check(|| Err(FieldError::new(&path, problem)))?;
                    // The release that admitted it took it for text.
                    literal.extend(["${", source, "}"]);
                }
                Piece::Expression(source) => literal.extend(["${", source, "}"]),
                Piece::Literal(text) | Piece::Unclosed(text) => literal.push_str(text),
            }
        }
        Ok(Self { path, parts: vec![Part::Literal(literal)] })
    }

    /// Renders text for a process, as an argument or in its environment.
    pub fn render_word(&self, scope: &Scope<'_>, allowance: &mut Allowance) -> Result<String, FieldError> {
        let word = as_text(self.render(scope, allowance)?);
        if word.len() > MAX_WORD_BYTES {
            let problem =
                format!("is {} bytes long, and a process can be given {MAX_WORD_BYTES} in one; use input", word.len());
            return Err(FieldError::new(&self.path, problem));
        }
        if word.contains('\0') {
            return Err(FieldError::new(&self.path, "holds a NUL, which no process can be given; use input"));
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

    pub fn render_text(&self, scope: &Scope<'_>) -> Result<String, FieldError> {
        self.render(scope, &mut Allowance::default()).map(as_text)
    }

    /// A string that is one whole expression keeps the value's type.
    fn render(&self, scope: &Scope<'_>, allowance: &mut Allowance) -> Result<Value, FieldError> {
        let mut value = |part: &Part| match part {
            Part::Literal(text) => Ok(Value::from(text.as_str())),
            Part::Expression(expression) => expression.evaluate(scope, allowance).map_err(FieldError::at(&self.path)),
            Part::Broken(problem) => Err(FieldError::new(&self.path, problem)),
        };
        match self.parts.as_slice() {
            [whole] => value(whole),
            parts => parts.iter().map(|part| value(part).map(as_text)).collect::<Result<_, _>>().map(Value::String),
        }
    }
}

fn as_text(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

/// Whether the text is like `--learning-rate=` or `-D=`.
fn is_flag(text: &str) -> bool {
    let name = text.strip_prefix('-').and_then(|rest| rest.strip_suffix('=')).unwrap_or_default();
    name.contains(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Tells an expression from a shell's `${HOME}` or `${1}`, which a program may expand itself.
fn is_cel(source: &str, sight: &Sight<'_>) -> bool {
    let is_position = source.bytes().all(|byte| byte.is_ascii_digit());
    reads_a_variable(source, sight) || (!is_position && Expression::compile(source, sight).is_ok())
}

fn reads_a_variable(source: &str, sight: &Sight<'_>) -> bool {
    let is_read = |name: &&str| {
        source.trim() == *name || source.contains(&format!("{name}.")) || source.contains(&format!("{name}["))
    };
    sight.variables.iter().any(is_read)
}

/// One whole expression that gives true or false.
#[derive(Debug)]
pub struct Condition(Text);

impl Condition {
    pub fn compile(path: String, text: &str, sight: &Sight<'_>) -> Result<Self, FieldError> {
        let whole = match text.trim() {
            constant @ ("true" | "false") => format!("${{{constant}}}"),
            other => other.into(),
        };
        let compiled = Text::compile(path, &whole, sight)?;
        if !matches!(compiled.parts.as_slice(), [Part::Expression(_)]) {
            let problem = "must be one whole expression, such as ${params.count > 0}";
            sight.purpose.check(|| Err(FieldError::new(&compiled.path, problem)))?;
        }
        Ok(Self(compiled))
    }

    pub fn holds(&self, scope: &Scope<'_>) -> Result<bool, FieldError> {
        let value = self.0.render(scope, &mut Allowance::default())?;
        value
            .as_bool()
            .ok_or_else(|| FieldError::new(&self.0.path, format!("must be true or false, but is {}", describe(&value))))
    }

    pub fn reads(&self, variable: &str) -> bool {
        self.0.parts.iter().any(|part| matches!(part, Part::Expression(it) if it.reads.variables.contains(variable)))
    }
}

/// A value as a message shows it.
fn describe(value: &Value) -> String {
    let kind = match value {
        Value::Null => return "null".into(),
        Value::Bool(_) => "the boolean",
        Value::Number(_) => "the number",
        Value::String(_) => "the string",
        Value::Array(_) => "the list",
        Value::Object(_) => "the object",
    };
    format!("{kind} {}", crate::clip(&value.to_string(), 60))
}

/// A JSON value whose strings may hold expressions. Its keys are plain text.
#[derive(Debug)]
pub enum Template {
    Constant(Value),
    Text(Text),
    List(Vec<Template>),
    Object(Vec<(String, Template)>),
}

impl Template {
    pub fn compile(path: String, value: &Value, sight: &Sight<'_>) -> Result<Self, FieldError> {
        Ok(match value {
            Value::String(text) => Self::Text(Text::compile(path, text, sight)?),
            Value::Array(items) => Self::List(
                (items.iter().enumerate())
                    .map(|(index, item)| Self::compile(format!("{path}[{index}]"), item, sight))
                    .collect::<Result<_, _>>()?,
            ),
            Value::Object(fields) => Self::Object(
                (fields.iter())
                    .map(|(key, field)| Ok((key.clone(), Self::compile(format!("{path}.{key}"), field, sight)?)))
                    .collect::<Result<_, FieldError>>()?,
            ),
            constant => Self::Constant(constant.clone()),
        })
    }

    /// `path` is the field that must hold the list.
    pub fn render_list(&self, path: &str, scope: &Scope<'_>) -> Result<Vec<Value>, FieldError> {
        match self.render(scope)? {
            Value::Array(items) => Ok(items),
            other => Err(FieldError::new(path, format!("must be a list, but is {}", describe(&other)))),
        }
    }

    pub fn render(&self, scope: &Scope<'_>) -> Result<Value, FieldError> {
        self.render_within(scope, &mut Allowance::default())
    }

    pub fn render_within(&self, scope: &Scope<'_>, allowance: &mut Allowance) -> Result<Value, FieldError> {
        match self {
            Self::Constant(value) => Ok(value.clone()),
            Self::Text(text) => text.render(scope, allowance),
            Self::List(items) => items.iter().map(|item| item.render_within(scope, allowance)).collect(),
            Self::Object(fields) => {
                fields.iter().map(|(key, field)| Ok((key.clone(), field.render_within(scope, allowance)?))).collect()
            }
        }
    }
}

enum Piece<'a> {
    Literal(&'a str),
    Expression(&'a str),
    /// The rest of the text, from a `${` with no end.
    Unclosed(&'a str),
}

fn split(mut text: &str) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            pieces.extend([Piece::Literal(before), Piece::Literal("${")]);
            text = after;
        } else if let Some(end) = closing_brace(after) {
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

/// Skips the braces of CEL's maps and strings.
fn closing_brace(source: &str) -> Option<usize> {
    let (mut depth, mut quote) = (0_usize, None);
    let mut characters = source.char_indices();
    while let Some((position, character)) = characters.next() {
        match (quote, character) {
            (Some(_), '\\') => _ = characters.next(),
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
