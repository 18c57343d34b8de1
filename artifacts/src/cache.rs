//! Keeps content on the local disk, by digest, so that it is downloaded once and uploaded once.
//!
//! A step never shares a cached file with another. It gets a copy, which is checked against the digest as it is made,
//! or it *borrows* a large file as a hard link, one step at a time. A file that comes back changed is dropped.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Condvar, Mutex, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use limpet_protocol::{Content, Digest};

use crate::{Error, Monitor, Result, chunks::Chunk, lock, walk::Stamp};

/// The largest content that shares a file, and a blob, with others.
pub const SMALL_BYTES: u64 = 1 << 20;
/// The most digests that are remembered, which bounds the memory of a worker that sees many small files.
const MAX_ENTRIES: usize = 100_000;
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// A file in the cache's directory. It is deleted when nothing uses it.
#[derive(Debug)]
pub struct CacheFile {
    pub path: PathBuf,
    size: AtomicU64,
    /// When it was last used, on the cache's own clock.
    used_at: AtomicU64,
    is_lent: AtomicBool,
    /// Its `modified` time while it is known to be intact.
    sealed_at: Mutex<Option<i64>>,
    /// Whether it is a user's own file, which is only read.
    is_foreign: bool,
}

impl CacheFile {
    /// Returns a file outside the cache's directory, which is intact for as long as it has this stamp.
    pub fn foreign(path: PathBuf, stamp: &Stamp) -> Self {
        let size = AtomicU64::new(stamp.size);
        let sealed_at = Mutex::new(Some(stamp.modified));
        // Counting as lent, it is never linked to, and takes no room in the cache.
        Self { path, size, used_at: AtomicU64::new(0), is_lent: AtomicBool::new(true), sealed_at, is_foreign: true }
    }

    /// Notes that the file is complete, so that a later write can be noticed.
    pub fn seal(&self) -> Result<()> {
        // The time is set back, because a write within the same tick of the clock would not change it.
        let earlier = SystemTime::now() - Duration::from_secs(2);
        File::open(&self.path).and_then(|file| file.set_modified(earlier)).map_err(Error::at(&self.path))?;
        let stamp = Stamp::of_path(&self.path)?;
        self.size.store(stamp.size, Relaxed);
        *lock(&self.sealed_at) = Some(stamp.modified);
        Ok(())
    }

    /// Returns whether the file has not been written to since it was sealed.
    pub fn is_intact(&self) -> bool {
        let sealed = lock(&self.sealed_at).map(|modified| (modified, self.size.load(Relaxed)));
        Stamp::of_path(&self.path).is_ok_and(|stamp| Some((stamp.modified, stamp.size)) == sealed)
    }
}

