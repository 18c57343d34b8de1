//! Content stays while it is new or referred to, and no longer.

use std::{
    collections::{BTreeSet, HashSet},
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use http::Method;
use limpet_artifacts::{Capture, Lease, upload};
use limpet_protocol::{BlobId, Root, store::Sweep};
use serde_json::json;

use super::{MIB, TestStore, random_bytes};
use crate::{Policy, Right, ledger::Ledger};

fn store_that_keeps_nothing_new() -> TestStore {
    TestStore::with(Policy { keep_unreferenced: Duration::from_millis(40), ..Policy::default() })
}

/// Sweeps as often, and as late, as a removal takes.
fn sweep(store: &TestStore, roots: impl Iterator<Item = Root>) {
    let sweep = Sweep { namespace: "ns".into(), roots: roots.collect::<BTreeSet<_>>() };
    std::thread::sleep(Duration::from_millis(50));
    for _ in 0..2 {
        store.client(Right::Sweep).call::<()>(Method::POST, "/v1/sweep", Some(&sweep)).unwrap();
    }
}

#[test]
fn a_value_keeps_the_directory_that_it_names_with_every_chunk_and_nothing_else() {
    let store = store_that_keeps_nothing_new();
    let worker = store.worker("ns");
    worker.write("tree/small", "small");
    worker.write("tree/large", random_bytes(0, 17 * MIB));
    let directory = worker.upload(&worker.path("tree")).unwrap();
    let mut capture = Capture::new(Arc::clone(&worker.cache));
    capture.add_value(&json!({"model": [directory.to_value()]})).unwrap();
    let value = upload(worker.transfer(), capture, &Lease::default()).unwrap().references.remove(0);
    let abandoned = worker.upload_bytes("abandoned").unwrap();
    store.worker("other").upload_bytes("theirs").unwrap();

    sweep(&store, value.roots());
    store.worker("ns").deliver(&directory, "tree").unwrap();
    assert!(store.worker("ns").download(&abandoned).is_err());
    sweep(&store, [].into_iter());
    assert_eq!((store.blobs("ns").len(), store.blobs("other").len()), (0, 1));
}

#[test]
fn content_that_was_removed_is_uploaded_again_although_the_cache_has_it() {
    let store = store_that_keeps_nothing_new();
    let worker = store.worker("ns");
    worker.upload_bytes("content").unwrap();
    sweep(&store, [].into_iter());
    let again = worker.upload_bytes("content").unwrap();
    assert_eq!(store.worker("ns").download(&again).unwrap(), b"content");
}

#[test]
fn what_a_killed_store_had_half_written_is_deleted_when_it_starts() {
    let store = TestStore::new();
    let reference = store.worker("ns").upload_bytes("whole").unwrap();
    fs::write(store.volume.path().join(format!("blobs/ns/{}#1", BlobId::default())), "hal").unwrap();
    let restarted = TestStore::on(store.volume, Policy::default());
    assert_eq!(restarted.blobs("ns").len(), 1);
    assert_eq!(restarted.worker("ns").download(&reference).unwrap(), b"whole");
}

#[test]
fn a_blob_goes_an_hour_after_its_last_use_once_two_sweeps_in_a_row_have_missed_it() {
    let began = Instant::now();
    let at = |minutes| began + Duration::from_mins(minutes);
    let blob = BlobId::default();
    let none = HashSet::new();
    let mut ledger = Ledger::new(Policy::default());
    ledger.reserve("ns", blob, 1, true, began);

    for minutes in [5, 10, 59] {
        assert_eq!(ledger.condemn("ns", &none, at(minutes)), []);
    }
    assert_eq!(ledger.touch("ns", &blob, at(59)), Some(true));
    for (minutes, referenced) in [(100, &none), (118, &none), (120, &[blob].into()), (125, &none)] {
        assert_eq!(ledger.condemn("ns", referenced, at(minutes)), []);
    }
    assert_eq!(ledger.condemn("ns", &none, at(130)), [blob]);
    assert_eq!(ledger.touch("ns", &blob, at(130)), Some(false), "a blob that is being removed cannot be relied on");
}
