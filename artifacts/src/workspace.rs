//! Saves what has changed in a workspace, and restores a save.
//!
//! A file counts as unchanged if its stamp is the one that it had when it was last copied, so saving an unchanged
//! workspace opens no file.

use std::{
    collections::{BTreeSet, HashMap},
    os::fd::{AsFd, BorrowedFd},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use limpet_protocol::{Content, Digest, Reference, Root};

use crate::{
    Cache, Capture, Error, Lease, Result, Transfer,
    capture::{Bytes, Item},
    chunks::Chunk,
    deliver::{Purpose, read_listing, write_tree},
    fingerprint::{Fingerprint, fingerprint},
    listing::{Entry, Kind, Name},
    upload::{KnownPieces, upload_with},
    walk::{self, Found, Stamp},
};

/// How long a file must have been left alone before it is copied. It is longer than a tick of the file system's
/// clock, within which a write would not change the file's stamp.
const QUIET_TIME: Duration = Duration::from_millis(25);
/// How often a workspace that keeps changing is walked for one capture.
const MAX_PASSES: usize = 6;

/// A workspace as it was last saved or restored.
#[derive(Debug)]
pub struct SavedWorkspace {
    pub listing: Content,
    /// Each file's content, and the stamp that it had with that content.
    files: HashMap<Name, (Content, Option<Stamp>)>,
    /// The chunks of the large files that this process has stored or fetched.
    tables: HashMap<Digest, Arc<[Chunk]>>,
    /// `None` if a file was being written, and so is not saved as it was.
    fingerprint: Option<Fingerprint>,
}

/// Copies of the files that have changed in a workspace, and the entries of all.
pub struct CapturedWorkspace {
    capture: Capture,
    entries: Vec<Entry<Bytes>>,
    /// For each entry, the stamp of what was captured.
    stamps: Vec<Option<Stamp>>,
    base: Option<Arc<SavedWorkspace>>,
    /// The files of which no whole copy could be made. Each stays as it was in the earlier save, or is left out.
    pub busy_files: Vec<PathBuf>,
}

impl SavedWorkspace {
    /// Creates the directory `workspace` as it was when `listing` was saved.
    pub fn restore(transfer: Transfer<'_>, cache: &Cache, listing: &Content, workspace: &Path) -> Result<Self> {
        let entries = read_listing(transfer, cache, listing)?;
        write_tree(transfer, cache, &entries, workspace, Purpose::Workspace)?;
        let stamps = entries.iter().map(|entry| Stamp::of_path(&workspace.join(entry.path.as_path())).ok()).collect();
        let chunked = entries.iter().filter_map(Entry::content).filter(|content| content.is_chunked());
        let tables =
            chunked.filter_map(|content| Some((content.digest, cache.get(&content.digest)?.chunks?))).collect();
        std::thread::sleep(QUIET_TIME);
        Ok(Self::new(*listing, entries, stamps, tables))
    }

    fn new(
        listing: Content,
        entries: Vec<Entry>,
        stamps: Vec<Option<Stamp>>,
        tables: HashMap<Digest, Arc<[Chunk]>>,
    ) -> Self {
        let mut fingerprint = Some(Fingerprint::default());
        let mut files = HashMap::new();
        for (entry, stamp) in entries.into_iter().zip(stamps) {
            match (&mut fingerprint, &stamp) {
                (Some(fingerprint), Some(stamp)) => fingerprint.add(&entry.path.0, stamp),
                _ => fingerprint = None,
            }
            if let Kind::File(content) = entry.kind {
                files.insert(entry.path, (content, stamp));
            }
        }
        Self { listing, files, tables, fingerprint }
    }

    /// Returns whether the workspace is still as it was saved.
    pub fn is_current(&self, workspace: &Path) -> Result<bool> {
        Ok(self.fingerprint.is_some() && self.fingerprint == Some(fingerprint(workspace)?))
    }

    /// Makes sure that the store still has the save, and keeps it for as long as `lease` is renewed.
    pub fn keep(&self, transfer: Transfer<'_>, lease: &Lease) -> Result<()> {
        let missing = lease.rely_on(transfer, [Root::Listing(self.listing)].into())?;
        if missing.is_empty() { Ok(()) } else { Err(Error::Missing) }
    }

    /// Counts the whole workspace as bytes that did not have to be uploaded.
    pub fn count_as_spared(&self, transfer: Transfer<'_>) {
        let size: u64 = self.files.values().map(|(content, _)| content.size).sum();
        transfer.count(|totals| totals.spared_upload += size);
    }

    fn known_pieces(&self) -> KnownPieces {
        let contents = self.files.values().map(|(content, _)| content);
        let whole = contents.filter(|content| content.size > 0 && !content.is_chunked());
        let chunks = self.tables.values().flat_map(|chunks| chunks.iter());
        whole.map(|content| (content.digest.0, content.at)).chain(chunks.map(|chunk| (chunk.hash, chunk.at))).collect()
    }
}

impl CapturedWorkspace {
    /// Copies the files that have changed since `base`. The workspace may change again as soon as this returns.
    pub fn take(cache: Arc<Cache>, workspace: &Path, base: Option<Arc<SavedWorkspace>>) -> Result<Self> {
        let mut capture = Capture::new(cache);
        let mut copier = Copier::new(base.as_deref());
        let top = walk::open_top(workspace)?;
        // Each pass copies what has changed since the one before. One that finds nothing shows that the copies belong
        // together.
        let mut pass = copier.pass(&mut capture, top.as_fd())?;
        for _ in 1..MAX_PASSES {
            if !pass.has_found_changes {
                break;
            }
            pass = copier.pass(&mut capture, top.as_fd())?;
        }
        let Pass { mut entries, stamps, busy_files, .. } = pass;
        drop_unused_copies(&mut capture, &mut entries);
        Ok(Self { capture, entries, stamps, base, busy_files })
    }

    /// Stores the save. Fails with [`Error::Missing`] if the store has lost a part of its base.
    pub fn upload(self, transfer: Transfer<'_>, lease: &Lease) -> Result<SavedWorkspace> {
        let Self { mut capture, entries, stamps, base, busy_files } = self;
        let mut unchanged_roots = BTreeSet::new();
        let mut unchanged_bytes = 0;
        for entry in &entries {
            if let Kind::File(Bytes::Stored(content)) = &entry.kind {
                unchanged_roots.extend(content.root());
                unchanged_bytes += content.size;
            }
        }
        if !lease.rely_on(transfer, unchanged_roots)?.is_empty() {
            return Err(Error::Missing);
        }
        transfer.count(|totals| totals.spared_upload += unchanged_bytes);

        capture.items.push(Item::Directory { name: "workspace".into(), entries });
        let known = base.as_deref().map(SavedWorkspace::known_pieces).unwrap_or_default();
        let uploaded = upload_with(transfer, capture, lease, &known)?;
        let Some(Reference::Directory { listing, .. }) = uploaded.references.last() else { return Err(Error::Missing) };

        let mut tables: HashMap<_, _> =
            uploaded.tables.into_iter().map(|(content, chunks)| (content.digest, chunks)).collect();
        for content in uploaded.entries.iter().filter_map(Entry::content) {
            if let Some(chunks) = base.as_ref().and_then(|base| base.tables.get(&content.digest)) {
                tables.entry(content.digest).or_insert_with(|| Arc::clone(chunks));
            }
        }
        let mut saved = SavedWorkspace::new(*listing, uploaded.entries, stamps, tables);
        if !busy_files.is_empty() {
            saved.fingerprint = None;
        }
        Ok(saved)
    }
}

/// What one walk over the workspace has found.
#[derive(Default)]
struct Pass {
    entries: Vec<Entry<Bytes>>,
    stamps: Vec<Option<Stamp>>,
    busy_files: Vec<PathBuf>,
    has_found_changes: bool,
}

/// Copies the changed files of a workspace, in several passes.
struct Copier<'a> {
    base: Option<&'a SavedWorkspace>,
    /// The latest whole copy of each file, with the stamp that the file had.
    copies: HashMap<Name, (usize, Stamp)>,
    /// The stamps of the files that were too fresh to be copied in this pass, and in the one before.
    fresh: HashMap<Name, Stamp>,
    fresh_before: HashMap<Name, Stamp>,
}