impl Drop for CacheFile {
    fn drop(&mut self) {
        if !self.is_foreign {
            // What is left is deleted with the cache's directory.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A range of a file in the cache. It keeps the file from being deleted.
#[derive(Clone, Debug)]
pub struct Extent {
    pub file: Arc<CacheFile>,
    pub offset: u64,
    pub size: u64,
}

impl Extent {
    pub fn open(&self) -> Result<std::io::Take<File>> {
        let mut file = File::open(&self.file.path).map_err(Error::at(&self.file.path))?;
        file.seek(SeekFrom::Start(self.offset)).map_err(Error::at(&self.file.path))?;
        Ok(file.take(self.size))
    }

    /// Returns the part that starts at `offset` within this one.
    pub fn part(&self, offset: u64, size: u64) -> Self {
        Self { file: Arc::clone(&self.file), offset: self.offset + offset, size }
    }
}

/// Content that is on the disk, and that was in the store when it came here.
#[derive(Clone, Debug)]
pub struct Cached {
    pub extent: Extent,
    pub content: Content,
    /// Its chunks, if it is chunked.
    pub chunks: Option<Arc<[Chunk]>>,
}

/// The cache of one worker, or of one command of the plugin.
pub struct Cache {
    directory: PathBuf,
    /// The most that it keeps of content that is not in use. It also keeps no more than the disk has free.
    max_bytes: u64,
    entries: Mutex<HashMap<Digest, Cached>>,
    /// The size of the entries at the last full count, and of those added since. It spares most calls of
    /// [`Self::trim`] a look at every entry.
    estimated_bytes: AtomicU64,
    /// The content that is being downloaded.
    busy: Mutex<HashSet<Digest>>,
    on_idle: Condvar,
    /// Counts uses, and gives each file its name.
    clock: AtomicU64,
}

impl Cache {
    /// Returns an empty cache. Its directory is created when it is first needed, and must be its own.
    pub fn new(directory: PathBuf, max_bytes: Option<u64>) -> Self {
        Self {
            directory,
            max_bytes: max_bytes.unwrap_or(u64::MAX),
            entries: Mutex::default(),
            estimated_bytes: AtomicU64::new(0),
            busy: Mutex::default(),
            on_idle: Condvar::new(),
            clock: AtomicU64::new(0),
        }
    }

    /// Returns a new file of the cache, which does not exist yet.
    pub(crate) fn new_file(&self) -> Result<Arc<CacheFile>> {
        fs::create_dir_all(&self.directory).map_err(Error::at(&self.directory))?;
        let now = self.clock.fetch_add(1, Relaxed);
        Ok(Arc::new(CacheFile {
            path: self.directory.join(now.to_string()),
            size: AtomicU64::new(0),
            used_at: AtomicU64::new(now),
            is_lent: AtomicBool::new(false),
            sealed_at: Mutex::default(),
            is_foreign: false,
        }))
    }

    /// Creates an empty file in the cache, and opens it for writing.
    pub(crate) fn create(&self) -> Result<(Arc<CacheFile>, File)> {
        let file = self.new_file()?;
        let writer = File::create_new(&file.path).map_err(Error::at(&file.path))?;
        Ok((file, writer))
    }

    pub(crate) fn get(&self, digest: &Digest) -> Option<Cached> {
        let cached = lock(&self.entries).get(digest)?.clone();
        // Only a large file is ever within a step's reach.
        if cached.extent.size > SMALL_BYTES && !cached.extent.file.is_intact() {
            self.remove(digest);
            return None;
        }
        cached.extent.file.used_at.store(self.clock.fetch_add(1, Relaxed), Relaxed);
        Some(cached)
    }

    /// Adds content whose file is sealed, and whose digest has been checked.
    pub(crate) fn insert(&self, cached: Cached) {
        let mut entries = lock(&self.entries);
        self.estimated_bytes.fetch_add(cached.extent.size, Relaxed);
        entries.insert(cached.content.digest, cached);
    }

    pub(crate) fn remove(&self, digest: &Digest) {
        lock(&self.entries).remove(digest);
    }

    /// Runs `download` while no other thread does so for this digest, so that parallel steps share one download.
    pub(crate) fn exclusively<T>(
        &self,
        digest: Digest,
        monitor: &Monitor,
        download: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let mut busy = lock(&self.busy);
        while busy.contains(&digest) {
            monitor.check()?;
            busy = self.on_idle.wait_timeout(busy, STOP_CHECK_INTERVAL).unwrap_or_else(PoisonError::into_inner).0;
        }
        busy.insert(digest);
        drop(busy);
        let result = download();
        lock(&self.busy).remove(&digest);
        self.on_idle.notify_all();
        result
    }

    /// Drops the least recently used files, until the cache is within its limits with room for `incoming` more bytes.
    pub fn trim(&self, incoming: u64) {
        let Ok(disk) = rustix::fs::statvfs(&self.directory) else { return };
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let room_for = |bytes: u64| {
            (free.saturating_add(bytes).saturating_sub(incoming) / 2).min(self.max_bytes.saturating_sub(incoming))
        };
        let mut entries = lock(&self.entries);
        let estimate = self.estimated_bytes.load(Relaxed);
        if estimate <= room_for(estimate) && entries.len() <= MAX_ENTRIES {
            return;
        }

        // Each file, with the number of its entries.
        let mut files = HashMap::<&Path, (&CacheFile, usize)>::new();
        for Cached { extent, .. } in entries.values() {
            files.entry(&extent.file.path).or_insert((&extent.file, 0)).1 += 1;
        }
        let (lent, mut files): (Vec<_>, Vec<_>) = files.into_values().partition(|(file, _)| file.is_lent.load(Relaxed));
        files.sort_by_key(|(file, _)| file.used_at.load(Relaxed));
        let size_of =
            |files: &[(&CacheFile, usize)]| files.iter().map(|(file, _)| file.size.load(Relaxed)).sum::<u64>();
        let mut bytes = size_of(&files);
        let mut count = entries.len();
        // A tenth is left free, so that the next few additions need no count.
        let max_bytes = room_for(bytes) / 10 * 9;
        let max_count = MAX_ENTRIES / 10 * 9;

        let mut dropped = HashSet::new();
        for (file, entry_count) in files {
            if bytes <= max_bytes && count <= max_count {
                break;
            }
            bytes -= file.size.load(Relaxed);
            count -= entry_count;
            dropped.insert(file.path.clone());
        }
        self.estimated_bytes.store(bytes + size_of(&lent), Relaxed);
        if dropped.is_empty() {
            return;
        }
        let removed: Vec<_> = entries.extract_if(|_, cached| dropped.contains(&cached.extent.file.path)).collect();
        // Deleting a large file is slow, and other threads need not wait for it.
        drop(entries);
        drop(removed);
    }
}

/// A cached file that a step has as a hard link. Dropping this removes the link, and takes the file back.
#[derive(Debug)]
pub struct Loan {
    file: Arc<CacheFile>,
    link: Option<PathBuf>,
    stamp: Option<Stamp>,
}

impl Loan {
    /// Links a large file to `link`, and then calls `prepare`. Returns `None` if the file must be copied instead.
    pub(crate) fn try_new(extent: &Extent, link: &Path, prepare: impl FnOnce() -> Result<()>) -> Result<Option<Self>> {
        let file = &extent.file;
        if extent.size <= SMALL_BYTES {
            return Ok(None);
        }
        let was_lent = file.is_lent.swap(true, Relaxed);
        if was_lent {
            return Ok(None);
        }
        if !file.is_intact() || fs::hard_link(&file.path, link).is_err() {
            file.is_lent.store(false, Relaxed);
            return Ok(None);
        }
        let mut loan = Self { file: Arc::clone(file), link: Some(link.into()), stamp: None };
        prepare()?;
        loan.stamp = Some(Stamp::of_path(link)?);
        Ok(Some(loan))
    }

    /// Leaves the file to the borrower for good. The cache no longer trusts it.
    pub fn give_away(mut self) {
        self.link = None;
        self.stamp = None;
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        // A step that has moved the file or linked to it could still write to it.
        let is_unchanged = self.stamp.is_some() && Stamp::of_path(&self.file.path).ok() == self.stamp;
        let is_unlinked = self.link.as_ref().is_some_and(|link| fs::remove_file(link).is_ok());
        let has_one_name = fs::symlink_metadata(&self.file.path).is_ok_and(|metadata| metadata.nlink() == 1);
        if !(is_unchanged && is_unlinked && has_one_name) {
            *lock(&self.file.sealed_at) = None;
        }
        self.file.is_lent.store(false, Relaxed);
    }
}
