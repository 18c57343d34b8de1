//! Takes private copies of files, so that they can be uploaded while their step, or the next one, goes on.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufWriter, Read, Seek, Write},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::PathBuf,
    sync::Arc,
};

use limpet_protocol::{CHUNK_BYTES, Content, MAX_FILE_BYTES, collect_roots, encode};
use rustix::fs::{AtFlags, CWD, FileType, SeekFrom};
use serde::Serialize;
use serde_json::Value;

use crate::{
    Cache, Error, Result, Source,
    cache::{CacheFile, Extent, SMALL_BYTES},
    listing::{Entry, Kind, MAX_ENTRIES, Name},
    walk::{self, Found, Stamp},
};

/// How often a file is copied again if it changes during the copy.
const MAX_COPIES: usize = 3;

/// Where the bytes of a captured file are.
#[derive(Clone, Copy, Debug)]
pub enum Bytes {
    /// The position in [`Capture::copies`].
    Copied(usize),
    /// They have not changed since they were stored.
    Stored(Content),
}

/// One thing that becomes a reference.
pub enum Item {
    File { name: String, executable: bool, copy: usize },
    Directory { name: String, entries: Vec<Entry<Bytes>> },
    Value { copy: usize, holds: Option<usize> },
}

/// How a large file is captured. A small one is always copied.
#[derive(Clone, Copy, PartialEq)]
enum Method {
    Copy,
    /// It is about to be deleted, so it is linked into the cache.
    Take,
    /// It is read where it is, and the upload fails if it changes.
    InPlace,
}

/// Copies of files and values, which [`crate::upload`] turns into one reference for each that was added.
pub struct Capture {
    pub(crate) cache: Arc<Cache>,
    method: Method,
    /// The directory that the paths of what is being added start from.
    top: PathBuf,
    /// The file that small copies are appended to, and its length.
    spool: Option<(Arc<CacheFile>, BufWriter<File>, u64)>,
    pub(crate) copies: Vec<Extent>,
    pub(crate) items: Vec<Item>,
    pub(crate) entry_count: usize,
    /// The first link that leads out of the directory that it was found in.
    leaving_link: Option<PathBuf>,
}

