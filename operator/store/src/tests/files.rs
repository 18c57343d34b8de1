//! Files arrive whole or not at all, and move no more often than they must.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, symlink},
    path::Path,
};

use limpet_artifacts::{Cache, Error, Source};

use super::{MIB, TestStore, random_bytes};

#[test]
fn files_of_every_size_around_the_formats_limits_arrive_intact() {
    let store = TestStore::new();
    let sender = store.worker("ns");
    let receiver = store.worker("ns");
    for size in [0, 1, MIB, MIB + 1, 16 * MIB, 16 * MIB + 1, 32 * MIB] {
        let bytes = random_bytes(size as u64, size);
        let reference = sender.upload_bytes(&bytes).unwrap();
        assert_eq!(reference.size(), size as u64);
        assert!(receiver.download(&reference).unwrap() == bytes, "{size}");
    }
}

#[test]
fn a_sparse_file_keeps_its_holes_as_zeros() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let path = worker.write("sparse", "");
    File::options().write(true).open(&path).unwrap().write_all_at(b"end", 2 * MIB as u64).unwrap();
    assert!(store.worker("ns").download(&worker.upload(&path).unwrap()).unwrap() == fs::read(path).unwrap());
}

#[test]
fn a_thousand_small_files_share_one_blob() {
    let store = TestStore::new();
    let sender = store.worker("ns");
    let receiver = store.worker("ns");
    for number in 0..1000 {
        sender.write(&format!("many/{number}"), number.to_string());
    }
    receiver.deliver(&sender.upload(&sender.path("many")).unwrap(), "many").unwrap();
    assert_eq!(store.blobs("ns").len(), 2, "the files, and their listing");
    for number in 0..1000 {
        assert_eq!(fs::read_to_string(receiver.path(&format!("many/{number}"))).unwrap(), number.to_string());
    }
}

#[test]
fn a_worker_that_has_the_content_moves_nothing() {
    let store = TestStore::new();
    let sender = store.worker("ns");
    let receiver = store.worker("ns");
    let bytes = random_bytes(0, 3 * MIB);
    for _ in 0..2 {
        let reference = sender.upload_bytes(&bytes).unwrap();
        sender.download(&reference).unwrap();
        receiver.download(&reference).unwrap();
    }
    let sent = sender.client.totals();
    let received = receiver.client.totals();
    let size = bytes.len() as u64;
    assert_eq!((sent.uploaded, sent.spared_upload, sent.downloaded), (size, size, 0));
    assert_eq!((received.downloaded, received.spared_download), (size, size));
}

#[test]
fn a_step_that_overwrites_its_input_changes_no_other_steps() {
    let store = TestStore::new();
    for size in [100, 3 * MIB] {
        let bytes = random_bytes(0, size);
        let reference = store.worker("ns").upload_bytes(&bytes).unwrap();
        let worker = store.worker("ns");
        let first = worker.deliver(&reference, "first").unwrap();
        let _beside = worker.deliver(&reference, "beside").unwrap();
        File::options().write(true).open(worker.path("first")).unwrap().write_all_at(b"spoilt", 10).unwrap();

        assert!(fs::read(worker.path("beside")).unwrap() == bytes);
        assert!(worker.download(&reference).unwrap() == bytes, "while the first step runs");
        drop(first);
        assert!(worker.download(&reference).unwrap() == bytes, "after it");
    }
}

#[test]
fn a_blob_that_is_changed_cut_short_or_gone_gives_an_error_and_no_file() {
    let damages: [fn(&Path); 3] = [
        |blob| File::options().write(true).open(blob).unwrap().write_all_at(b"spoilt", 5).unwrap(),
        |blob| File::options().write(true).open(blob).unwrap().set_len(5).unwrap(),
        |blob| fs::remove_file(blob).unwrap(),
    ];
    for damage in damages {
        for size in [100, 17 * MIB] {
            let store = TestStore::new();
            let reference = store.worker("ns").upload_bytes(random_bytes(0, size)).unwrap();
            for blob in store.blobs("ns") {
                let whole = fs::read(&blob).unwrap();
                damage(&blob);
                let worker = store.worker("ns");
                let error = worker.deliver(&reference, "file").unwrap_err();
                assert!(error.is_content_lost(), "{error}");
                assert!(!worker.path("file").exists());
                fs::write(&blob, whole).unwrap();
            }
        }
    }
}

#[test]
fn a_step_cannot_store_what_a_link_leads_to_outside_its_workspace() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let secret = worker.write("outside/secret", "mine");
    worker.write("workspace/out/own", "own");
    let workspace = worker.path("workspace");
    symlink(&secret, workspace.join("out/link")).unwrap();
    symlink(worker.path("outside"), workspace.join("door")).unwrap();

    for path in ["out/link", "door", "door/secret", "../outside/secret", secret.to_str().unwrap()] {
        let refusal = Source::of_step(Path::new(path), &workspace, None).err();
        assert!(matches!(refusal, Some(Error::Invalid(cause)) if cause.contains("outside the workspace")), "{path}");
    }
    assert!(Source::matching("out/*", &workspace, None).is_err());
    assert!(Source::matching("door/*", &workspace, None).is_err());
    // Within a directory, the link itself is stored.
    assert_eq!(worker.upload(&workspace.join("out")).unwrap().size(), 3);
}

#[test]
fn a_full_cache_drops_what_was_used_longest_ago() {
    let store = TestStore::new();
    let files = [0, 1, 2].map(|seed| store.worker("ns").upload_bytes(random_bytes(seed, 2 * MIB)).unwrap());
    let mut worker = store.worker("ns");
    worker.cache = Cache::new(worker.path("cache"), Some(5 * MIB as u64)).into();
    let downloads = |position: usize| {
        let before = worker.client.totals().downloaded;
        worker.download(&files[position]).unwrap();
        worker.client.totals().downloaded > before
    };
    assert_eq!([0, 1, 0, 2, 0, 1].map(downloads), [true, true, false, true, false, true]);
    assert_eq!(fs::read_dir(worker.path("cache")).unwrap().count(), 2);
}
