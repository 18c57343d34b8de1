//! Creates and deletes the directories on the workspace volume.
//!
//! A binding has one directory, which is named after it. An attempt with no binding gets a temporary directory. The
//! artifact cache and the attempts' input files are in temporary directories too, so that they can share hard links.

use std::{
    fmt,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use limpet_protocol::{BindingId, Task};
use rustix::{
    fs::{Access, access},
    process::{getegid, geteuid},
};
use tokio::task::JoinHandle;
use uuid::Uuid;

/// The file that holds the volume's random id.
const DISK_ID_FILE: &str = "disk-id";
/// Directories with this prefix belong to no run. They are deleted at the agent's next start at the latest.
const TEMPORARY_PREFIX: &str = "tmp-";
/// The free space below which the volume counts as full. A write can fail a little before the last block is used.
const MIN_FREE_BYTES: u64 = 256 << 10;

/// The workspace volume.
pub struct Workspaces {
    root: PathBuf,
    /// The `sizeLimit` of the volume, if it is an emptyDir that has one.
    limit_bytes: Option<u64>,
    /// A random id that is stored on the volume. It lasts exactly as long as the workspaces, so it tells the engine
    /// whether they have survived.
    pub disk_id: String,
}

impl Workspaces {
    /// Opens the volume. Also returns the bindings whose workspaces an earlier agent left on it.
    pub fn open(root: &Path, limit_bytes: Option<u64>) -> io::Result<(Self, Vec<BindingId>)> {
        fs::create_dir_all(root)?;
        // The id file may exist already, so writing it cannot be relied on to show that steps can write here.
        access(root, Access::WRITE_OK)?;
        let mut bindings = Vec::new();
        for entry in fs::read_dir(root)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.starts_with(TEMPORARY_PREFIX) {
                delete_in_background(root.join(name));
            } else if let Ok(binding) = name.parse::<BindingId>() {
                bindings.push(binding);
            }
        }
        let mut disk_id = fs::read_to_string(root.join(DISK_ID_FILE)).unwrap_or_default();
        if disk_id.parse::<Uuid>().is_err() {
            disk_id = Uuid::new_v4().to_string();
            let mut file = File::create(root.join(DISK_ID_FILE))?;
            file.write_all(disk_id.as_bytes())?;
            file.sync_all()?;
        }
        Ok((Self { root: root.into(), limit_bytes, disk_id }, bindings))
    }

    /// Returns the path of an attempt's workspace, and creates the directory if it does not exist.
    pub fn prepare(&self, task: &Task) -> io::Result<PathBuf> {
        let path = match &task.binding {
            Some(binding) => self.path_of(binding),
            None => self.new_temporary_path(),
        };
        fs::create_dir_all(&path)?;
        Ok(path)
    }

    pub fn path_of(&self, binding: &BindingId) -> PathBuf {
        self.root.join(binding.to_string())
    }

    /// Deletes a workspace, if it exists.
    pub fn delete(&self, workspace: &Path) {
        let was_empty = remove_if_empty(workspace);
        if was_empty {
            return;
        }
        // It is renamed first, so that a restarted agent cannot mistake a half-deleted workspace for a whole one.
        let trash = self.new_temporary_path();
        let renamed = fs::rename(workspace, &trash);
        if renamed.is_ok() {
            delete_in_background(trash);
        }
    }

    /// Returns a message if the volume is out of space or inodes. The step that fails is often not the one that filled
    /// it.
    pub fn full_volume_message(&self) -> Option<String> {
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

    /// Returns a message if the files exceed the `sizeLimit` of an emptyDir. No write fails in that case: the kubelet
    /// evicts the pod.
    pub async fn over_size_limit_message(&self) -> Option<String> {
        let limit = self.limit_bytes?;
        let root = self.root.clone();
        let used = tokio::task::spawn_blocking(move || bytes_on_disk(root)).await.ok()?;
        if used <= limit {
            return None;
        }
        Some(format!("the workspace volume is full (past its sizeLimit of {} MiB)", limit >> 20))
    }

    pub fn new_temporary_path(&self) -> PathBuf {
        self.root.join(format!("{TEMPORARY_PREFIX}{}", Uuid::new_v4()))
    }

    pub fn temporary_directory(&self) -> TemporaryDirectory {
        TemporaryDirectory(self.new_temporary_path())
    }
}

/// A path on the volume that does not exist at first. What is there is deleted when this is dropped.
pub struct TemporaryDirectory(PathBuf);

impl TemporaryDirectory {
    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn delete(mut self) -> JoinHandle<()> {
        delete_in_background(std::mem::take(&mut self.0))
    }
}

impl Drop for TemporaryDirectory {
    fn drop(&mut self) {
        if self.0.exists() {
            delete_in_background(self.0.clone());
        }
    }
}

/// The error for a volume that the agent's user has no permission to write to.
#[derive(Debug)]
pub struct NotWritable;

impl fmt::Display for NotWritable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "user {} (group {}) may not write to the workspace volume", geteuid().as_raw(), getegid().as_raw())
    }
}

