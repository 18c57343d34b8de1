//! Simulates the artifact store, and the parts of the runtime that use it: memos, large values and sweeps.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use limpet_crds::Timestamp;
use limpet_protocol::{BlobId, Content, Digest, Place, Root, RunId, collect_roots};
use serde_json::Value;

use super::{World, world::SimEvent};
use crate::{Input, Load, Memo, MemoQuery, MemoRequest, MemoResult, details};

/// Both are far shorter than the real ones, so that content is removed while runs are under way.
pub const KEEP_UNREFERENCED: Duration = Duration::from_secs(8);
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// What a blob stands for. The numbers are the marks of [`super::agent::Marks`].
#[derive(Clone, Debug)]
pub enum Holds {
    File,
    Value(Value),
    Workspace(BTreeSet<u32>),
    /// A checkpoint, which was taken after this mark was left.
    Checkpoint(u32),
}

pub struct Blob {
    pub holds: Holds,
    touched_at: Timestamp,
    unreferenced_sweeps: u32,
}

#[derive(Default)]
pub struct ArtifactStore {
    pub is_down: bool,
    pub blobs: BTreeMap<BlobId, Blob>,
    pub memos: BTreeMap<Arc<str>, Memo>,
    /// Whether the finished Workflows have been deleted.
    pub are_runs_deleted: bool,
    roots_of_finished_runs: BTreeMap<RunId, BTreeSet<Root>>,
}

impl ArtifactStore {
    pub fn get(&self, content: &Content) -> Option<&Holds> {
        self.blobs.get(&content.at.blob).map(|blob| &blob.holds)
    }

    /// Treats blobs as just uploaded, and returns whether all are there.
    pub fn keep(&mut self, blobs: &BTreeSet<BlobId>, now: Timestamp) -> bool {
        for id in blobs {
            let Some(blob) = self.blobs.get_mut(id) else { return false };
            blob.touched_at = now;
            blob.unreferenced_sweeps = 0;
        }
        true
    }

    pub fn restart(&mut self, now: Timestamp) {
        self.is_down = false;
        self.keep(&self.blobs.keys().copied().collect(), now);
    }
}

fn blob_of(root: &Root) -> BlobId {
    match root {
        Root::Blob(blob) => *blob,
        Root::Chunked(content) | Root::Listing(content) | Root::Roots(content) => content.at.blob,
    }
}

/// Returns the blobs that the references in some values name.
pub fn blobs_in<'a>(values: impl IntoIterator<Item = &'a Value>) -> BTreeSet<BlobId> {
    let mut roots = BTreeSet::new();
    for value in values {
        collect_roots(value, &mut roots);
    }
    roots.iter().map(blob_of).collect()
}

pub fn blobs_of_result(result: &MemoResult) -> BTreeSet<BlobId> {
    blobs_in(result.artifacts.values().chain([&*result.output]))
}

impl World {
    /// Returns how many large values the engine has asked for.
    pub fn loads(&self) -> usize {
        self.audit.coverage.loads
    }

    pub fn upload(&mut self, holds: Holds) -> Content {
        let id = u128::from(self.unique()).to_be_bytes();
        let blob = Blob { holds, touched_at: self.now, unreferenced_sweeps: 0 };
        self.artifacts.blobs.insert(BlobId(id), blob);
        let digest = Digest([id, id].concat().try_into().unwrap());
        Content { size: 1000, digest, at: Place { blob: BlobId(id), offset: 0 } }
    }

    /// Serves the requests of one commit. They reach the memos in order, and are answered in any order.
    pub(super) fn serve_requests(&mut self, memo_requests: Vec<MemoRequest>, loads: Vec<Load>) {
        let epoch = self.operator.epoch;
        for request in memo_requests {
            match request {
                MemoRequest::Store { key, memo, .. } => drop(self.artifacts.memos.insert(key, memo)),
                MemoRequest::LookUp(query) => {
                    let memo = self.artifacts.memos.get(&query.key).cloned();
                    let delay = self.millis(1..300);
                    self.after(delay, SimEvent::MemoRead(epoch, query, memo.map(Box::new)));
                }
            }
        }
        for load in loads {
            let delay = self.millis(1..300);
            self.after(delay, SimEvent::Load(epoch, load));
        }
    }

    pub(super) fn answer_memo_query(&mut self, query: MemoQuery, memo: Option<Box<Memo>>) {
        let store = &mut self.artifacts;
        let now = self.now;
        let usable = memo.filter(|memo| !store.is_down && store.keep(&blobs_of_result(&memo.result), now));
        self.send_input(Input::Memo(query, usable));
    }

    pub(super) fn load_values(&mut self, load: Load) {
        if self.artifacts.is_down {
            return self.after(RETRY_DELAY, SimEvent::Load(self.operator.epoch, load));
        }
        let read = |content: &Content| match self.artifacts.get(content) {
            Some(Holds::Value(value)) => (content.digest, Ok(value.clone())),
            other => panic!("an expression of {} needs a value, and finds {other:?}", load.run),
        };
        let values = load.contents.iter().map(read).collect();
        self.audit.coverage.loads += load.contents.len();
        self.send_input(Input::Values(load.run, values));
    }

    /// Removes what is old, and was unreferenced in this sweep and the one before.
    pub(super) fn sweep(&mut self) {
        self.after(SWEEP_INTERVAL, SimEvent::Sweep);
        if self.artifacts.blobs.is_empty() || self.artifacts.is_down || self.operator.is_nats_down {
            return;
        }
        let Some(referenced) = self.referenced_blobs() else { return };
        let mut condemned = Vec::new();
        for (id, blob) in &mut self.artifacts.blobs {
            blob.unreferenced_sweeps = if referenced.contains(id) { 0 } else { blob.unreferenced_sweeps + 1 };
            if blob.unreferenced_sweeps >= 2 && self.now.since(blob.touched_at) >= KEEP_UNREFERENCED {
                condemned.push(*id);
            }
        }
        for id in condemned {
            self.check_removal(id);
            self.artifacts.blobs.remove(&id);
        }
    }

    /// Returns what the engine says is referred to, unless it is away.
    fn referenced_blobs(&mut self) -> Option<BTreeSet<BlobId>> {
        let engine = self.operator.engine.as_ref()?;
        let ArtifactStore { memos, are_runs_deleted, roots_of_finished_runs, .. } = &mut self.artifacts;
        let mut referenced = BTreeSet::new();
        for (id, history) in self.store.histories.iter().filter(|_| !*are_runs_deleted) {
            let read_history = || details::roots(history).unwrap().1;
            let roots = match engine.roots(id) {
                Some((_, roots)) => roots,
                None => roots_of_finished_runs.entry(id.clone()).or_insert_with(read_history).clone(),
            };
            referenced.extend(roots.iter().map(blob_of));
        }
        for memo in memos.values().filter(|memo| self.now < memo.expires_at) {
            referenced.extend(blobs_of_result(&memo.result));
        }
        Some(referenced)
    }
}
