//! Puts stored files and directories where a step or a user reads them, and stored values into the JSON that refers
//! to them.

use std::{
    collections::HashMap,
    fs::{self, File, Permissions},
    io::{BufReader, Read, Write},
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use limpet_protocol::{Content, MAX_STORED_INPUT_BYTES, Reference, replace_references, visit_references};
use serde_json::Value;

use crate::{
    Cache, Error, Loan, Result, Transfer,
    cache::Cached,
    chunks,
    fetch::{Fetched, Wanted, fetch},
    listing::{self, Entry, Kind, MAX_LISTING_BYTES},
    parallel,
    read::parse_value,
};

/// How many files one thread writes in a row. Neighbours are in one directory, which takes one writer at a time.
const FILES_PER_JOB: usize = 256;

/// Creates each file or directory at its path, which must not exist, in a directory that nothing else writes to.
///
/// The loans must be kept for as long as the files are used.
pub fn deliver(transfer: Transfer<'_>, cache: &Cache, targets: &[(Reference, PathBuf)]) -> Result<Vec<Loan>> {
    let mut files = Vec::new();
    let mut loans = Vec::new();
    for (reference, path) in targets {
        match reference {
            Reference::File { name, content, executable } => {
                files.push((name, content, path, if *executable { 0o755 } else { 0o644 }));
            }
            Reference::Directory { name, digest, listing, .. } => {
                let about = |error: Error| error.about(format!("{name:?}"));
                let entries = read_listing(transfer, cache, listing).map_err(about)?;
                if listing::digest(&entries) != *digest {
                    return Err(about(Error::Corrupt));
                }
                loans.extend(write_tree(transfer, cache, &entries, path, Purpose::Input).map_err(about)?);
            }
            Reference::Value { .. } => {}
        }
    }
    let fetched = fetch(transfer, cache, files.iter().map(|(name, content, ..)| -> Wanted<'_> { (**content, *name) }))?;
    let writer = FileWriter { transfer, cache, fetched, purpose: Purpose::Input };
    loans.extend(writer.write_all(&files, |(_, content, path, mode)| writer.write(content, path, *mode, None))?);
    Ok(loans)
}

/// Replaces each reference to a stored value with the value.
pub fn load_values(transfer: Transfer<'_>, cache: &Cache, value: &mut Value) -> Result<()> {
    let mut contents = Vec::new();
    visit_references(value, &mut |reference| {
        if let Reference::Value { content, .. } = reference {
            contents.push(content);
        }
    });
    let size = contents.iter().fold(0_u64, |sum, content| sum.saturating_add(content.size));
    if size > MAX_STORED_INPUT_BYTES {
        return Err(Error::Invalid(format!(
            "its values come to {size} bytes of JSON; the limit is {MAX_STORED_INPUT_BYTES}"
        )));
    }
    let fetched =
        fetch(transfer, cache, contents.iter().map(|content| -> Wanted<'_> { (*content, &"a large value") }))?;
    let mut failure = None;
    replace_references(value, &mut |reference| {
        let Reference::Value { content, .. } = reference else { return None };
        let loaded = read_cached(fetched.get(&content.digest)?).and_then(|json| parse_value(&json));
        loaded.map_err(|error| failure = Some(error)).ok()
    });
    failure.map_or(Ok(()), Err)
}

fn read_cached(cached: &Cached) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(cached.extent.size as usize);
    cached.extent.open()?.read_to_end(&mut bytes).map_err(Error::at(&cached.extent.file.path))?;
    if chunks::digest_of(&bytes) == cached.content.digest { Ok(bytes) } else { Err(Error::Corrupt) }
}

pub(crate) fn read_listing(transfer: Transfer<'_>, cache: &Cache, content: &Content) -> Result<Vec<Entry>> {
    if content.size > MAX_LISTING_BYTES {
        return Err(Error::Corrupt);
    }
    let fetched = fetch(transfer, cache, [(*content, &"its listing" as _)].into_iter())?;
    let cached = fetched.get(&content.digest).ok_or(Error::Missing)?;
    listing::read(BufReader::new(cached.extent.open()?))
}

/// What a tree is written for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// To be read. Large files may be lent, and all is writable by its owner so that it can be moved and deleted.
    Input,
    /// To be worked in again. It is a copy, with its exact modes and times.
    Workspace,
}

/// Creates the directory `top`, with the entries of a listing.
pub(crate) fn write_tree(
    transfer: Transfer<'_>,
    cache: &Cache,
    entries: &[Entry],
    top: &Path,
    purpose: Purpose,
) -> Result<Vec<Loan>> {
    let paths: Vec<_> = entries.iter().map(|entry| entry.path.as_path()).collect();
    let wanted = entries.iter().zip(&paths).filter_map(|(entry, path)| Some::<Wanted<'_>>((*entry.content()?, path)));
    let writer = FileWriter { transfer, cache, fetched: fetch(transfer, cache, wanted)?, purpose };
    let path_of = |entry: &Entry| top.join(entry.path.as_path());
    let mode_of = |entry: &Entry, of_owner: u32| match purpose {
        Purpose::Input => entry.mode & 0o755 | of_owner,
        Purpose::Workspace => entry.mode & 0o7777,
    };
    let time_of = |entry: &Entry| {
        let since_epoch = Duration::from_nanos(entry.modified.try_into().ok()?);
        SystemTime::UNIX_EPOCH.checked_add(since_epoch).filter(|_| purpose == Purpose::Workspace)
    };

    // Each call fails if its path exists, and links come after all that is written, so no write goes through one.
    let directories = || entries.iter().filter(|entry| entry.kind == Kind::Directory);
    for path in [top.to_path_buf()].into_iter().chain(directories().map(path_of)) {
        fs::create_dir(&path).map_err(Error::at(&path))?;
    }
    let loans = writer.write_all(entries, |entry| match entry.content() {
        Some(content) => writer.write(content, &path_of(entry), mode_of(entry, 0o600), time_of(entry)),
        None => Ok(None),
    })?;
    for entry in entries {
        if let Kind::Link(target) = &entry.kind {
            symlink(target.as_path(), path_of(entry)).map_err(Error::at(entry.path.as_path()))?;
        }
    }
    // The deepest come first, because a directory's mode may forbid what is done within it.
    for entry in directories().rev() {
        let path = path_of(entry);
        let directory = File::open(&path).map_err(Error::at(&path))?;
        set_attributes(&directory, mode_of(entry, 0o700), time_of(entry)).map_err(Error::at(&path))?;
    }
    Ok(loans)
}

fn set_attributes(file: &File, mode: u32, modified: Option<SystemTime>) -> std::io::Result<()> {
    if let Some(modified) = modified {
        file.set_modified(modified)?;
    }
    match file.set_permissions(Permissions::from_mode(mode)) {
        // A user may download to a file system that has no modes, such as a memory card's.
        Err(error) if modified.is_none() && error.kind() == std::io::ErrorKind::PermissionDenied => Ok(()),
        other => other,
    }
}

/// Writes files from content that has been fetched.
struct FileWriter<'a> {
    transfer: Transfer<'a>,
    cache: &'a Cache,
    fetched: Fetched,
    purpose: Purpose,
}

impl FileWriter<'_> {
    fn write_all<T: Sync>(&self, files: &[T], write: impl Fn(&T) -> Result<Option<Loan>> + Sync) -> Result<Vec<Loan>> {
        let jobs: Vec<_> = files.chunks(FILES_PER_JOB).collect();
        let loans = parallel::map(&jobs, |job| {
            job.iter().filter_map(|file| write(file).transpose()).collect::<Result<Vec<_>>>()
        })?;
        Ok(loans.into_iter().flatten().collect())
    }

    fn write(&self, content: &Content, path: &Path, mode: u32, modified: Option<SystemTime>) -> Result<Option<Loan>> {
        self.transfer.monitor.check()?;
        let cached = self.fetched.get(&content.digest).ok_or(Error::Missing)?;
        if self.purpose == Purpose::Input {
            let set_mode = || fs::set_permissions(path, Permissions::from_mode(mode)).map_err(Error::at(path));
            if let Some(loan) = Loan::try_new(&cached.extent, path, set_mode)? {
                return Ok(Some(loan));
            }
        }
        let mut file = File::create_new(path).map_err(Error::at(path))?;
        let is_sound = self.copy(cached, &mut file, path)?;
        if !is_sound {
            // The step that has borrowed the cached file has changed it.
            self.cache.remove(&content.digest);
            let again: HashMap<_, _> = fetch(self.transfer, self.cache, [(*content, &path as _)].into_iter())?;
            file = File::create(path).map_err(Error::at(path))?;
            let is_sound = self.copy(again.get(&content.digest).ok_or(Error::Missing)?, &mut file, path)?;
            if !is_sound {
                return Err(Error::at(path)(std::io::Error::other("its copy in the cache keeps changing")));
            }
        }
        set_attributes(&file, mode, modified).map_err(Error::at(path))?;
        Ok(None)
    }

    /// Copies cached content to a file, and returns whether it still had its digest.
    fn copy(&self, cached: &Cached, file: &mut File, path: &Path) -> Result<bool> {
        let Ok(mut reader) = cached.extent.open() else { return Ok(false) };
        let mut hashes = Vec::new();
        for span in chunks::spans(cached.extent.size) {
            self.transfer.monitor.check()?;
            match span.hash(&mut reader, |_| Error::Corrupt, |bytes| file.write_all(bytes).map_err(Error::at(path))) {
                Ok(hash) => hashes.push(hash),
                Err(Error::Corrupt) => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Ok(chunks::merge(&hashes) == cached.content.digest)
    }
}
