//! The stored format of a directory: one line of JSON for each entry, with each directory before what it holds.
//!
//! ```text
//! {"path":"out","mode":493,"modified":1798171200000000000,"is":"directory"}
//! {"path":"out/a.wav","mode":420,"modified":1798171200000000000,"is":{"file":{"size":3,"digest":"…","at":"…"}}}
//! {"path":"latest","mode":511,"modified":1798171200000000000,"is":{"link":"out/a.wav"}}
//! ```

use std::{
    collections::HashSet,
    ffi::OsStr,
    io::{BufRead, Read},
    os::unix::ffi::OsStrExt,
    path::{Component, Path},
};

use limpet_protocol::{Content, Digest};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The most entries in one directory artifact or workspace, and the most files that one step stores.
pub const MAX_ENTRIES: usize = 2_000_000;
pub const MAX_LISTING_BYTES: u64 = 1 << 30;
const MAX_LINE_BYTES: u64 = 64 << 10;

/// A relative path or the target of a link. It is stored as a string if it is UTF-8, and else as a list of bytes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "StoredName", into = "StoredName")]
pub struct Name(pub Box<[u8]>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredName {
    Text(String),
    Bytes(Vec<u8>),
}

impl From<Name> for StoredName {
    fn from(name: Name) -> Self {
        String::from_utf8(name.0.into()).map_or_else(|error| Self::Bytes(error.into_bytes()), Self::Text)
    }
}

impl From<StoredName> for Name {
    fn from(name: StoredName) -> Self {
        match name {
            StoredName::Text(text) => Self(text.into_bytes().into()),
            StoredName::Bytes(bytes) => Self(bytes.into()),
        }
    }
}

impl Name {
    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }
}

/// One file, directory or symbolic link. `F` says where a file's bytes are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry<F = Content> {
    pub path: Name,
    /// The permission bits.
    pub mode: u32,
    /// In nanoseconds since the Unix epoch.
    pub modified: i64,
    #[serde(rename = "is")]
    pub kind: Kind<F>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind<F = Content> {
    File(F),
    Directory,
    Link(Name),
}

impl<F> Entry<F> {
    /// Returns whether it is a link whose target is absolute, or climbs above the top of the listing.
    pub fn is_link_out(&self) -> bool {
        let Kind::Link(target) = &self.kind else { return false };
        let climbs = target.as_path().components().take_while(|part| *part == Component::ParentDir).count();
        target.as_path().is_absolute() || climbs >= self.path.as_path().components().count()
    }
}

impl Entry {
    pub fn content(&self) -> Option<&Content> {
        match &self.kind {
            Kind::File(content) => Some(content),
            Kind::Directory | Kind::Link(_) => None,
        }
    }
}

/// Calls `visit` with each line of JSON that `reader` has.
pub fn read_lines<T: for<'de> Deserialize<'de>>(
    mut reader: impl BufRead,
    mut visit: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let mut line = Vec::new();
    for _ in 0..=MAX_ENTRIES {
        line.clear();
        let length = reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line);
        // A reader of stored content passes its own error through.
        if length.map_err(|error| error.downcast().unwrap_or(Error::Corrupt))? == 0 {
            return Ok(());
        }
        visit(serde_json::from_slice(&line).map_err(|_| Error::Corrupt)?)?;
    }
    Err(Error::Corrupt)
}

/// Reads a listing, and checks that each entry lies directly in a directory that is listed before it.
///
/// Whoever wrote the listing is not trusted. After this check no path leads upwards or through a link.
pub fn read(reader: impl BufRead) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut directories = HashSet::<Box<[u8]>>::new();
    read_lines(reader, |entry: Entry| {
        let path = &entry.path.0;
        let (has_parent, name) = match path.iter().rposition(|byte| *byte == b'/') {
            Some(slash) => (directories.contains(&path[..slash]), &path[slash + 1..]),
            None => (true, &path[..]),
        };
        if !has_parent || matches!(name, b"" | b"." | b"..") || name.contains(&0) {
            return Err(Error::Invalid(format!("its listing has the unsafe path {:?}", entry.path.as_path())));
        }
        if entry.kind == Kind::Directory {
            directories.insert(path.clone());
        }
        entries.push(entry);
        Ok(())
    })?;
    Ok(entries)
}

/// Returns the digest of a directory, which leaves out where its files are stored and when they were written.
pub fn digest(entries: &[Entry]) -> Digest {
    let mut hasher = blake3::Hasher::new_derive_key("limpet.dev 2026 directory");
    for entry in entries {
        let (tag, detail): (u8, &[u8]) = match &entry.kind {
            Kind::File(content) => (b'f', &content.digest.0),
            Kind::Directory => (b'd', &[]),
            Kind::Link(target) => (b'l', &target.0),
        };
        // Neither a path nor a target holds a NUL, and a digest has a fixed length.
        for part in [&[tag][..], &entry.mode.to_le_bytes(), &entry.path.0, &[0], detail, &[0]] {
            hasher.update(part);
        }
    }
    Digest(hasher.finalize().into())
}

/// Returns the sum of the sizes of the files.
pub fn size(entries: &[Entry]) -> u64 {
    entries.iter().filter_map(Entry::content).fold(0, |sum, content| sum.saturating_add(content.size))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn listing(entries: &[(&str, serde_json::Value)]) -> Result<Vec<Entry>> {
        let line =
            |(path, kind): &(&str, _)| format!("{}\n", json!({"path": path, "mode": 0, "modified": 0, "is": kind}));
        read(entries.iter().map(line).collect::<String>().as_bytes())
    }

    #[test]
    fn a_path_must_lie_in_a_listed_directory() {
        let directory = || json!("directory");
        assert_eq!(listing(&[("a", directory()), ("a/b", directory())]).unwrap().len(), 2);
        for path in ["..", "../x", "/etc", "a/../..", "a//b", "b/c", "", ".", "a/.", "link/inside", "a/\0"] {
            let read = listing(&[("a", directory()), ("link", json!({"link": "/tmp"})), (path, directory())]);
            assert!(matches!(read, Err(Error::Invalid(_))), "{path:?}");
        }
    }
}