impl Capture {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self {
            cache,
            method: Method::Copy,
            top: PathBuf::new(),
            spool: None,
            copies: Vec::new(),
            items: Vec::new(),
            entry_count: 0,
            leaving_link: None,
        }
    }

    /// Returns a capture of files that nothing will write to again.
    pub fn of_disposable_files(cache: Arc<Cache>) -> Self {
        Self { method: Method::Take, ..Self::new(cache) }
    }

    /// Returns a capture of a user's own files, for which their disk may have no room a second time.
    pub fn in_place(cache: Arc<Cache>) -> Self {
        Self { method: Method::InPlace, ..Self::new(cache) }
    }

    /// Adds a file or a directory. Links within a directory are kept as links.
    pub fn add(&mut self, source: &Source) -> Result<()> {
        let name = source.name.clone();
        self.top.clone_from(&source.top);
        let item = source.visit(|found| match found.stamp.file_type() {
            FileType::RegularFile => {
                Ok(Item::File { name, executable: found.stamp.mode() & 0o100 != 0, copy: self.copy_whole(found)? })
            }
            FileType::Directory => Ok(Item::Directory { name, entries: self.copy_directory(found)? }),
            _ => Err(Error::Invalid(format!("{} is not a file or a directory", found.as_path().display()))),
        })?;
        self.items.push(item);
        Ok(())
    }

    /// Adds a JSON value.
    pub fn add_value(&mut self, value: &Value) -> Result<()> {
        let mut roots = BTreeSet::new();
        collect_roots(value, &mut roots);
        let copy = self.copy_bytes(&encode(value))?;
        let holds = if roots.is_empty() { None } else { Some(self.copy_lines(roots.iter())?) };
        self.items.push(Item::Value { copy, holds });
        Ok(())
    }

    /// Adds bytes, as a file.
    pub fn add_bytes(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let copy = self.copy_bytes(bytes)?;
        self.items.push(Item::File { name: name.into(), executable: false, copy });
        Ok(())
    }

    fn copy_directory(&mut self, directory: &Found<'_>) -> Result<Vec<Entry<Bytes>>> {
        let top = walk::open_directory(directory.parent, directory.name).map_err(Error::at(directory.as_path()))?;
        self.top.push(directory.as_path());
        let mut entries = Vec::new();
        walk::walk(top.as_fd(), &mut |found| {
            entries
                .extend(self.entry(found, |capture| capture.copy_whole(found).map(|copy| Some(Bytes::Copied(copy))))?);
            Ok(())
        })?;
        if self.leaving_link.is_none() {
            let link = entries.iter().find(|entry| entry.is_link_out());
            self.leaving_link = link.map(|link| directory.as_path().join(link.path.as_path()));
        }
        Ok(entries)
    }

    /// Returns a warning for the user, if a directory has a link that will not work where the directory is read.
    pub fn warning(&self) -> Option<String> {
        let link = self.leaving_link.as_ref()?;
        Some(format!(
            "{link:?} is stored as a link, which leads out of its directory; to store its content, use cp -RL"
        ))
    }

    /// Returns the entry for what a walk has found, if it can be stored. `bytes` is called for a file.
    pub(crate) fn entry(
        &mut self,
        found: &Found<'_>,
        bytes: impl FnOnce(&mut Self) -> Result<Option<Bytes>>,
    ) -> Result<Option<Entry<Bytes>>> {
        self.entry_count += 1;
        if self.entry_count > MAX_ENTRIES {
            return Err(Error::Invalid(format!("there are more files than the limit of {MAX_ENTRIES}")));
        }
        let kind = match found.stamp.file_type() {
            FileType::RegularFile => bytes(self)?.map(Kind::File),
            FileType::Directory => Some(Kind::Directory),
            FileType::Symlink => found.link_target()?.map(|target| Kind::Link(Name(target.into_bytes().into()))),
            // Sockets, pipes and devices hold no data.
            _ => None,
        };
        let Stamp { modified, .. } = found.stamp;
        Ok(kind.map(|kind| Entry { path: Name(found.path.into()), mode: found.stamp.mode(), modified, kind }))
    }

    /// Copies a file, and fails if it keeps changing.
    fn copy_whole(&mut self, found: &Found<'_>) -> Result<usize> {
        for _ in 0..MAX_COPIES {
            if let Some((copy, _)) = self.try_copy(found)? {
                return Ok(copy);
            }
        }
        Err(Error::Invalid(format!("{} is still being written", found.as_path().display())))
    }

    /// Copies a file, and returns the copy with the file's stamp. Returns `None` if the file changed meanwhile.
    pub(crate) fn try_copy(&mut self, found: &Found<'_>) -> Result<Option<(usize, Stamp)>> {
        let path = found.as_path();
        let stamp_of = |file: &File| rustix::fs::fstat(file).map(|stat| Stamp::new(&stat)).map_err(Error::at(path));
        let Some(file) = found.open()? else { return Ok(None) };
        let before = stamp_of(&file)?;
        if before.file_type() != FileType::RegularFile {
            return Ok(None);
        }
        if before.size > MAX_FILE_BYTES {
            return Err(Error::Invalid(format!("{} is larger than the limit of 4 TiB", path.display())));
        }
        wait_for_write(&file).map_err(Error::at(path))?;
        if before.size <= SMALL_BYTES {
            let mut bytes = vec![0; before.size as usize];
            return match (&file).read_exact(&mut bytes) {
                Ok(()) if stamp_of(&file)? == before => Ok(Some((self.copy_bytes(&bytes)?, before))),
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(Error::at(path)(error)),
                _ => Ok(None),
            };
        }
        if self.method == Method::InPlace {
            self.copies.push(Extent {
                file: CacheFile::foreign(self.top.join(path), &before).into(),
                offset: 0,
                size: before.size,
            });
            return Ok(Some((self.copies.len() - 1, before)));
        }
        if let Some(taken) = self.try_take(found, &file)? {
            return Ok(Some((self.push_file(taken, before.size)?, before)));
        }
        self.cache.trim(before.size);
        let (copy, mut writer) = self.cache.create()?;
        // This shares the blocks on a file system that can, such as XFS.
        io::copy(&mut (&file).take(before.size), &mut writer).map_err(Error::at(path))?;
        if stamp_of(&file)? == before { Ok(Some((self.push_file(copy, before.size)?, before))) } else { Ok(None) }
    }

    /// Links a disposable file into the cache, unless it has another name through which it could still change.
    fn try_take(&self, found: &Found<'_>, file: &File) -> Result<Option<Arc<CacheFile>>> {
        let metadata = file.metadata().map_err(Error::at(found.as_path()))?;
        if self.method != Method::Take || metadata.nlink() != 1 {
            return Ok(None);
        }
        let taken = self.cache.new_file()?;
        let linked = rustix::fs::linkat(found.parent, found.name, CWD, &taken.path, AtFlags::empty());
        // The name may lead to something else by now.
        let is_same = linked.is_ok() && taken.path.symlink_metadata().is_ok_and(|link| link.ino() == metadata.ino());
        Ok(is_same.then_some(taken))
    }

    /// Copies values as lines of JSON.
    pub(crate) fn copy_lines(&mut self, lines: impl Iterator<Item = impl Serialize>) -> Result<usize> {
        let (copy, writer) = self.cache.create()?;
        let mut writer = BufWriter::new(writer);
        let mut size = 0;
        for line in lines {
            let mut line = encode(&line);
            line.push(b'\n');
            writer.write_all(&line).map_err(Error::at(&copy.path))?;
            size += line.len() as u64;
        }
        writer.flush().map_err(Error::at(&copy.path))?;
        self.push_file(copy, size)
    }

    pub(crate) fn copy_bytes(&mut self, bytes: &[u8]) -> Result<usize> {
        let size = bytes.len() as u64;
        if size > SMALL_BYTES {
            let (copy, mut writer) = self.cache.create()?;
            writer.write_all(bytes).map_err(Error::at(&copy.path))?;
            return self.push_file(copy, size);
        }
        if self.spool.as_ref().is_some_and(|(_, _, length)| length + size > CHUNK_BYTES) {
            self.close_spool()?;
        }
        let (file, writer, length) = match &mut self.spool {
            Some(spool) => spool,
            none => {
                self.cache.trim(size);
                let (file, writer) = self.cache.create()?;
                none.insert((file, BufWriter::with_capacity(64 << 10, writer), 0))
            }
        };
        writer.write_all(bytes).map_err(Error::at(&file.path))?;
        self.copies.push(Extent { file: Arc::clone(file), offset: *length, size });
        *length += size;
        Ok(self.copies.len() - 1)
    }

    /// Writes out the small copies, so that they can be read.
    pub(crate) fn close_spool(&mut self) -> Result<()> {
        let Some((file, mut writer, _)) = self.spool.take() else { return Ok(()) };
        writer.flush().map_err(Error::at(&file.path))?;
        file.seal()
    }

    fn push_file(&mut self, file: Arc<CacheFile>, size: u64) -> Result<usize> {
        file.seal()?;
        self.copies.push(Extent { file, offset: 0, size });
        Ok(self.copies.len() - 1)
    }
}

/// Waits for a write to the file that is under way. A write changes the file's stamp only as it begins, so one that
/// began earlier could change the bytes unnoticed.
fn wait_for_write(mut file: &File) -> io::Result<()> {
    // A search for data takes the lock that a write holds, which a plain read does not on ext4.
    let has_moved = rustix::fs::seek(file, SeekFrom::Data(0)).is_ok_and(|position| position > 0);
    if has_moved { file.rewind() } else { Ok(()) }
}
