//! Finds the line on which a field was written. Only messages need line numbers, so the text is parsed a second time
//! when one is needed.

use std::{fmt, sync::Arc};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_saphyr::Spanned;

/// The location of one object in a file.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    /// The text of the whole file.
    pub text: Arc<str>,
    /// The index of the object's YAML document in the file.
    pub document: usize,
    /// The object's path within the document, such as `.items[0]` in a List.
    pub prefix: String,
}

/// The children of a mapping or a sequence.
#[derive(Default)]
struct Outline(Vec<Child>);

/// One key of a mapping, or one item of a sequence, with its position.
struct Child {
    /// The path segment that names the child, such as `.steps` or `[0]`.
    name: String,
    /// The line number. Lines and columns both count from 1.
    line: u64,
    column: u64,
    outline: Outline,
}

impl Origin {
    /// Returns the line of the field at `path`, or else of the nearest enclosing field that is in the file.
    pub fn line_of(&self, path: &str) -> Option<u64> {
        let document = self.outline()?;
        let whole = format!("{}.{path}", self.prefix);
        let mut outline = &document;
        let mut rest = whole.as_str();
        let mut line = outline.0.first()?.line;
        let is_path_prefix = |name: &str, rest: &str| {
            rest.strip_prefix(name).is_some_and(|after| after.is_empty() || after.starts_with(['.', '[']))
        };
        while let Some(child) =
            outline.0.iter().filter(|child| is_path_prefix(&child.name, rest)).max_by_key(|child| child.name.len())
        {
            outline = &child.outline;
            rest = &rest[child.name.len()..];
            line = child.line;
        }
        if line > 0 { Some(line) } else { None }
    }

    /// Returns the text of the line that [`Self::line_of`] finds.
    pub fn text_of(&self, path: &str) -> Option<&str> {
        self.text.lines().nth(usize::try_from(self.line_of(path)? - 1).ok()?)
    }

    /// Returns the path and the name of each of the object's keys that is written without quotes.
    pub fn unquoted_keys(&self) -> Vec<(String, String)> {
        let lines: Vec<_> = self.text.lines().collect();
        let is_unquoted = |child: &Child, key: &str| {
            let line = lines.get(usize::try_from(child.line).ok()?.checked_sub(1)?)?;
            let first = line.chars().nth(usize::try_from(child.column).ok()?.checked_sub(1)?)?;
            Some(key.starts_with(first))
        };
        let document = self.outline().unwrap_or_default();
        let mut unvisited: Vec<_> = document.0.iter().rev().map(|child| (child.name.clone(), child)).collect();
        let mut keys = Vec::new();
        while let Some((path, child)) = unvisited.pop() {
            unvisited.extend(child.outline.0.iter().rev().map(|inner| (format!("{path}{}", inner.name), inner)));
            if let Some(key) = child.name.strip_prefix('.')
                && let Some(path) = path.strip_prefix(&self.prefix).and_then(|rest| rest.strip_prefix('.'))
                && is_unquoted(child, key) == Some(true)
            {
                keys.push((path.into(), key.into()));
            }
        }
        keys
    }

    /// Parses the file again, and returns the outline of the object's document.
    fn outline(&self) -> Option<Outline> {
        serde_saphyr::from_multiple(&self.text).ok()?.into_iter().nth(self.document)
    }
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

/// Defines the visitor methods for scalars, which have no children.
macro_rules! scalars {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> { Ok(self) })*
    };
}

impl<'de> Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    scalars!(
        visit_unit(),
        visit_none(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element::<Spanned<Self>>()? {
            let line = item.referenced.line();
            let column = item.referenced.column();
            self.0.push(Child { name: format!("[{}]", self.0.len()), line, column, outline: item.value });
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut fields: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = fields.next_entry::<Spanned<String>, Self>()? {
            let line = key.referenced.line();
            let column = key.referenced.column();
            self.0.push(Child { name: format!(".{}", key.value), line, column, outline: value });
        }
        Ok(self)
    }
}
