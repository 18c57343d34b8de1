//! Counts what each namespace holds, and decides when a blob may be removed.
//!
//! The ledger is rebuilt from a listing when the store starts. Every blob then counts as just uploaded, so a restart
//! can delay a removal but never bring one forward.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::{Duration, Instant},
};

use limpet_protocol::BlobId;
use ring::rand::SystemRandom;

use crate::error::StoreError;

/// What a smaller blob counts as, so that a quota also limits the number of blobs.
const MIN_BLOB_BYTES: u64 = 4096;
/// In how many sweeps in a row a blob must be unreferenced. A sweep reads its sources one after the other, and can miss
/// a reference that moves between two of them.
const SWEEPS_BEFORE_REMOVAL: u8 = 2;

/// The limits of a store.
#[derive(Clone, Debug)]
pub struct Policy {
    /// How long a blob stays after its upload, even if nothing refers to it.
    pub keep_unreferenced: Duration,
    /// The most bytes in all. Some volumes do not enforce their own size.
    pub capacity: Option<u64>,
    /// The most bytes in a namespace that is not in `quotas`.
    pub quota: Option<u64>,
    pub quotas: BTreeMap<String, u64>,
}

impl Default for Policy {
    fn default() -> Self {
        Self { keep_unreferenced: Duration::from_hours(1), capacity: None, quota: None, quotas: BTreeMap::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// A client may put it to the store.
    Reserved,
    Writing,
    /// A client has a URL to put it to the bucket, and the store does not hear whether it did.
    Signed,
    Stored,
    Removing,
}

#[derive(Debug)]
struct Blob {
    size: u64,
    state: State,
    /// When it was uploaded, or last kept.
    touched_at: Instant,
    unreferenced_sweeps: u8,
}

#[derive(Debug, Default)]
struct Namespace {
    blobs: HashMap<BlobId, Blob>,
    bytes: u64,
}

impl Namespace {
    fn insert(&mut self, id: BlobId, size: u64, state: State, now: Instant) {
        self.remove(&id);
        self.bytes += size.max(MIN_BLOB_BYTES);
        self.blobs.insert(id, Blob { size, state, touched_at: now, unreferenced_sweeps: 0 });
    }

    fn remove(&mut self, id: &BlobId) {
        if let Some(blob) = self.blobs.remove(id) {
            self.bytes -= blob.size.max(MIN_BLOB_BYTES);
        }
    }
}

/// The size of each blob that a listing has found, by namespace.
pub type Listing = HashMap<String, HashMap<BlobId, u64>>;

#[derive(Debug)]
pub struct Ledger {
    policy: Policy,
    namespaces: HashMap<String, Namespace>,
}

impl Ledger {
    pub fn new(policy: Policy) -> Self {
        Self { policy, namespaces: HashMap::new() }
    }

    pub fn usage(&self) -> BTreeMap<String, u64> {
        let used = self.namespaces.iter().filter(|(_, namespace)| namespace.bytes > 0);
        used.map(|(name, namespace)| (name.clone(), namespace.bytes)).collect()
    }

    /// Corrects the ledger from a listing that began at `began`.
    pub fn sync(&mut self, mut listing: Listing, began: Instant, now: Instant) {
        for name in listing.keys() {
            self.namespaces.entry(name.clone()).or_default();
        }
        for (name, namespace) in &mut self.namespaces {
            let listed = listing.remove(name).unwrap_or_default();
            let is_gone = |(id, blob): &(&BlobId, &Blob)| {
                blob.state == State::Stored && blob.touched_at < began && !listed.contains_key(id)
            };
            for id in namespace.blobs.iter().filter(is_gone).map(|(id, _)| *id).collect::<Vec<_>>() {
                namespace.remove(&id);
            }
            for (id, size) in listed {
                match namespace.blobs.get_mut(&id) {
                    Some(blob) if blob.size == size && blob.state == State::Signed => blob.state = State::Stored,
                    Some(blob) if blob.size == size => {}
                    // A bucket takes more than was reserved, since a signature cannot cover the length.
                    _ => namespace.insert(id, size, State::Stored, now),
                }
            }
        }
        self.namespaces.retain(|_, namespace| !namespace.blobs.is_empty());
    }

    /// Checks that the quota and the capacity allow this many more bytes.
    pub fn check_room(&self, name: &str, bytes: u64) -> Result<(), StoreError> {
        let needed = bytes.max(MIN_BLOB_BYTES);
        let check = |used: u64, limit: Option<u64>, subject: &str| match limit {
            Some(limit) if used.saturating_add(needed) > limit => Err(StoreError::Full(format!(
                "{subject} of {} MiB has no room for {} MiB more",
                limit >> 20,
                needed.div_ceil(1 << 20)
            ))),
            _ => Ok(()),
        };
        let own = self.namespaces.get(name).map_or(0, |namespace| namespace.bytes);
        check(own, self.policy.quotas.get(name).copied().or(self.policy.quota), "the namespace's quota")?;
        check(self.namespaces.values().map(|namespace| namespace.bytes).sum(), self.policy.capacity, "its volume")
    }

    pub fn reserve(&mut self, name: &str, id: BlobId, size: u64, is_signed: bool, now: Instant) {
        let state = if is_signed { State::Signed } else { State::Reserved };
        self.namespaces.entry(name.into()).or_default().insert(id, size, state, now);
    }

    fn blob(&mut self, name: &str, id: &BlobId) -> Option<&mut Blob> {
        self.namespaces.get_mut(name)?.blobs.get_mut(id)
    }

    /// Returns the size of a blob that may be put to the store.
    pub fn reserved_size(&mut self, name: &str, id: &BlobId) -> Result<u64, StoreError> {
        let blob = self.blob(name, id).ok_or(StoreError::NotReserved)?;
        match blob.state {
            State::Reserved => Ok(blob.size),
            State::Writing => Err(StoreError::Unavailable("the blob is still being written".into())),
            State::Stored => Err(StoreError::AlreadyStored),
            State::Signed | State::Removing => Err(StoreError::NotReserved),
        }
    }

    /// Lets one caller write a reserved blob.
    pub fn begin_write(&mut self, name: &str, id: &BlobId, now: Instant) -> Result<(), StoreError> {
        self.reserved_size(name, id)?;
        self.set_state(name, id, State::Writing, now);
        Ok(())
    }

    pub fn end_write(&mut self, name: &str, id: &BlobId, is_written: bool, now: Instant) {
        self.set_state(name, id, if is_written { State::Stored } else { State::Reserved }, now);
    }

    fn set_state(&mut self, name: &str, id: &BlobId, state: State, now: Instant) {
        if let Some(blob) = self.blob(name, id) {
            blob.state = state;
            blob.touched_at = now;
        }
    }

    /// Treats a blob as just uploaded. Returns whether it is there, or `None` if the ledger does not know it.
    pub fn touch(&mut self, name: &str, id: &BlobId, now: Instant) -> Option<bool> {
        let blob = self.blob(name, id)?;
        blob.touched_at = now;
        blob.unreferenced_sweeps = 0;
        Some(matches!(blob.state, State::Signed | State::Stored))
    }

    /// Adds a blob that has reached the bucket since the last listing.
    pub fn discover(&mut self, name: &str, id: BlobId, size: u64, now: Instant) {
        let namespace = self.namespaces.entry(name.into()).or_default();
        if !namespace.blobs.contains_key(&id) {
            namespace.insert(id, size, State::Stored, now);
        }
    }

    /// Counts a sweep, and returns the blobs to remove. From now on they count as missing.
    pub fn condemn(&mut self, name: &str, referenced: &HashSet<BlobId>, now: Instant) -> Vec<BlobId> {
        let mut condemned = Vec::new();
        for (id, blob) in self.namespaces.get_mut(name).into_iter().flat_map(|namespace| &mut namespace.blobs) {
            blob.unreferenced_sweeps =
                if referenced.contains(id) { 0 } else { blob.unreferenced_sweeps.saturating_add(1) };
            let is_old = now.duration_since(blob.touched_at) >= self.policy.keep_unreferenced;
            if (is_old && blob.unreferenced_sweeps >= SWEEPS_BEFORE_REMOVAL) || blob.state == State::Removing {
                blob.state = State::Removing;
                condemned.push(*id);
            }
        }
        condemned
    }

    pub fn remove(&mut self, name: &str, id: &BlobId) {
        if let Some(namespace) = self.namespaces.get_mut(name) {
            namespace.remove(id);
        }
    }
}

pub fn random_bytes() -> Result<[u8; 16], StoreError> {
    let random = ring::rand::generate(&SystemRandom::new());
    Ok(random.map_err(|_| StoreError::Unavailable("it cannot get random numbers".into()))?.expose())
}
