//! What a client cannot do, whatever it claims.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use http::{Method, StatusCode};
use limpet_artifacts::{Call, Connection, Error, HttpConnection, Lease, SavedWorkspace, upload_bytes};
use limpet_protocol::{BlobId, Content, Reference, store::StoreAccess};
use serde_json::json;

use super::{MIB, TestStore, random_bytes};
use crate::{Backend, BucketOptions, Policy, Right, StoreKey};

fn content_of(reference: &Reference) -> Content {
    let Reference::File { content, .. } = reference else { panic!("{reference:?} is not a file") };
    *content
}

fn status(access: StoreAccess, method: Method, path: &str, body: &str) -> StatusCode {
    let mut reader = body.as_bytes();
    let body = (!body.is_empty()).then_some((&mut reader as _, body.len() as u64));
    HttpConnection::new(access).call(Call { method, path, body }).unwrap().status
}

#[test]
fn a_reference_reaches_nothing_from_another_namespace() {
    let store = TestStore::new();
    let reference = store.worker("one").upload_bytes("secret").unwrap();
    assert!(matches!(store.worker("other").download(&reference).unwrap_err().cause(), Error::Missing));
    let kept = store.worker("other").transfer().keep(reference.roots().collect(), true).unwrap();
    assert_eq!(kept.missing.len(), 1);
}

#[test]
fn a_false_digest_replaces_nothing_in_the_store_or_in_a_cache() {
    let store = TestStore::new();
    let real = store.worker("ns").upload_bytes("real").unwrap();
    let at = content_of(&store.worker("ns").upload_bytes("fake").unwrap()).at;
    let forged =
        Reference::File { name: "file".into(), content: Content { at, ..content_of(&real) }, executable: false };
    let worker = store.worker("ns");
    assert!(matches!(worker.download(&forged).unwrap_err().cause(), Error::Corrupt));

    let path = format!("/v1/blobs/{}", content_of(&real).at.blob);
    let access = store.store.link.access(Right::Write("ns".into()));
    assert_eq!(status(access, Method::PUT, &path, "fake"), StatusCode::PRECONDITION_FAILED);
    assert_eq!(worker.download(&real).unwrap(), b"real");
}

#[test]
fn a_request_needs_a_current_grant_for_what_it_does() {
    let store = TestStore::new();
    let link = &store.store.link;
    let write = || Right::Write("ns".into());
    let now = SystemTime::now();
    let reserve = |grant: String| {
        status(
            StoreAccess { grant, ..link.access(write()) },
            Method::POST,
            "/v1/uploads",
            r#"{"size":1,"remaining":1,"direct":false}"#,
        )
    };
    assert_eq!(reserve(link.key.sign(write(), now)), StatusCode::OK);
    assert_eq!(reserve(link.key.sign(Right::Read("ns".into()), now)), StatusCode::FORBIDDEN);
    assert_eq!(reserve(link.key.sign(write(), now - Duration::from_hours(25))), StatusCode::UNAUTHORIZED);
    assert_eq!(reserve(StoreKey::new(b"another").sign(write(), now)), StatusCode::UNAUTHORIZED);
    assert_eq!(reserve("none".into()), StatusCode::UNAUTHORIZED);

    let sweep = r#"{"namespace":"ns","roots":[]}"#;
    assert_eq!(status(link.access(write()), Method::POST, "/v1/sweep", sweep), StatusCode::FORBIDDEN);
    assert_eq!(status(link.access(write()), Method::GET, "/v1/usage", ""), StatusCode::FORBIDDEN);
}

#[test]
fn a_namespace_at_its_quota_is_held_back_and_no_other_is() {
    let quotas = [("large".into(), 10 * MIB as u64)].into();
    let store = TestStore::with(Policy { quota: Some(3 * MIB as u64), quotas, ..Policy::default() });
    let upload = |namespace: &str, seed| store.worker(namespace).upload_bytes(random_bytes(seed, 2 * MIB));
    upload("ns", 0).unwrap();
    let refusal = upload("ns", 1).unwrap_err();
    assert!(matches!(&refusal, Error::Held(cause) if cause.contains("quota of 3 MiB has no room for 2 MiB more")));
    for (namespace, seed) in [("other", 0), ("large", 0), ("large", 1)] {
        upload(namespace, seed).unwrap();
    }

    let restarted = TestStore::on(store.volume, Policy { quota: Some(3 * MIB as u64), ..Policy::default() });
    assert!(matches!(restarted.worker("ns").upload_bytes(random_bytes(1, 2 * MIB)), Err(Error::Held(_))));
}

#[test]
fn an_upload_that_cannot_fit_takes_no_room_from_others() {
    let store = TestStore::with(Policy { capacity: Some(20 * MIB as u64), ..Policy::default() });
    assert!(matches!(store.worker("ns").upload_bytes(random_bytes(0, 33 * MIB)), Err(Error::Held(_))));
    store.worker("other").upload_bytes(random_bytes(1, 16 * MIB)).unwrap();
}

#[test]
fn a_forged_listing_writes_nothing_outside_its_directory() {
    let store = TestStore::new();
    let worker = store.worker("ns");
    let outside = worker.write("outside/file", "mine");
    let file = json!({"file": content_of(&worker.upload_bytes("theirs").unwrap())});
    let to_directory = json!({"link": worker.path("outside")});
    let listings = [
        vec![("../outside/new", file.clone())],
        vec![(outside.to_str().unwrap(), file.clone())],
        vec![("door", to_directory.clone()), ("door/new", file.clone())],
        vec![("door", to_directory), ("door", json!("directory")), ("door/new", file.clone())],
        vec![("twice", json!({"link": outside})), ("twice", file)],
    ];
    for (number, entries) in listings.iter().enumerate() {
        let line =
            |(path, kind): &(&str, _)| format!("{}\n", json!({"path": path, "mode": 0o777, "modified": 0, "is": kind}));
        let lines: String = entries.iter().map(line).collect();
        let listing = upload_bytes(worker.transfer(), lines.as_bytes(), &Lease::default()).unwrap();
        let target = worker.path(&number.to_string());
        assert!(SavedWorkspace::restore(worker.transfer(), &worker.cache, &listing, &target).is_err(), "{entries:?}");
        assert_eq!(fs::read_dir(worker.path("outside")).unwrap().count(), 1);
        assert_eq!(fs::read(&outside).unwrap(), b"mine");
    }
}

#[tokio::test]
async fn a_signed_upload_is_for_one_new_object_of_its_namespace() {
    let options = [("endpoint", "http://127.0.0.1:1"), ("access_key_id", "key"), ("secret_access_key", "hidden")];
    let options = options.map(|(key, value)| (key.into(), value.into())).into();
    let bucket = Backend::bucket(BucketOptions { url: "s3://bucket/prefix".into(), options, ca: None }).unwrap();
    let signed = bucket.sign_put("ns", &BlobId::default()).await.unwrap().unwrap();
    assert!(signed.url.starts_with(&format!("http://127.0.0.1:1/bucket/prefix/ns/{}?", BlobId::default())));
    assert!(signed.url.contains("SignedHeaders=host%3Bif-none-match") && !signed.url.contains("hidden"));
    assert_eq!(signed.headers["if-none-match"], "*");
}
