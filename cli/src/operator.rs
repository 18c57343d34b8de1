//! Reads from the operator, through the API server's proxy.

use std::{
    pin::pin,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use anyhow::{Context, anyhow};
use kube::{Client, ResourceExt};
use limpet_crds::{Workflow, labels::is_object_name};
use limpet_operator::server::TOKEN_HEADER;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::cluster::explain;

/// The names of two ports of the operator's Service, which serve the same: 8080, and 9443 for a control plane that
/// cannot reach that one.
pub const USUAL_PORT: &str = "api";
pub const ALTERNATE_PORT: &str = "api-alternate";

const READ_LIMIT: Duration = Duration::from_secs(60);
/// A firewall drops packets without a word, so after this long the other port is tried too.
const HEAD_START: Duration = Duration::from_secs(1);

/// So that a command which polls waits for a closed port only once.
static PREFERS_ALTERNATE: AtomicBool = AtomicBool::new(false);

/// The operator's own answer: its JSON, or its refusal.
pub type Answer = Result<Vec<u8>, String>;

/// Asks for what a run's status has no room for.
pub async fn read<T: DeserializeOwned>(client: &Client, workflow: &Workflow, path: &str) -> anyhow::Result<T> {
    let access =
        workflow.status.as_ref().and_then(|status| status.read_service.as_ref().zip(status.read_token.as_ref()));
    let (service, token) =
        access.context("the operator has not taken the run up yet; if that lasts, try `kubectl limpet doctor`")?;
    let path = format!("runs/{}/{path}", workflow.uid().unwrap_or_default());
    let answer = timeout(READ_LIMIT, ask_either_port(client, without_port(service), &path, token)).await;
    decode(answer.context("the operator does not answer; try `kubectl limpet doctor`")??)
}

pub fn decode<T: DeserializeOwned>(answer: Answer) -> anyhow::Result<T> {
    Ok(serde_json::from_slice(&answer.map_err(anyhow::Error::msg)?)?)
}

/// Makes NAMESPACE/NAME of a `status.readService`.
pub fn without_port(service: &str) -> &str {
    service.split_once(':').map_or(service, |(service, _)| service)
}

async fn ask_either_port(client: &Client, service: &str, path: &str, token: &str) -> anyhow::Result<Answer> {
    let through = async |port| {
        let answer = ask(client, service, port, path, token).await?;
        PREFERS_ALTERNATE.store(port == ALTERNATE_PORT, Ordering::Relaxed);
        anyhow::Ok(answer)
    };
    let [first, second] = if PREFERS_ALTERNATE.load(Ordering::Relaxed) {
        [ALTERNATE_PORT, USUAL_PORT]
    } else {
        [USUAL_PORT, ALTERNATE_PORT]
    };
    let mut first = pin!(through(first));
    let mut second = pin!(through(second));
    let answer = match timeout(HEAD_START, &mut first).await {
        Ok(answer) => answer,
        Err(_) => tokio::select! {
            answer = &mut first => answer,
            other = &mut second => return if other.is_ok() { other } else { first.await },
        },
    };
    match answer {
        Ok(answer) => Ok(answer),
        Err(error) => second.await.map_err(|_| error),
    }
}

/// `service` is NAMESPACE/NAME. An error means that the operator was not reached.
pub async fn ask(client: &Client, service: &str, port: &str, path: &str, token: &str) -> anyhow::Result<Answer> {
    let is_plain = |(namespace, name): &(&str, &str)| is_object_name(namespace) && is_object_name(name);
    let (namespace, name) =
        service.split_once('/').filter(is_plain).with_context(|| format!("{service:?} names no Service"))?;
    let request = http::Request::get(format!("/api/v1/namespaces/{namespace}/services/{name}:{port}/proxy/v1/{path}"));
    let request = request.header(TOKEN_HEADER, token).body(Vec::new().into())?;
    let answer = client.send(request).await.map_err(explain)?;
    let is_success = answer.status().is_success();
    let body = answer.into_body().collect_bytes().await.map_err(explain)?;
    if is_success {
        return Ok(Ok(body.into()));
    }
    // The API server refuses with a Status, and the operator with text.
    let status = serde_json::from_slice::<serde_json::Value>(&body).unwrap_or_default();
    match status["message"].as_str() {
        Some(message) => Err(anyhow!("cannot reach the operator: {message}")),
        None => Ok(Err(String::from_utf8_lossy(&body).into())),
    }
}
