//! Saves and restores the workspaces of runs with `persistWorkspace`.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use limpet_artifacts::{CapturedWorkspace, Error, Lease, Result, SavedWorkspace};
use limpet_protocol::{Content, Save, Task, Token};

use crate::{lock, store::Store, workspaces::Workspaces};

/// How many files that were being written a notice names.
const MAX_NAMED_FILES: usize = 3;

/// The workspace of one binding, as far as this process has saved or restored it.
pub struct PersistentWorkspace {
    path: PathBuf,
    /// The sequence of the latest capture, or `None` until the workspace is ready for its first step. It is locked
    /// during a capture, so that a higher sequence always has newer files.
    sequence: tokio::sync::Mutex<Option<u64>>,
    /// The latest save that is stored, with its sequence.
    saved: Mutex<Option<(u64, Arc<SavedWorkspace>)>>,
}

/// The workspace at one moment, which can be stored while steps go on.
pub struct Snapshot {
    sequence: u64,
    files: SnapshotFiles,
}

enum SnapshotFiles {
    Unchanged(Arc<SavedWorkspace>),
    Changed(Box<CapturedWorkspace>),
}

impl Snapshot {
    /// Returns the names of the files that kept changing, and so could not be copied whole, if there are any.
    pub fn busy_files(&self) -> Option<String> {
        let SnapshotFiles::Changed(captured) = &self.files else { return None };
        let named: Vec<_> = captured.busy_files.iter().take(MAX_NAMED_FILES).map(|path| format!("{path:?}")).collect();
        let rest = if captured.busy_files.len() > MAX_NAMED_FILES { " and others" } else { "" };
        (!named.is_empty()).then(|| named.join(", ") + rest)
    }

    /// Returns a line for the step's log about [`Self::busy_files`].
    pub fn notice(&self) -> Option<String> {
        Some(format!("[limpet] {} kept changing, so the save has the last whole version, if any", self.busy_files()?))
    }
}

impl PersistentWorkspace {
    pub fn new(path: PathBuf) -> Self {
        Self { path, sequence: Default::default(), saved: Mutex::default() }
    }

    /// Restores the task's save, unless this process already has the workspace.
    ///
    /// What an earlier agent left on the volume is replaced, because a loss of power may have torn its files.
    pub async fn prepare(&self, store: &Store, workspaces: &Workspaces, task: &Task) -> Result<()> {
        let mut sequence = self.sequence.lock().await;
        let save = task.files.as_ref().and_then(|files| files.save);
        if let (None, Some(save)) = (*sequence, save) {
            let directory = workspaces.temporary_directory();
            let restoring = store.run(&task.token, move |transfer, cache| {
                Ok((SavedWorkspace::restore(transfer, cache, &save.listing, directory.path())?, directory))
            });
            let (restored, directory) = restoring.await?;
            workspaces.delete(&self.path);
            fs::rename(directory.path(), &self.path).map_err(Error::at(&self.path))?;
            *lock(&self.saved) = Some((save.sequence, Arc::new(restored)));
        }
        *sequence = (*sequence).max(Some(save.map_or(0, |save| save.sequence)));
        Ok(())
    }

    /// Copies what has changed since the latest save.
    pub async fn capture(&self, store: &Store, token: &Token) -> Result<Snapshot> {
        let mut latest = self.sequence.lock().await;
        let base = lock(&self.saved).as_ref().map(|(_, saved)| Arc::clone(saved));
        let path = self.path.clone();
        let capturing = store.run(token, move |_, cache| match base {
            Some(base) if base.is_current(&path)? => Ok(SnapshotFiles::Unchanged(base)),
            base => Ok(SnapshotFiles::Changed(CapturedWorkspace::take(Arc::clone(cache), &path, base)?.into())),
        });
        let files = capturing.await?;
        let sequence = latest.unwrap_or(0).saturating_add(1);
        *latest = Some(sequence);
        Ok(Snapshot { sequence, files })
    }

    /// Stores a snapshot. If the store has lost what it builds on, the whole workspace is saved as it is now.
    pub async fn store(&self, store: &Store, task: &Task, snapshot: Snapshot, lease: &Arc<Lease>) -> Result<Save> {
        match self.try_store(store, task, snapshot, lease).await {
            Err(error) if error.is_content_lost() => {
                *lock(&self.saved) = None;
                let snapshot = self.capture(store, &task.token).await?;
                self.try_store(store, task, snapshot, lease).await
            }
            result => result,
        }
    }

    async fn try_store(&self, store: &Store, task: &Task, snapshot: Snapshot, lease: &Arc<Lease>) -> Result<Save> {
        let Snapshot { sequence, files } = snapshot;
        let recorded: Option<Content> = task.files.as_ref().and_then(|files| Some(files.save?.listing));
        let lease = Arc::clone(lease);
        let storing = store.run(&task.token, move |transfer, _| match files {
            SnapshotFiles::Unchanged(saved) => {
                // The run itself keeps the save that its history names.
                if recorded != Some(saved.listing) {
                    saved.keep(transfer, &lease)?;
                }
                saved.count_as_spared(transfer);
                Ok(saved)
            }
            SnapshotFiles::Changed(captured) => captured.upload(transfer, &lease).map(Arc::new),
        });
        let stored = storing.await?;
        let save = Save { sequence, listing: stored.listing };
        let mut saved = lock(&self.saved);
        if saved.as_ref().is_none_or(|(latest, _)| *latest < sequence) {
            *saved = Some((sequence, stored));
        }
        Ok(save)
    }
}
