//! Finds the paths that a pattern matches, as a shell would. It opens only the directories that can hold a match.

use std::{
    collections::BTreeSet,
    fs, io,
    path::{Path, PathBuf},
};

use glob::{MatchOptions, Pattern};

use crate::{Error, Result};

const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: true };

/// What lies between two slashes of a pattern.
enum Part<'a> {
    Name(&'a str),
    Wildcard(Pattern),
    /// `**`. Unlike the `glob` library's own search, it follows no link, and so cannot loop.
    AnyDirectories,
}

/// Returns the paths below `top` that match, relative to it. The caller must check where they lead.
pub fn matches(pattern: &str, top: &Path) -> Result<BTreeSet<PathBuf>> {
    let invalid = |error| Error::Invalid(format!("{pattern} is not a pattern: {error}"));
    let mut parts = Vec::new();
    for text in pattern.split('/').filter(|text| !matches!(*text, "" | ".")) {
        parts.push(match text {
            "**" => Part::AnyDirectories,
            _ if text.contains(['*', '?', '[']) => Part::Wildcard(Pattern::new(text).map_err(invalid)?),
            _ => Part::Name(text),
        });
    }
    if let Some(Part::AnyDirectories) = parts.last() {
        parts.push(Part::Wildcard(Pattern::new("*").map_err(invalid)?));
    }

    let mut found = BTreeSet::new();
    let start = if pattern.starts_with('/') { "/" } else { "" };
    let mut unvisited = vec![(PathBuf::from(start), parts.as_slice())];
    while let Some((path, parts)) = unvisited.pop() {
        match parts.split_first() {
            Some((Part::Name(name), rest)) => unvisited.push((path.join(name), rest)),
            Some((Part::Wildcard(wildcard), rest)) => {
                let names = list(top, &path)?.into_iter().map(|entry| entry.file_name());
                let matching = names.filter(|name| wildcard.matches_with(&name.to_string_lossy(), MATCHING));
                unvisited.extend(matching.map(|name| (path.join(name), rest)));
            }
            Some((Part::AnyDirectories, rest)) => {
                let directories = list(top, &path)?.into_iter().filter(is_visible_directory);
                unvisited.extend(directories.map(|entry| (path.join(entry.file_name()), parts)));
                unvisited.push((path, rest));
            }
            None if pattern.ends_with('/') && !top.join(&path).is_dir() => {}
            None if top.join(&path).symlink_metadata().is_err() => {}
            None => {
                found.insert(path);
            }
        }
    }
    Ok(found)
}

/// Returns the entries of a directory, or none if the path is not one.
fn list(top: &Path, path: &Path) -> Result<Vec<fs::DirEntry>> {
    match fs::read_dir(top.join(path)).and_then(Iterator::collect) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(Vec::new()),
        listed => listed.map_err(Error::at(path)),
    }
}

fn is_visible_directory(entry: &fs::DirEntry) -> bool {
    entry.file_type().is_ok_and(|kind| kind.is_dir()) && !entry.file_name().as_encoded_bytes().starts_with(b".")
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_pattern_matches_as_in_a_shell() {
        let top = tempfile::tempdir().unwrap();
        fs::create_dir_all(top.path().join("out/deep")).unwrap();
        for name in ["b.wav", "a.wav", ".c.wav", "out/d.wav", "out/deep/e.wav"] {
            fs::write(top.path().join(name), "").unwrap();
        }
        symlink("out", top.path().join("latest")).unwrap();
        symlink("..", top.path().join("out/loop")).unwrap();
        for (pattern, expected) in [
            ("*.wav", "a.wav b.wav"),
            ("./[b-c].wa?", "b.wav"),
            (".*.wav", ".c.wav"),
            ("out//*.wav", "out/d.wav"),
            ("latest/*.wav", "latest/d.wav"),
            ("*/deep", "latest/deep out/deep"),
            ("**/*.wav", "a.wav b.wav out/d.wav out/deep/e.wav"),
            ("out/deep/**", "out/deep/e.wav"),
            ("out/d*/", "out/deep"),
            ("missing/*", ""),
        ] {
            let paths: Vec<_> =
                matches(pattern, top.path()).unwrap().iter().map(|it| it.display().to_string()).collect();
            assert_eq!(paths.join(" "), expected, "{pattern}");
        }
    }
}
