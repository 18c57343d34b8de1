//! Tests of the routes, over HTTP on a Unix socket, with the real runtime on a real NATS server.

mod server;

use http::{Request, StatusCode};
use limpet_crds::Phase;
use limpet_protocol::MAX_EVENT_BYTES;
use limpet_runtime::hex;
use ring::hmac;
use serde_json::{Value, json};

use self::server::{Access, SECRET, TestServer, read_token};
use crate::{CONTROLS_PATH, EVENTS_PATH, TOKEN_HEADER};

const READS: [&str; 4] = ["logs", "output", "story", "why"];

fn get(path: &str, token: &str) -> Request<Vec<u8>> {
    Request::get(path).header(TOKEN_HEADER, token).body(Vec::new()).unwrap()
}

fn post(path: &str, body: &Value) -> Request<Vec<u8>> {
    Request::post(path).header("content-type", "application/json").body(body.to_string().into()).unwrap()
}

fn webhook_call(trigger: &str, secret: &str, delivery: &str, body: &str) -> Request<Vec<u8>> {
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), body.as_bytes());
    Request::post(format!("/webhooks/team/{trigger}"))
        .header("x-limpet-signature", format!("sha256={}", hex(signature.as_ref())))
        .header("x-limpet-delivery", delivery)
        .body(body.into())
        .unwrap()
}

/// A run that outputs the data of the next `count` events named `upload`.
fn waiting_for_uploads(count: usize) -> Value {
    json!({"steps": [{"name": "wait", "waitFor": {"event": "upload"}, "forEach": vec![0; count], "parallelism": 1}]})
}

#[tokio::test]
async fn a_run_is_read_only_with_its_own_token() {
    let mut server = TestServer::start(Access::Cluster).await;
    server.submit("run", json!({"steps": [{"name": "nap", "sleep": "1ms"}]}));
    server.wait_for("run", Phase::Succeeded).await;

    for route in READS {
        let path = format!("/v1/runs/run/{route}");
        assert!(server.send(get(&path, &read_token("run"))).await.is_ok(), "{route}");
        for token in ["", &read_token("other")] {
            assert_eq!(server.status_of(get(&path, token)).await, StatusCode::FORBIDDEN, "{route}");
        }
    }
    let wildcard = get("/v1/runs/*/logs", &read_token("*"));
    assert_eq!(server.status_of(wildcard).await, StatusCode::FORBIDDEN);
}

#[tokio::test]
async fn reads_give_a_runs_details_or_say_what_is_missing() {
    let mut server = TestServer::start(Access::Cluster).await;
    let steps = json!([{"name": "nap", "sleep": "1ms"}, {"name": "hold", "dependsOn": ["nap"], "approval": {}}]);
    server.submit("run", json!({"steps": steps}));
    server.wait_until("run", |status| status.steps[1].phase == Phase::Waiting).await;
    let read =
        async |run: &str, route: &str| server.send(get(&format!("/v1/runs/{run}/{route}"), &read_token(run))).await;

    assert_eq!(read("run", "story").await.unwrap()["steps"][0]["step"]["phase"], "Succeeded");
    assert_eq!(read("run", "output").await, Ok(json!({"nap": null, "hold": null})));
    assert_eq!(read("run", "logs?after=7").await, Ok(json!({"batches": [], "position": 7})));
    for (run, route, message) in [
        ("run", "output?step=hold", "step hold has not finished"),
        ("run", "output?step=zzz", "the run has no step named \"zzz\""),
        ("other", "story", "it has no history"),
    ] {
        let error = read(run, route).await.unwrap_err();
        assert_eq!((error.status, error.message.as_str()), (StatusCode::NOT_FOUND, message));
    }
}

#[tokio::test]
async fn why_is_answered_by_the_leader() {
    let mut server = TestServer::start(Access::Cluster).await;
    server.add_worker_without_pod("cpu-0");
    server.submit("run", json!({"steps": [{"name": "work", "script": "true"}]}));
    server.wait_for("run", Phase::Pending).await;

    let candidates = server.send(get("/v1/runs/run/why", &read_token("run"))).await.unwrap();

    assert_eq!(candidates, json!([{"step": "work", "worker": "cpu-0", "node": null, "verdict": "has no pod"}]));
}

#[tokio::test]
async fn health_names_the_part_that_is_missing() {
    let mut server = TestServer::start(Access::Cluster).await;
    server.wait_for_problem(None).await;

    server.stop_runtime();
    server.wait_for_problem(Some("no leader is responding; see the operator's log for the cause")).await;

    server.nats.kill().await;
    server.wait_for_problem(Some("the operator cannot reach NATS")).await;
    let read = get("/v1/runs/run/logs", &read_token("run"));
    assert_eq!(server.status_of(read).await, StatusCode::SERVICE_UNAVAILABLE);
}

#[tokio::test]
async fn only_a_signed_webhook_call_becomes_an_event_and_only_once() {
    let mut server = TestServer::start(Access::Cluster).await;
    server.submit("run", waiting_for_uploads(2));
    server.wait_for("run", Phase::Waiting).await;
    let too_large = "1".repeat(MAX_EVENT_BYTES + 1);

    for (trigger, secret, body, status) in [
        ("uploads", "a guess", "0", StatusCode::UNAUTHORIZED),
        ("uploads", SECRET, "{", StatusCode::BAD_REQUEST),
        ("uploads", SECRET, &too_large, StatusCode::PAYLOAD_TOO_LARGE),
        ("unknown", SECRET, "0", StatusCode::NOT_FOUND),
        ("no-secret", SECRET, "0", StatusCode::SERVICE_UNAVAILABLE),
    ] {
        assert_eq!(server.status_of(webhook_call(trigger, secret, "rejected", body)).await, status, "{trigger}");
    }
    for (delivery, body) in [("first", "1"), ("first", "1"), ("second", "2")] {
        server.send(webhook_call("uploads", SECRET, delivery, body)).await.unwrap();
    }

    assert_eq!(server.wait_for("run", Phase::Succeeded).await.steps[0].output, Some(json!([1, 2])));
}

#[tokio::test]
async fn a_cluster_takes_no_writes() {
    let server = TestServer::start(Access::Cluster).await;
    let cancel = post(CONTROLS_PATH, &json!({"run": "run", "spec": {"cancel": true}}));
    let event = post(EVENTS_PATH, &json!({"name": "upload", "data": 1}));

    assert_eq!(server.status_of(cancel).await, StatusCode::FORBIDDEN);
    assert_eq!(server.status_of(event).await, StatusCode::FORBIDDEN);
}

#[tokio::test]
async fn a_trusted_caller_sends_events_and_controls_runs() {
    let mut server = TestServer::start(Access::Trusted).await;
    server.submit("listener", waiting_for_uploads(1));
    server.submit("sleeper", json!({"steps": [{"name": "nap", "sleep": "1h"}]}));
    server.wait_for("listener", Phase::Waiting).await;

    let misnamed = post(EVENTS_PATH, &json!({"name": "a.>", "data": 0}));
    assert_eq!(server.status_of(misnamed).await, StatusCode::BAD_REQUEST);
    server.send(post(EVENTS_PATH, &json!({"name": "upload", "data": 1}))).await.unwrap();
    server.send(post(CONTROLS_PATH, &json!({"run": "sleeper", "spec": {"cancel": true}}))).await.unwrap();

    assert_eq!(server.wait_for("listener", Phase::Succeeded).await.steps[0].output, Some(json!([1])));
    server.wait_for("sleeper", Phase::Cancelled).await;
}
