//! What the store does for each request: uploads, downloads, and the removal of what nothing refers to.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, stream};
use limpet_artifacts::{Blobs, trace};
use limpet_protocol::{
    BlobId, CHUNK_BYTES, Place, Root,
    store::{Keep, Kept, Reservation, Reserve, Sweep, Usage},
};
use object_store::PutPayload;
use tokio::{runtime::Handle, sync::watch, time::timeout};

use crate::{
    backend::Backend,
    error::StoreError,
    ledger::{Ledger, Policy, random_bytes},
    lock,
};

const MAX_SWEEP_INTERVAL: Duration = Duration::from_mins(5);
/// How long a request waits for the first listing, which says what each namespace holds.
const FIRST_LISTING_WAIT: Duration = Duration::from_secs(2);
/// The space that is left free on a volume, for the blobs that are being written.
const MIN_FREE_BYTES: u64 = 4 * CHUNK_BYTES;
const CONCURRENT_BACKEND_CALLS: usize = 16;

/// The blobs that each root keeps. A root never changes, so it is read once.
type Traces = HashMap<Root, Arc<[BlobId]>>;

pub struct Store {
    pub backend: Backend,
    keep_unreferenced: Duration,
    ledger: Mutex<Ledger>,
    /// Why the ledger is not complete yet.
    listing_problem: watch::Sender<Option<String>>,
    /// Held by a listing and by a sweep, so that a listing cannot bring back a blob that is being removed.
    maintenance: tokio::sync::Mutex<()>,
    traces: Mutex<HashMap<String, Traces>>,
}

impl Store {
    pub fn new(backend: Backend, policy: Policy) -> Self {
        Self {
            backend,
            keep_unreferenced: policy.keep_unreferenced,
            ledger: Mutex::new(Ledger::new(policy)),
            listing_problem: watch::Sender::new(Some("it is still listing what it holds".into())),
            maintenance: tokio::sync::Mutex::default(),
            traces: Mutex::default(),
        }
    }

    /// Builds the ledger, and then corrects it from time to time. Downloads do not wait for it.
    pub async fn list_forever(self: Arc<Self>) {
        while let Err(error) = self.list().await {
            tracing::warn!("cannot list the blobs: {error}");
            self.listing_problem.send_replace(Some(error.to_string()));
            tokio::time::sleep(FIRST_LISTING_WAIT).await;
        }
        self.listing_problem.send_replace(None);
        loop {
            tokio::time::sleep(self.sweep_interval()).await;
            if let Err(error) = self.list().await {
                tracing::warn!("cannot list the blobs: {error}");
            }
        }
    }

    fn sweep_interval(&self) -> Duration {
        (self.keep_unreferenced / 4).min(MAX_SWEEP_INTERVAL)
    }

    async fn list(&self) -> Result<(), StoreError> {
        let _alone = self.maintenance.lock().await;
        let began = Instant::now();
        let listing = self.backend.list().await?;
        lock(&self.ledger).sync(listing, began, Instant::now());
        Ok(())
    }

    pub async fn wait_for_ledger(&self) -> Result<(), StoreError> {
        let mut problem = self.listing_problem.subscribe();
        // Whether the wait has timed out shows below.
        let _ = timeout(FIRST_LISTING_WAIT, problem.wait_for(Option::is_none)).await;
        problem.borrow().clone().map_or(Ok(()), |problem| Err(StoreError::Unavailable(problem)))
    }

    fn renew_ms(&self) -> u64 {
        (self.keep_unreferenced / 4).as_millis().try_into().unwrap_or(u64::MAX)
    }

    pub async fn reserve(&self, namespace: &str, request: Reserve) -> Result<Reservation, StoreError> {
        let Reserve { size, remaining, direct } = request;
        if !(1..=CHUNK_BYTES).contains(&size) {
            return Err(StoreError::BadRequest("a blob holds from 1 byte to 16 MiB"));
        }
        self.wait_for_ledger().await?;
        let needed = remaining.max(size);
        if self.backend.free_bytes().is_some_and(|free| free.saturating_sub(MIN_FREE_BYTES.min(4 * size)) < needed) {
            return Err(StoreError::Full(format!("its volume has no space for {} MiB more", needed.div_ceil(1 << 20))));
        }
        let blob = BlobId(random_bytes()?);
        let bucket = if direct { self.backend.sign_put(namespace, &blob).await? } else { None };
        let mut ledger = lock(&self.ledger);
        ledger.check_room(namespace, needed)?;
        ledger.reserve(namespace, blob, size, bucket.is_some(), Instant::now());
        Ok(Reservation { blob, bucket, renew_ms: self.renew_ms() })
    }

    /// Returns how many bytes [`Self::put`] expects for a blob.
    pub async fn reserved_size(&self, namespace: &str, blob: &BlobId) -> Result<u64, StoreError> {
        self.wait_for_ledger().await?;
        lock(&self.ledger).reserved_size(namespace, blob)
    }

    /// Stores the bytes of a reservation. The write goes on even if the client goes away, so the ledger stays true.
    pub async fn put(self: Arc<Self>, namespace: String, blob: BlobId, payload: PutPayload) -> Result<(), StoreError> {
        lock(&self.ledger).begin_write(&namespace, &blob, Instant::now())?;
        let write = tokio::spawn(async move {
            let written = self.backend.put(&namespace, &blob, payload).await;
            lock(&self.ledger).end_write(&namespace, &blob, written.is_ok(), Instant::now());
            written
        });
        match write.await.map_err(|error| StoreError::Unavailable(error.to_string()))? {
            Err(StoreError::Gone) => Err(StoreError::Unavailable("its bucket does not exist".into())),
            other => other,
        }
    }

