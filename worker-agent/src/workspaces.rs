//! The runs' folders on the workspace volume.

use std::{
    fmt,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use limpet_protocol::{Task, Tenancy};
use rustix::{
    fs::{Access, access},
    process::{getegid, geteuid},
};
use uuid::Uuid;

const DISK_MARK: &str = "disk-id";
/// Folders with this prefix belong to no run, and go at the next start at the latest.
const DISPOSABLE: &str = "tmp-";
/// A write can be refused a little before the last block is used.
const MIN_FREE_BYTES: u64 = 256 << 10;

pub struct Workspaces {
    root: PathBuf,
    limit_bytes: Option<u64>,
    /// Lasts exactly as long as the files beside it, so it tells the engine whether they survived.
    pub disk: String,
}

impl Workspaces {
    /// Also returns the tenancies that an earlier agent left here.
    pub fn open(root: &Path, limit_bytes: Option<u64>) -> io::Result<(Self, Vec<Tenancy>)> {
        fs::create_dir_all(root)?;
        // The mark may be there already, so writing it would not show that steps can write too.
        access(root, Access::WRITE_OK)?;
        let mut tenancies = Vec::new();
        for entry in fs::read_dir(root)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.starts_with(DISPOSABLE) {
                discard(root.join(name));
            } else {
                tenancies.extend(name.parse().ok());
            }
        }
        let mut disk = fs::read_to_string(root.join(DISK_MARK)).unwrap_or_default();
        if disk.parse::<Uuid>().is_err() {
            disk = Uuid::new_v4().to_string();
            let mut mark = File::create(root.join(DISK_MARK))?;
            mark.write_all(disk.as_bytes())?;
            mark.sync_all()?;
        }
        Ok((Self { root: root.into(), limit_bytes, disk }, tenancies))
    }

    pub fn prepare(&self, task: &Task) -> io::Result<PathBuf> {
        let path = match &task.tenancy {
            Some(tenancy) => self.root.join(tenancy.to_string()),
            None => self.disposable(),
        };
        fs::create_dir_all(&path)?;
        Ok(path)
    }

    pub fn release(&self, tenancy: &Tenancy) {
        // Renamed first, so that a restart cannot mistake half a workspace for a whole one.
        let (workspace, trash) = (self.root.join(tenancy.to_string()), self.disposable());
        if !remove_if_empty(&workspace) && fs::rename(workspace, &trash).is_ok() {
            discard(trash);
        }
    }

    /// Says so if the volume has no room left. The step that fails is often not the one that filled it.
    pub fn lack_of_room(&self) -> Option<String> {
        let volume = rustix::fs::statvfs(&self.root).ok()?;
        if volume.f_blocks > 0 && volume.f_bavail.saturating_mul(volume.f_frsize) < MIN_FREE_BYTES {
            let size = volume.f_blocks.saturating_mul(volume.f_frsize);
            Some(format!("the workspace volume is full ({} MiB)", size >> 20))
        } else if volume.f_files > 0 && volume.f_favail == 0 {
            Some(format!("the workspace volume is full ({} files)", volume.f_files))
        } else {
            None
        }
    }

    /// Says so if the files are past the `sizeLimit` of an emptyDir. No write fails then: the kubelet evicts the pod.
    pub async fn excess(&self) -> Option<String> {
        let (root, limit) = (self.root.clone(), self.limit_bytes?);
        let used = tokio::task::spawn_blocking(move || bytes_on_disk(root)).await.ok()?;
        (used > limit).then(|| format!("the workspace volume is full (past its sizeLimit of {} MiB)", limit >> 20))
    }

    fn disposable(&self) -> PathBuf {
        self.root.join(format!("{DISPOSABLE}{}", Uuid::new_v4()))
    }
}

/// The volume does not let the agent's user write.
#[derive(Debug)]
pub struct NotWritable;

impl fmt::Display for NotWritable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "user {} (group {}) may not write to the workspace volume", geteuid().as_raw(), getegid().as_raw())
    }
}

/// For an error of [`Workspaces::open`].
pub fn explain(root: &Path, error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow::Error::msg(NotWritable),
        _ => anyhow::Error::new(error).context(format!("cannot write to the workspace volume at {}", root.display())),
    }
}

/// Lets any user make files in a folder, as in /tmp. Only its owner can, and the agent says so if it was needed.
pub fn open_to_all(folder: &Path) {
    if let Err(error) = fs::set_permissions(folder, fs::Permissions::from_mode(0o1777)) {
        eprintln!("cannot change the mode of {}: {error}", folder.display());
    }
}

fn bytes_on_disk(folder: PathBuf) -> u64 {
    let (mut total, mut unvisited) = (0, vec![folder]);
    while let Some(folder) = unvisited.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let Ok(metadata) = entry.metadata() else { continue };
            total += metadata.blocks() * 512;
            if metadata.is_dir() {
                unvisited.push(entry.path());
            }
        }
    }
    total
}

pub fn holds_anything(folder: &Path) -> bool {
    fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some())
}

/// Most workspaces stay empty, and this costs far less than waking a thread for [`discard`].
pub fn remove_if_empty(folder: &Path) -> bool {
    fs::remove_dir(folder).is_ok()
}

/// Deletes a folder in the background. The handle may be awaited or dropped.
pub fn discard(folder: PathBuf) -> tokio::task::JoinHandle<()> {
    tokio::task::spawn_blocking(move || {
        let result =
            fs::remove_dir_all(&folder).or_else(|_| unlock(&folder).and_then(|()| fs::remove_dir_all(&folder)));
        if let Some(error) = result.err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
            tracing::warn!(%error, folder = %folder.display(), "cannot delete a folder");
        }
    })
}

/// Some tools, such as Go's, leave folders that their owner may not write to.
fn unlock(folder: &Path) -> io::Result<()> {
    let mut unvisited = vec![folder.to_path_buf()];
    while let Some(folder) = unvisited.pop() {
        if folder.symlink_metadata()?.is_dir() {
            fs::set_permissions(&folder, fs::Permissions::from_mode(0o700))?;
            unvisited.extend(fs::read_dir(&folder)?.flatten().map(|entry| entry.path()));
        }
    }
    Ok(())
}