impl<'a> Copier<'a> {
    fn new(base: Option<&'a SavedWorkspace>) -> Self {
        Self { base, copies: HashMap::new(), fresh: HashMap::new(), fresh_before: HashMap::new() }
    }

    fn pass(&mut self, capture: &mut Capture, top: BorrowedFd<'_>) -> Result<Pass> {
        self.fresh_before = std::mem::take(&mut self.fresh);
        if !self.fresh_before.is_empty() {
            std::thread::sleep(QUIET_TIME);
        }
        capture.entry_count = 0;
        let mut pass = Pass::default();
        walk::walk(top, &mut |found| {
            let mut stamp = Some(found.stamp);
            let entry = capture.entry(found, |capture| {
                let name = Name(found.path.into());
                if let Some(bytes) = self.version_with(&name, &found.stamp) {
                    return Ok(Some(bytes));
                }
                pass.has_found_changes = true;
                self.copy_if_quiet(capture, found, &name)?;
                if let Some((copy, copied)) = self.copies.get(&name) {
                    stamp = Some(*copied);
                    return Ok(Some(Bytes::Copied(*copy)));
                }
                pass.busy_files.push(found.as_path().to_path_buf());
                stamp = None;
                Ok(self.saved(&name).map(|(content, _)| Bytes::Stored(*content)))
            })?;
            if let Some(entry) = entry {
                pass.entries.push(entry);
                pass.stamps.push(stamp);
            }
            Ok(())
        })?;
        Ok(pass)
    }

