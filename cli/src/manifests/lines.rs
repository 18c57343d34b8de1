//! The line on which a field was written. Only a message needs it, so the text is read a second time for it.

use std::{fmt, sync::Arc};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_saphyr::Spanned;

/// Where in a file one object stands.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub text: Arc<str>,
    pub document: usize,
    /// The object's own path in the document, as in a List.
    pub prefix: String,
}

/// The children of a mapping or a sequence.
#[derive(Default)]
struct Outline(Vec<Child>);

struct Child {
    /// The piece of a path that names it, such as `.steps` or `[0]`.
    name: String,
    /// Both count from 1.
    line: u64,
    column: u64,
    outline: Outline,
}

impl Origin {
    /// The line of the field, or else of the nearest one around it that was written.
    pub fn line_of(&self, path: &str) -> Option<u64> {
        let document = self.outline()?;
        let whole = format!("{}.{path}", self.prefix);
        let (mut outline, mut rest) = (&document, whole.as_str());
        let mut line = outline.0.first()?.line;
        let leads = |name: &str, rest: &str| {
            rest.strip_prefix(name).is_some_and(|after| after.is_empty() || after.starts_with(['.', '[']))
        };
        while let Some(child) = outline.0.iter().filter(|it| leads(&it.name, rest)).max_by_key(|it| it.name.len()) {
            (outline, rest, line) = (&child.outline, &rest[child.name.len()..], child.line);
        }
        Some(line).filter(|line| *line > 0)
    }

    /// The text of that line.
    pub fn text_of(&self, path: &str) -> Option<&str> {
        self.text.lines().nth(usize::try_from(self.line_of(path)? - 1).ok()?)
    }

    /// The object's keys that stand without quotes, each after its path.
    pub fn unquoted_keys(&self) -> Vec<(String, String)> {
        let lines: Vec<_> = self.text.lines().collect();
        let is_bare = |child: &Child, key: &str| {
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
                && is_bare(child, key) == Some(true)
            {
                keys.push((path.into(), key.into()));
            }
        }
        keys
    }

    fn outline(&self) -> Option<Outline> {
        serde_saphyr::from_multiple(&self.text).ok()?.into_iter().nth(self.document)
    }
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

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
