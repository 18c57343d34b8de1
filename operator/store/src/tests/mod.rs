//! Tests of the store together with its client, over HTTP and on a real disk.

mod files;
mod removal;
mod walls;
mod workspaces;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use limpet_artifacts::{
    Cache, Capture, Client, HttpConnection, Lease, Loan, Monitor, Result, Source, Transfer, deliver, upload,
};
use limpet_protocol::Reference;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::{Backend, LocalStore, Policy, Right};

const MIB: usize = 1 << 20;

/// A store on a volume.
struct TestStore {
    store: LocalStore,
    volume: TempDir,
    _runtime: Runtime,
}

impl TestStore {
    fn new() -> Self {
        Self::with(Policy::default())
    }

    fn with(policy: Policy) -> Self {
        Self::on(tempfile::tempdir().unwrap(), policy)
    }

    fn on(volume: TempDir, policy: Policy) -> Self {
        let runtime = Runtime::new().unwrap();
        let store = runtime.block_on(LocalStore::with(Backend::volume(volume.path(), false).unwrap(), policy)).unwrap();
        Self { store, volume, _runtime: runtime }
    }

    fn client(&self, right: Right) -> Client {
        Client::new(HttpConnection::new(self.store.link.access(right)))
    }

    fn worker(&self, namespace: &str) -> Worker {
        let disk = tempfile::tempdir().unwrap();
        Worker {
            client: self.client(Right::Write(namespace.into())),
            monitor: Monitor::with_patience(Duration::ZERO),
            cache: Arc::new(Cache::new(disk.path().join("cache"), None)),
            disk,
        }
    }

    /// Returns the files on the volume that hold a namespace's blobs.
    fn blobs(&self, namespace: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.volume.path().join("blobs").join(namespace));
        entries.into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
    }
}

/// A client with a disk and a cache of its own. It retries nothing.
struct Worker {
    client: Client,
    monitor: Monitor,
    cache: Arc<Cache>,
    disk: TempDir,
}

impl Worker {
    fn transfer(&self) -> Transfer<'_> {
        self.client.transfer(&self.monitor)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.disk.path().join(name)
    }

    /// Writes a file, with the directories that lead to it.
    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    fn upload(&self, path: &Path) -> Result<Reference> {
        let mut capture = Capture::new(Arc::clone(&self.cache));
        capture.add(&Source::anywhere(path)?)?;
        Ok(upload(self.transfer(), capture, &Lease::default())?.references.remove(0))
    }

    fn upload_bytes(&self, bytes: impl AsRef<[u8]>) -> Result<Reference> {
        self.upload(&self.write("upload", bytes))
    }

    fn deliver(&self, reference: &Reference, name: &str) -> Result<Vec<Loan>> {
        deliver(self.transfer(), &self.cache, &[(reference.clone(), self.path(name))])
    }

    fn download(&self, reference: &Reference) -> Result<Vec<u8>> {
        let directory = tempfile::tempdir_in(self.disk.path()).unwrap();
        let path = directory.path().join("file");
        let _loans = self.deliver(reference, path.to_str().unwrap())?;
        Ok(fs::read(path).unwrap())
    }
}

/// Returns bytes in which no chunk equals another.
fn random_bytes(seed: u64, size: usize) -> Vec<u8> {
    let mut block = vec![0; 65_521];
    fastrand::Rng::with_seed(seed).fill(&mut block);
    let mut bytes = block.repeat(size / block.len() + 1);
    bytes.truncate(size);
    bytes
}
