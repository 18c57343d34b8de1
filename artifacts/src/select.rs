//! Finds the files that a path or a pattern names, and refuses those outside the directories that a step may store.

use std::{
    ffi::CString,
    fs, io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::{Path, PathBuf},
};

use limpet_protocol::is_file_name;
use rustix::fs::AtFlags;

use crate::{
    Error, Result, pattern,
    walk::{self, Found, Stamp},
};

/// A file or directory to store.
pub struct Source {
    /// Its name as it was given, which may be that of a link to it.
    pub name: String,
    /// A directory that is trusted, and the way from there, in which no link is followed.
    pub(crate) top: PathBuf,
    below: PathBuf,
}

impl Source {
    /// Finds a path that a user has named on their own machine. It may be anywhere.
    pub fn anywhere(path: &Path) -> Result<Self> {
        let real = fs::canonicalize(path).map_err(Error::at(path))?;
        Self::new(path, &real, real.parent().unwrap_or(&real))
    }

    /// Finds a path that a step has named, relative to its workspace. Links are followed only to the workspace or to
    /// the step's `inputs`.
    pub fn of_step(path: &Path, workspace: &Path, inputs: Option<&Path>) -> Result<Self> {
        let real = match fs::canonicalize(workspace.join(path)) {
            Ok(real) => real,
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Err(Error::Invalid(format!("{} does not exist in the workspace", path.display())));
            }
            Err(error) => return Err(Error::at(path)(error)),
        };
        for top in [workspace].into_iter().chain(inputs) {
            // The step may have replaced the directory itself with a link, so only the way to it is resolved.
            let (Some(parent), Some(name)) = (top.parent(), top.file_name()) else { continue };
            let top = fs::canonicalize(parent).map_err(Error::at(parent))?.join(name);
            if real.starts_with(&top) {
                return Self::new(path, &real, &top);
            }
        }
        Err(Error::Invalid(format!("{} is outside the workspace", path.display())))
    }

    /// Finds what a pattern matches in a step's workspace, sorted by path.
    pub fn matching(pattern: &str, workspace: &Path, inputs: Option<&Path>) -> Result<Vec<Self>> {
        pattern::matches(pattern, workspace)?.iter().map(|path| Self::of_step(path, workspace, inputs)).collect()
    }

    fn new(given: &Path, real: &Path, top: &Path) -> Result<Self> {
        let below = real.strip_prefix(top).unwrap_or(real);
        let name = given.file_name().or(below.file_name()).map_or("workspace".into(), |name| name.to_string_lossy());
        if !is_file_name(&name) {
            return Err(Error::Invalid(format!("{} has a name that is not valid UTF-8", given.display())));
        }
        Ok(Self { name: name.into(), top: top.into(), below: below.into() })
    }

    /// Calls `visit` with the entry, as it is now.
    pub(crate) fn visit<T>(&self, visit: impl FnOnce(&Found<'_>) -> Result<T>) -> Result<T> {
        let path = &self.below;
        let mut parent = walk::open_top(&self.top)?;
        for directory in path.parent().into_iter().flatten() {
            parent = walk::open_directory(&parent, directory).map_err(Error::at(path))?;
        }
        let name = CString::new(path.file_name().map_or(&b"."[..], OsStrExt::as_bytes)).map_err(Error::at(path))?;
        let stat = rustix::fs::statat(&parent, &name, AtFlags::SYMLINK_NOFOLLOW).map_err(Error::at(path))?;
        visit(&Found {
            parent: parent.as_fd(),
            name: &name,
            path: path.as_os_str().as_bytes(),
            stamp: Stamp::new(&stat),
        })
    }
}