    pub async fn keep(self: &Arc<Self>, namespace: &str, Keep { roots, verify }: Keep) -> Result<Kept, StoreError> {
        self.wait_for_ledger().await?;
        let mut missing = BTreeSet::new();
        let mut traced = Vec::new();
        for root in roots {
            let (blobs, is_whole) = self.trace(namespace, root).await?;
            missing.extend((!is_whole).then_some(root));
            traced.push((root, blobs));
        }
        let distinct: HashSet<BlobId> = traced.iter().flat_map(|(_, blobs)| blobs.iter().copied()).collect();
        let mut checks = stream::iter(distinct)
            .map(|blob| async move { self.touch(namespace, blob, verify).await.map(|is_there| (blob, is_there)) })
            .buffer_unordered(CONCURRENT_BACKEND_CALLS);
        let mut gone = HashSet::new();
        while let Some((blob, is_there)) = checks.try_next().await? {
            gone.extend((!is_there).then_some(blob));
        }
        let broken = traced.iter().filter(|(_, blobs)| blobs.iter().any(|blob| gone.contains(blob)));
        missing.extend(broken.map(|(root, _)| *root));
        Ok(Kept { missing, renew_ms: self.renew_ms() })
    }

    /// Treats a blob as just uploaded, and returns whether it is there.
    async fn touch(&self, namespace: &str, blob: BlobId, verify: bool) -> Result<bool, StoreError> {
        let known = lock(&self.ledger).touch(namespace, &blob, Instant::now());
        match known {
            Some(is_there) if !(is_there && verify) => Ok(is_there),
            _ => match self.backend.size(namespace, &blob).await {
                Ok(size) => {
                    lock(&self.ledger).discover(namespace, blob, size, Instant::now());
                    Ok(true)
                }
                Err(StoreError::Gone) => {
                    lock(&self.ledger).remove(namespace, &blob);
                    Ok(false)
                }
                Err(error) => Err(error),
            },
        }
    }

    pub async fn usage(&self) -> Result<Usage, StoreError> {
        self.wait_for_ledger().await?;
        Ok(Usage { namespaces: lock(&self.ledger).usage(), sweep_ms: self.sweep_interval().as_millis() as u64 })
    }

    /// Removes what the roots do not keep, if it is old enough. If a root cannot be read now, nothing is removed.
    pub async fn sweep(self: &Arc<Self>, Sweep { namespace, roots }: Sweep) -> Result<(), StoreError> {
        let namespace = namespace.as_str();
        self.wait_for_ledger().await?;
        let _alone = self.maintenance.lock().await;
        let mut referenced = HashSet::new();
        for root in &roots {
            referenced.extend(self.trace(namespace, *root).await?.0.iter());
        }
        if let Some(traces) = lock(&self.traces).get_mut(namespace) {
            traces.retain(|root, _| roots.contains(root));
        }

        let condemned = lock(&self.ledger).condemn(namespace, &referenced, Instant::now());
        if !condemned.is_empty() {
            tracing::info!(namespace, blobs = condemned.len(), "removing blobs that nothing refers to");
        }
        let remove = |blob| async move {
            self.backend.delete(namespace, &blob).await?;
            lock(&self.ledger).remove(namespace, &blob);
            Ok(())
        };
        stream::iter(condemned).map(remove).buffer_unordered(CONCURRENT_BACKEND_CALLS).try_collect().await
    }

    /// Returns the blobs that a root keeps, and whether those are all.
    async fn trace(self: &Arc<Self>, namespace: &str, root: Root) -> Result<(Arc<[BlobId]>, bool), StoreError> {
        if let Root::Blob(blob) = root {
            return Ok(([blob].into(), true));
        }
        if let Some(blobs) = lock(&self.traces).get(namespace).and_then(|traces| traces.get(&root)) {
            return Ok((Arc::clone(blobs), true));
        }
        let reader = BlobReader { store: Arc::clone(self), namespace: namespace.into(), runtime: Handle::current() };
        let traced = tokio::task::spawn_blocking(move || {
            let mut found = HashSet::new();
            trace(&reader, &root, &mut found).map(|is_whole| (found.into_iter().collect::<Arc<[_]>>(), is_whole))
        });
        let unavailable = |error: &dyn std::error::Error| StoreError::Unavailable(error.to_string());
        let (blobs, is_whole) =
            traced.await.map_err(|error| unavailable(&error))?.map_err(|error| unavailable(&error))?;
        if is_whole {
            lock(&self.traces).entry(namespace.into()).or_default().insert(root, Arc::clone(&blobs));
        }
        Ok((blobs, is_whole))
    }
}

/// Reads the blobs of one namespace from a blocking thread.
struct BlobReader {
    store: Arc<Store>,
    namespace: String,
    runtime: Handle,
}

impl Blobs for BlobReader {
    fn read(&self, at: Place, size: u64) -> limpet_artifacts::Result<Vec<u8>> {
        let start = u64::from(at.offset);
        match self.runtime.block_on(self.store.backend.get(&self.namespace, &at.blob, start..start + size)) {
            Ok(bytes) => Ok(bytes.into()),
            Err(StoreError::Gone) => Err(limpet_artifacts::Error::Missing),
            Err(StoreError::BadRange) => Err(limpet_artifacts::Error::Corrupt),
            Err(error) => Err(limpet_artifacts::Error::Held(error.to_string())),
        }
    }
}
