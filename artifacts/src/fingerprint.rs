//! Tells whether a directory tree has changed, from the stamps of its entries. It opens no file.
//!
//! This runs after every step of a saved workspace, so the stamps are read side by side.

use std::{
    ffi::{CString, OsStr},
    hash::{DefaultHasher, Hash, Hasher},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use rustix::fs::FileType;

use crate::{
    Result, parallel,
    walk::{self, Found, Stamp},
};

/// A directory with more entries is shared among the threads.
const NAMES_PER_JOB: usize = 512;

/// A summary of the paths and stamps in a tree, in any order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint(u64);

impl Fingerprint {
    pub(crate) fn add(&mut self, path: &[u8], stamp: &Stamp) {
        let mut hasher = DefaultHasher::new();
        hasher.write(path);
        match stamp.file_type() {
            FileType::RegularFile | FileType::Symlink => stamp.hash(&mut hasher),
            // A temporary file changes the times of its directory, and leaves nothing else behind.
            FileType::Directory => stamp.type_and_mode.hash(&mut hasher),
            _ => return,
        }
        self.0 = self.0.wrapping_add(hasher.finish());
    }
}

/// A directory whose stamps are still to be read.
struct Job {
    /// Its path from the top, with a slash at its end. It is empty for the top.
    prefix: Vec<u8>,
    /// The entries to read, if not all.
    names: Option<Vec<CString>>,
}

pub fn fingerprint(directory: &Path) -> Result<Fingerprint> {
    let top = walk::open_top(directory)?;
    let mut total = Fingerprint::default();
    let mut jobs = vec![Job { prefix: Vec::new(), names: None }];
    while !jobs.is_empty() {
        let results = parallel::map(&jobs, |job| job.run(top.as_fd()))?;
        jobs.clear();
        for (part, further_jobs) in results {
            total.0 = total.0.wrapping_add(part.0);
            jobs.extend(further_jobs);
        }
    }
    Ok(total)
}

impl Job {
    /// Returns the fingerprint of the entries that it has read, and the jobs that follow from it.
    fn run(&self, top: BorrowedFd<'_>) -> Result<(Fingerprint, Vec<Job>)> {
        let mut fingerprint = Fingerprint::default();
        let mut further_jobs = Vec::new();
        let own_path = Path::new(OsStr::from_bytes(self.prefix.strip_suffix(b"/").unwrap_or(b".")));
        let Some(directory) = walk::unless_gone(walk::open_directory(top, own_path), own_path)? else {
            return Ok((fingerprint, further_jobs));
        };
        let names = match &self.names {
            Some(names) => names,
            None => &walk::list(directory.as_fd(), own_path)?,
        };
        if names.len() > NAMES_PER_JOB {
            let part = |names: &[CString]| Job { prefix: self.prefix.clone(), names: Some(names.into()) };
            return Ok((fingerprint, names.chunks(NAMES_PER_JOB).map(part).collect()));
        }

        let mut path = self.prefix.clone();
        for name in names {
            path.truncate(self.prefix.len());
            path.extend_from_slice(name.to_bytes());
            let Some(found) = Found::new(directory.as_fd(), name, &path)? else { continue };
            fingerprint.add(found.path, &found.stamp);
            if found.stamp.file_type() == FileType::Directory {
                further_jobs.push(Job { prefix: [found.path, b"/"].concat(), names: None });
            }
        }
        Ok((fingerprint, further_jobs))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn it_covers_the_same_entries_as_a_walk() {
        let top = tempfile::tempdir().unwrap();
        fs::create_dir_all(top.path().join("wide/deep/er")).unwrap();
        for number in 0..2 * NAMES_PER_JOB {
            fs::write(top.path().join(format!("wide/{number}")), "").unwrap();
        }
        let mut walked = Fingerprint::default();
        let mut add = |found: &Found<'_>| {
            walked.add(found.path, &found.stamp);
            Ok(())
        };
        walk::walk(walk::open_top(top.path()).unwrap().as_fd(), &mut add).unwrap();
        assert_eq!(fingerprint(top.path()).unwrap(), walked);
    }
}
