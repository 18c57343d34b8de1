//! References: the JSON values that stand for a file, a directory or a large value in the artifact store.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Content, Digest, MAX_FILE_BYTES, Root};

/// The field that marks an object as a reference, and gives its kind.
const TAG: &str = "$limpet.artifact";

/// The start of the text that stands for a file's directory until its worker knows the path.
pub const PLACEHOLDER_PREFIX: &str = "limpetfile";
/// The length of a placeholder after its prefix.
pub const PLACEHOLDER_ID_BYTES: usize = 40;

/// A reference. It is stored in histories and custom resources, so its format is only added to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "$limpet.artifact", rename_all = "lowercase")]
pub enum Reference {
    File {
        name: String,
        #[serde(flatten)]
        content: Content,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        executable: bool,
    },
    Directory {
        name: String,
        /// The sum of the sizes of its files.
        size: u64,
        /// Covers its paths, modes, links and contents, but not where they are stored or when they were written.
        digest: Digest,
        listing: Content,
    },
    /// A JSON value that is too large for the history. Steps and expressions see the value, never this reference.
    Value {
        #[serde(flatten)]
        content: Content,
        /// The [`Root::Roots`] of the references inside the value, if it has any.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        holds: Option<Content>,
    },
}

impl Reference {
    /// Returns the reference that a value is, if it is a well-formed one. Anything else is plain data.
    pub fn parse(value: &Value) -> Option<Self> {
        value.as_object()?.get(TAG)?;
        let reference = Self::deserialize(value).ok()?;
        let is_valid = match &reference {
            Self::File { name, content, .. } => is_file_name(name) && content.size <= MAX_FILE_BYTES,
            Self::Directory { name, .. } => is_file_name(name),
            Self::Value { .. } => true,
        };
        is_valid.then_some(reference)
    }

    /// Returns the content of a stored value, if `value` is a reference to one.
    pub fn stored_value(value: &Value) -> Option<Content> {
        if value.as_object()?.get(TAG)? != "value" {
            return None;
        }
        match Self::parse(value)? {
            Self::Value { content, .. } => Some(content),
            Self::File { .. } | Self::Directory { .. } => None,
        }
    }

    pub fn to_value(&self) -> Value {
        serde_json::to_value(self).unwrap_or_default()
    }

    /// Returns the name of a file or a directory.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::File { name, .. } | Self::Directory { name, .. } => Some(name),
            Self::Value { .. } => None,
        }
    }

    pub fn digest(&self) -> Digest {
        match self {
            Self::File { content, .. } | Self::Value { content, .. } => content.digest,
            Self::Directory { digest, .. } => *digest,
        }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::File { content, .. } | Self::Value { content, .. } => content.size,
            Self::Directory { size, .. } => *size,
        }
    }

    /// Returns what must stay in the store while the reference exists.
    pub fn roots(&self) -> impl Iterator<Item = Root> + use<> {
        let roots = match self {
            Self::File { content, .. } => [content.root(), None],
            Self::Directory { listing, .. } => [Some(Root::Listing(*listing)), None],
            Self::Value { content, holds } => [content.root(), holds.map(Root::Roots)],
        };
        roots.into_iter().flatten()
    }

    /// Returns the text that stands for the directory of the file at `position` in [`crate::TaskFiles::in_text`].
    ///
    /// It holds part of the digest, so text from a user is not mistaken for it.
    pub fn placeholder(&self, position: usize) -> String {
        format!("{PLACEHOLDER_PREFIX}{}{position:08x}", hex::encode(&self.digest().0[..16]))
    }
}

/// Returns whether `name` is one component of a path, and so cannot lead out of a directory.
pub fn is_file_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && name.len() <= 255 && !name.contains(['/', '\0'])
}

/// Calls `visit` with each reference in a value, in order.
pub fn visit_references(value: &Value, visit: &mut impl FnMut(Reference)) {
    if let Some(reference) = Reference::parse(value) {
        return visit(reference);
    }
    match value {
        Value::Array(items) => items.iter().for_each(|item| visit_references(item, visit)),
        Value::Object(fields) => fields.values().for_each(|field| visit_references(field, visit)),
        _ => {}
    }
}

/// A reference, and the way to it within a value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Located {
    /// Keys and indexes. The indexes of one list have the same width, so they sort as text.
    pub path: Vec<String>,
    pub reference: Reference,
}

/// Returns the references in a value that is at `path`, in order.
pub fn locate_references(value: &Value, path: &[String]) -> Vec<Located> {
    if let Some(reference) = Reference::parse(value) {
        return vec![Located { path: path.into(), reference }];
    }
    let below = |key: String, child: &Value| locate_references(child, &[path, &[key]].concat());
    let may_hold_any = |child: &Value| child.is_array() || child.is_object();
    match value {
        Value::Array(items) => {
            let width = items.len().saturating_sub(1).to_string().len();
            let children = items.iter().enumerate().filter(|(_, item)| may_hold_any(item));
            children.flat_map(|(index, item)| below(format!("{index:0width$}"), item)).collect()
        }
        Value::Object(fields) => {
            let children = fields.iter().filter(|(_, field)| may_hold_any(field));
            children.flat_map(|(key, field)| below(key.clone(), field)).collect()
        }
        _ => Vec::new(),
    }
}

/// Replaces each reference in a value for which `replace` returns something. A replacement is not searched again.
pub fn replace_references(value: &mut Value, replace: &mut impl FnMut(Reference) -> Option<Value>) {
    if let Some(reference) = Reference::parse(value) {
        if let Some(replacement) = replace(reference) {
            *value = replacement;
        }
        return;
    }
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| replace_references(item, replace)),
        Value::Object(fields) => fields.values_mut().for_each(|field| replace_references(field, replace)),
        _ => {}
    }
}

/// Returns whether a value is, or holds, a reference of any kind.
pub fn has_reference(value: &Value) -> bool {
    let mut is_found = false;
    visit_references(value, &mut |_| is_found = true);
    is_found
}

/// Returns whether a value is, or holds, a reference to a stored value.
pub fn has_stored_value(value: &Value) -> bool {
    let mut is_found = false;
    visit_references(value, &mut |reference| is_found |= matches!(reference, Reference::Value { .. }));
    is_found
}

/// Adds what the references in a value keep in the store.
pub fn collect_roots(value: &Value, roots: &mut BTreeSet<Root>) {
    visit_references(value, &mut |reference| roots.extend(reference.roots()));
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn file(name: &str) -> Value {
        json!({
            "$limpet.artifact": "file",
            "name": name,
            "size": 3,
            "digest": format!("blake3:{}", "ab".repeat(32)),
            "at": format!("{}+7", "cd".repeat(16)),
        })
    }

    #[test]
    fn a_reference_is_written_as_it_was_read() {
        let reference = Reference::parse(&file("talk.mp4")).unwrap();
        assert_eq!(reference.to_value(), file("talk.mp4"));
        assert_eq!(reference.roots().collect::<Vec<_>>(), [Root::Blob("cd".repeat(16).parse().unwrap())]);
    }

    #[test]
    fn a_name_that_leads_out_of_a_directory_makes_no_reference() {
        for name in ["", ".", "..", "../up", "/etc/passwd", "a/b", "nul\0", &"n".repeat(256)] {
            assert_eq!(Reference::parse(&file(name)), None, "{name:?}");
        }
    }

    #[test]
    fn a_placeholder_has_a_fixed_length() {
        let placeholder = Reference::parse(&file("a")).unwrap().placeholder(70_000);
        assert_eq!(placeholder.len(), PLACEHOLDER_PREFIX.len() + PLACEHOLDER_ID_BYTES);
    }
}
