//! A workspace is restored as it was, and a save sends only what has changed.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt, PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};

use limpet_artifacts::{CapturedWorkspace, Lease, SavedWorkspace};

use super::{MIB, TestStore, Worker, random_bytes};

fn capture(worker: &Worker, base: Option<&Arc<SavedWorkspace>>) -> CapturedWorkspace {
    CapturedWorkspace::take(Arc::clone(&worker.cache), &worker.path("work"), base.cloned()).unwrap()
}

fn save(worker: &Worker, base: Option<&Arc<SavedWorkspace>>) -> Arc<SavedWorkspace> {
    capture(worker, base).upload(worker.transfer(), &Lease::default()).unwrap().into()
}

fn restore(store: &TestStore, saved: &SavedWorkspace) -> (Worker, Arc<SavedWorkspace>) {
    let worker = store.worker("ns");
    let restored = SavedWorkspace::restore(worker.transfer(), &worker.cache, &saved.listing, &worker.path("work"));
    (worker, restored.unwrap().into())
}

/// Returns each entry's type and mode, and its content and time or its target.
fn describe(directory: &Path) -> BTreeMap<PathBuf, (u32, Vec<u8>, Option<i64>)> {
    let mut entries = BTreeMap::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        let metadata = entry.metadata().unwrap();
        let (bytes, time) = if metadata.is_dir() {
            entries.extend(describe(&entry.path()).into_iter().map(|(path, found)| (name.join(path), found)));
            (Vec::new(), None)
        } else if metadata.is_symlink() {
            (fs::read_link(entry.path()).unwrap().as_os_str().as_bytes().into(), None)
        } else {
            (fs::read(entry.path()).unwrap(), Some(metadata.mtime()))
        };
        entries.insert(name, (metadata.mode(), bytes, time));
    }
    entries
}

#[test]
fn contents_modes_links_empty_directories_and_deletions_are_restored() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let work = worker.path("work");
    for name in ["deleted", "becomes-a-directory", "empty", ".hidden", "a b/new\nline/\u{65e5}", "locked/inside"] {
        worker.write(&format!("work/{name}"), if name == "empty" { "" } else { name });
    }
    let first = save(&worker, None);

    fs::remove_file(work.join("deleted")).unwrap();
    fs::remove_file(work.join("becomes-a-directory")).unwrap();
    fs::create_dir_all(work.join("becomes-a-directory/that-is-empty")).unwrap();
    fs::set_permissions(worker.write("work/tool", "#!/bin/sh"), Permissions::from_mode(0o750)).unwrap();
    fs::set_permissions(work.join(".hidden"), Permissions::from_mode(0o400)).unwrap();
    fs::set_permissions(work.join("locked"), Permissions::from_mode(0o710)).unwrap();
    if cfg!(target_os = "linux") {
        fs::write(work.join(OsStr::from_bytes(b"caf\xe9")), "not UTF-8").unwrap();
    }
    for (link, target) in [("relative", "tool"), ("dangling", "nowhere"), ("up", ".."), ("absolute", "/etc")] {
        symlink(target, work.join(link)).unwrap();
    }
    let (other, _) = restore(&store, &save(&worker, Some(&first)));
    assert_eq!(describe(&other.path("work")), describe(&work));
}

#[test]
fn a_save_sends_only_the_chunk_that_changed_even_after_a_move() {
    let store = TestStore::new();
    let first = store.worker("ns");
    first.write("work/weights", random_bytes(0, 33 * MIB));
    first.write("work/data", random_bytes(1, 2 * MIB));
    let (worker, restored) = restore(&store, &save(&first, None));
    assert!(restored.is_current(&worker.path("work")).unwrap());

    let weights = File::options().write(true).open(worker.path("work/weights")).unwrap();
    weights.write_all_at(b"changed", 32 * MIB as u64).unwrap();
    fs::rename(worker.path("work/data"), worker.path("work/renamed")).unwrap();
    assert!(!restored.is_current(&worker.path("work")).unwrap());
    let (last, _) = restore(&store, &save(&worker, Some(&restored)));

    assert!((MIB..MIB + 1000).contains(&(worker.client.totals().uploaded as usize)));
    assert!(describe(&last.path("work")) == describe(&worker.path("work")));
}

#[test]
fn a_change_that_keeps_the_size_and_the_time_is_saved() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let path = worker.write("work/file", "one");
    let modified = path.metadata().unwrap().modified().unwrap();
    let first = save(&worker, None);
    File::open(worker.write("work/file", "two")).unwrap().set_modified(modified).unwrap();
    let (other, _) = restore(&store, &save(&worker, Some(&first)));
    assert_eq!(fs::read(other.path("work/file")).unwrap(), b"two");
}

#[test]
fn what_changes_after_the_capture_is_not_in_the_save() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let bytes = random_bytes(0, 2 * MIB);
    let file = File::options().write(true).open(worker.write("work/file", &bytes)).unwrap();
    let captured = capture(&worker, None);
    file.write_all_at(b"later", 0).unwrap();
    let (other, _) = restore(&store, &captured.upload(worker.transfer(), &Lease::default()).unwrap());
    assert!(fs::read(other.path("work/file")).unwrap() == bytes);
}

#[test]
fn a_capture_in_the_middle_of_one_long_write_waits_for_its_end() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let file = File::options().read(true).write(true).open(worker.write("work/file", vec![0; 64 * MIB])).unwrap();
    let new = vec![1; 64 * MIB];
    let reference = thread::scope(|scope| {
        scope.spawn(|| file.write_all_at(&new, 0).unwrap());
        let mut first = [0];
        while first == [0] {
            file.read_exact_at(&mut first, 0).unwrap();
        }
        worker.upload(&worker.path("work/file")).unwrap()
    });
    assert!(worker.download(&reference).unwrap() == new);
}

#[test]
fn a_file_that_is_being_rewritten_is_never_restored_torn() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let file = File::options().write(true).open(worker.write("work/file", vec![0; 4 * MIB])).unwrap();
    let mut saves = vec![save(&worker, None)];
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for fill in (0..=u8::MAX).cycle().take_while(|_| !is_done.load(Relaxed)) {
                file.write_all_at(&vec![fill; 4 * MIB], 0).unwrap();
            }
        });
        for _ in 0..5 {
            saves.push(save(&worker, saves.last()));
        }
        is_done.store(true, Relaxed);
    });
    for saved in saves {
        let bytes = fs::read(restore(&store, &saved).0.path("work/file")).unwrap();
        assert!(bytes == vec![bytes[0]; 4 * MIB]);
    }
}