    fn saved(&self, name: &Name) -> Option<&'a (Content, Option<Stamp>)> {
        self.base?.files.get(name)
    }

    /// Returns the saved or copied version of a file that had this stamp.
    fn version_with(&self, name: &Name, stamp: &Stamp) -> Option<Bytes> {
        match (self.saved(name), self.copies.get(name)) {
            (Some((content, Some(saved))), _) if saved == stamp => Some(Bytes::Stored(*content)),
            (_, Some((copy, copied))) if copied == stamp => Some(Bytes::Copied(*copy)),
            _ => None,
        }
    }

    fn copy_if_quiet(&mut self, capture: &mut Capture, found: &Found<'_>, name: &Name) -> Result<()> {
        // The second test is for a file system whose clock is ahead of this one.
        if !is_quiet(&found.stamp) && self.fresh_before.get(name) != Some(&found.stamp) {
            self.fresh.insert(name.clone(), found.stamp);
            return Ok(());
        }
        if let Some(copied) = capture.try_copy(found)?.filter(|(_, stamp)| *stamp == found.stamp) {
            self.copies.insert(name.clone(), copied);
        }
        Ok(())
    }
}

fn is_quiet(stamp: &Stamp) -> bool {
    let changed_at = SystemTime::UNIX_EPOCH + Duration::from_nanos(stamp.changed.try_into().unwrap_or(0));
    changed_at.elapsed().is_ok_and(|age| age >= QUIET_TIME)
}

/// Drops the copies of files that have changed again, or have been deleted, so that they are not uploaded.
fn drop_unused_copies(capture: &mut Capture, entries: &mut [Entry<Bytes>]) {
    let all = std::mem::take(&mut capture.copies);
    for entry in entries {
        if let Kind::File(Bytes::Copied(copy)) = &mut entry.kind {
            capture.copies.push(all[*copy].clone());
            *copy = capture.copies.len() - 1;
        }
    }
}
