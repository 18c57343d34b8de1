//! Reads a directory tree through open directories, so that no symbolic link is followed, even one that appears
//! meanwhile.

use std::{
    ffi::{CStr, CString, OsStr},
    fs::File,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use rustix::{
    fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Stat},
    io::Errno,
};

use crate::{Error, Result};

/// The deepest directory that is stored. Each level holds a file descriptor and a frame of the stack.
const MAX_DEPTH: usize = 200;

/// What the file system says of an entry. Any write to a file changes its stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    inode: u64,
    pub type_and_mode: u32,
    pub size: u64,
    /// In nanoseconds since the Unix epoch.
    pub modified: i64,
    /// When the entry or its content last changed. Unlike `modified`, no program can set it.
    pub changed: i64,
}

impl Stamp {
    #[allow(clippy::unnecessary_cast, reason = "the types of the fields differ between platforms")]
    pub fn new(stat: &Stat) -> Self {
        let nanos = |seconds: i64, nanos: i64| seconds.saturating_mul(1_000_000_000).saturating_add(nanos);
        Self {
            inode: stat.st_ino as u64,
            type_and_mode: stat.st_mode as u32,
            size: stat.st_size as u64,
            modified: nanos(stat.st_mtime as i64, stat.st_mtime_nsec as i64),
            changed: nanos(stat.st_ctime as i64, stat.st_ctime_nsec as i64),
        }
    }

    pub fn of_path(path: &Path) -> Result<Self> {
        rustix::fs::lstat(path).map(|stat| Self::new(&stat)).map_err(Error::at(path))
    }

    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.type_and_mode as _)
    }

    /// Returns the permission bits.
    pub fn mode(&self) -> u32 {
        self.type_and_mode & 0o7777
    }
}

/// An entry of a directory.
pub struct Found<'a> {
    pub parent: BorrowedFd<'a>,
    pub name: &'a CStr,
    /// The path from the top of the walk.
    pub path: &'a [u8],
    pub stamp: Stamp,
}

impl<'a> Found<'a> {
    /// Reads the stamp of an entry. Returns `None` if the entry has been deleted.
    pub fn new(parent: BorrowedFd<'a>, name: &'a CStr, path: &'a [u8]) -> Result<Option<Self>> {
        let stat = rustix::fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW);
        let stat = unless_gone(stat, Path::new(OsStr::from_bytes(path)))?;
        Ok(stat.map(|stat| Self { parent, name, path, stamp: Stamp::new(&stat) }))
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(self.path))
    }

    /// Opens the entry for reading. Returns `None` if it has been deleted, or replaced by a link.
    pub fn open(&self) -> Result<Option<File>> {
        // Without NONBLOCK, a named pipe that has just taken the file's place would block.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        unless_gone(rustix::fs::openat(self.parent, self.name, flags, Mode::empty()).map(File::from), self.as_path())
    }

    pub fn link_target(&self) -> Result<Option<CString>> {
        unless_gone(rustix::fs::readlinkat(self.parent, self.name, Vec::new()), self.as_path())
    }
}

/// Treats an entry that has been deleted or replaced since it was listed as one that was never there.
pub fn unless_gone<T>(result: rustix::io::Result<T>, path: &Path) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Errno::NOENT | Errno::LOOP | Errno::NOTDIR) => Ok(None),
        Err(error) => Err(Error::at(path)(error)),
    }
}

/// Opens a directory that is not a link, relative to `parent`.
pub fn open_directory(parent: impl AsFd, name: impl rustix::path::Arg) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    rustix::fs::openat(parent, name, flags, Mode::empty())
}

pub fn open_top(path: &Path) -> Result<OwnedFd> {
    open_directory(CWD, path).map_err(Error::at(path))
}

/// Returns the names in a directory, in any order. `path` names it in an error.
pub fn list(directory: BorrowedFd<'_>, path: &Path) -> Result<Vec<CString>> {
    let read = || {
        let mut names = Vec::new();
        for entry in Dir::read_from(directory)? {
            let entry = entry?;
            if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
                names.push(entry.file_name().to_owned());
            }
        }
        Ok(names)
    };
    Ok(unless_gone(read(), path)?.unwrap_or_default())
}

/// Visits all that is below a directory: each directory before what it holds, and siblings in the order of their names.
pub fn walk(top: BorrowedFd<'_>, visit: &mut impl FnMut(&Found<'_>) -> Result<()>) -> Result<()> {
    walk_below(top, &mut Vec::new(), 0, visit)
}

fn walk_below(
    directory: BorrowedFd<'_>,
    path: &mut Vec<u8>,
    depth: usize,
    visit: &mut impl FnMut(&Found<'_>) -> Result<()>,
) -> Result<()> {
    let as_path = |path: &[u8]| Path::new(OsStr::from_bytes(path)).to_path_buf();
    if depth > MAX_DEPTH {
        return Err(Error::Invalid(format!("{} is more than {MAX_DEPTH} directories deep", as_path(path).display())));
    }
    let mut names = list(directory, &as_path(path))?;
    names.sort_unstable();

    let length = path.len();
    for name in &names {
        path.truncate(length);
        path.extend_from_slice(name.to_bytes());
        let Some(found) = Found::new(directory, name, path)? else { continue };
        visit(&found)?;
        if found.stamp.file_type() == FileType::Directory
            && let Some(below) = unless_gone(open_directory(directory, name), found.as_path())?
        {
            path.push(b'/');
            walk_below(below.as_fd(), path, depth + 1, visit)?;
        }
    }
    Ok(())
}
