//! A client for the operator's read API, which it reaches through the API server's Service proxy.

use std::{
    pin::pin,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use kube::{Client, ResourceExt};
use limpet_api::TOKEN_HEADER;
use limpet_crds::{Workflow, labels::is_object_name};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::cluster::describe_error;

/// The name of port 8080 of the operator's Service.
pub const PRIMARY_PORT: &str = "api";
/// The name of port 9443, which serves the same API for a control plane that cannot reach port 8080.
pub const ALTERNATE_PORT: &str = "api-alternate";

const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// How long to wait for one port before also trying the other. A firewall drops packets without returning an error.
const FALLBACK_DELAY: Duration = Duration::from_secs(1);

/// Whether the last response came from the alternate port. A command that polls thus waits for a blocked port only
/// once.
static PREFERS_ALTERNATE: AtomicBool = AtomicBool::new(false);

/// A response from the operator itself, as opposed to the API server's proxy.
pub enum Response {
    /// With its JSON body.
    Success(Vec<u8>),
    /// With the operator's message.
    Rejected(String),
}

impl Response {
    /// Parses the body, or returns the operator's rejection as an error.
    pub fn decode<T: DeserializeOwned>(self) -> anyhow::Result<T> {
        match self {
            Self::Success(body) => Ok(serde_json::from_slice(&body)?),
            Self::Rejected(message) => Err(anyhow!(message)),
        }
    }
}

/// Fetches data about a run that does not fit in its status, such as its logs, full outputs or history.
pub async fn read<T: DeserializeOwned>(client: &Client, workflow: &Workflow, path: &str) -> anyhow::Result<T> {
    let access =
        workflow.status.as_ref().and_then(|status| status.read_service.as_ref().zip(status.read_token.as_ref()));
    let (service, token) =
        access.context("the operator has not processed the run yet; if this persists, run `kubectl limpet doctor`")?;
    get(client, service, &format!("runs/{}/{path}", workflow.uid().unwrap_or_default()), token).await
}

/// Returns the path for [`read`] that asks `route` about one step, or about all.
pub fn path_for_step(route: &str, step: Option<&str>) -> anyhow::Result<String> {
    let Some(step) = step else { return Ok(route.into()) };
    let is_valid = step.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    ensure!(is_valid, "{step:?} is not a valid step name");
    Ok(format!("{route}?step={step}"))
}

/// Fetches a path from the operator that a `status.readService` names.
pub async fn get<T: DeserializeOwned>(client: &Client, service: &str, path: &str, token: &str) -> anyhow::Result<T> {
    let response = timeout(READ_TIMEOUT, request_with_fallback(client, without_port(service), path, token)).await;
    response.context("timed out waiting for the operator; run `kubectl limpet doctor`")??.decode()
}

/// Returns the NAMESPACE/NAME part of a `status.readService`.
pub fn without_port(service: &str) -> &str {
    service.split_once(':').map_or(service, |(service, _)| service)
}

/// Sends a request to the preferred port, and to the other port if the first fails or is slow. If both fail, returns
/// the preferred port's error.
async fn request_with_fallback(client: &Client, service: &str, path: &str, token: &str) -> anyhow::Result<Response> {
    let try_port = async |port| {
        let response = request_on_port(client, service, port, path, token).await?;
        PREFERS_ALTERNATE.store(port == ALTERNATE_PORT, Ordering::Relaxed);
        anyhow::Ok(response)
    };
    let [first, second] = if PREFERS_ALTERNATE.load(Ordering::Relaxed) {
        [ALTERNATE_PORT, PRIMARY_PORT]
    } else {
        [PRIMARY_PORT, ALTERNATE_PORT]
    };
    let mut first = pin!(try_port(first));
    let mut second = pin!(try_port(second));
    let first_result = match timeout(FALLBACK_DELAY, &mut first).await {
        Ok(result) => result,
        Err(_) => tokio::select! {
            result = &mut first => result,
            second_result = &mut second => return if second_result.is_ok() { second_result } else { first.await },
        },
    };
    match first_result {
        Ok(response) => Ok(response),
        Err(error) => second.await.map_err(|_| error),
    }
}

/// Sends a GET request to one port of `service`, which is NAMESPACE/NAME. An error means that the operator was not
/// reached.
pub async fn request_on_port(
    client: &Client,
    service: &str,
    port: &str,
    path: &str,
    token: &str,
) -> anyhow::Result<Response> {
    let (namespace, name) = split_service(service)?;
    let request = http::Request::get(format!("/api/v1/namespaces/{namespace}/services/{name}:{port}/proxy/v1/{path}"));
    let request = request.header(TOKEN_HEADER, token).body(Vec::new().into())?;
    let response = client.send(request).await.map_err(describe_error)?;
    let status = response.status();
    let body = response.into_body().collect_bytes().await.map_err(describe_error)?;
    if status.is_success() {
        return Ok(Response::Success(body.into()));
    }
    match api_server_message(status, &body) {
        Some(message) => Err(anyhow!("cannot reach the operator: {message}")),
        None => Ok(Response::Rejected(String::from_utf8_lossy(&body).into())),
    }
}

/// Splits NAMESPACE/NAME, and checks that both parts are safe in a URL path.
pub fn split_service(service: &str) -> anyhow::Result<(&str, &str)> {
    let is_valid = |(namespace, name): &(&str, &str)| is_object_name(namespace) && is_object_name(name);
    service.split_once('/').filter(is_valid).with_context(|| format!("{service:?} is not a valid Service name"))
}

/// Returns the message of a response, if it is the API server's own error. That is a Status object, whereas Limpet's
/// errors are plain text.
pub fn api_server_message(status: http::StatusCode, body: &[u8]) -> Option<String> {
    if status.is_success() {
        return None;
    }
    Some(serde_json::from_slice::<serde_json::Value>(body).ok()?["message"].as_str()?.into())
}