/// Converts an error of [`Workspaces::open`] into the error that the agent exits with.
pub fn describe_open_error(root: &Path, error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow::Error::msg(NotWritable),
        _ => anyhow::Error::new(error).context(format!("cannot write to the workspace volume at {}", root.display())),
    }
}

/// Lets any user create files in a directory, as in /tmp.
///
/// Only the directory's owner can change its mode. A failure is not fatal here, because the agent reports
/// [`NotWritable`] later if the change was needed.
pub fn make_world_writable(directory: &Path) {
    if let Err(error) = fs::set_permissions(directory, fs::Permissions::from_mode(0o1777)) {
        eprintln!("cannot change the mode of {}: {error}", directory.display());
    }
}

fn bytes_on_disk(directory: PathBuf) -> u64 {
    let mut total = 0;
    let mut unvisited = vec![directory];
    while let Some(directory) = unvisited.pop() {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            let Ok(metadata) = entry.metadata() else { continue };
            total += metadata.blocks() * 512;
            if metadata.is_dir() {
                unvisited.push(entry.path());
            }
        }
    }
    total
}

pub fn has_entries(directory: &Path) -> bool {
    fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some())
}

/// Removes a directory if it is empty, and returns whether it is gone.
///
/// Most workspaces stay empty, and this costs far less than waking a thread for [`delete_in_background`].
pub fn remove_if_empty(directory: &Path) -> bool {
    fs::remove_dir(directory).err().is_none_or(|error| error.kind() == io::ErrorKind::NotFound)
}

/// Deletes a directory in the background. The handle may be awaited or dropped.
pub fn delete_in_background(directory: PathBuf) -> JoinHandle<()> {
    tokio::task::spawn_blocking(move || {
        let result = force_remove_dir_all(&directory);
        if let Err(error) = result
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(%error, directory = %directory.display(), "cannot delete a directory");
        }
    })
}

/// Deletes a directory with its contents. If that fails, it makes the subdirectories writable and tries again.
fn force_remove_dir_all(directory: &Path) -> io::Result<()> {
    let first_try = fs::remove_dir_all(directory);
    if first_try.is_ok() {
        return Ok(());
    }
    make_directories_writable(directory)?;
    fs::remove_dir_all(directory)
}

/// Gives the owner full access to a directory and its subdirectories. Some tools, such as Go's, leave read-only ones.
fn make_directories_writable(directory: &Path) -> io::Result<()> {
    let mut unvisited = vec![directory.to_path_buf()];
    while let Some(directory) = unvisited.pop() {
        if directory.symlink_metadata()?.is_dir() {
            fs::set_permissions(&directory, fs::Permissions::from_mode(0o700))?;
            unvisited.extend(fs::read_dir(&directory)?.flatten().map(|entry| entry.path()));
        }
    }
    Ok(())
}
