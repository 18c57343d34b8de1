//! The operator's HTTP servers. Every replica runs them, whether it is the leader or a standby.

mod health;
mod reads;
mod webhooks;

use std::{
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use anyhow::Context;
use http::StatusCode;
use tokio::net::TcpListener;

pub use self::{
    health::{Health, check},
    reads::TOKEN_HEADER,
};
use crate::{kubernetes::Replica, runtime::Storage};

/// An error response: its status code and its message.
type HttpError = (StatusCode, String);

/// Serves the API on its two ports, and the probes and metrics on a third. Returns only with an error.
pub(crate) async fn serve(replica: Arc<Replica>) -> anyhow::Result<Infallible> {
    let api = reads::routes(&replica).merge(webhooks::routes(&replica)).merge(health::api_routes(&replica));
    let alternate = axum::serve(listen(replica.options.alternate_api_address).await?, api.clone());
    let api = axum::serve(listen(replica.options.api_address).await?, api);
    let metrics = axum::serve(listen(replica.options.metrics_address).await?, health::monitoring_routes(&replica));
    tokio::try_join!(api.into_future(), alternate.into_future(), metrics.into_future())?;
    anyhow::bail!("the HTTP server has ended")
}

/// Binds to `address`. If that is a wildcard address and cannot be bound, falls back to the IPv4 wildcard.
async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = match TcpListener::bind(address).await {
        // The node has no IPv6.
        Err(_) if address.ip().is_unspecified() => TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await,
        bound => bound,
    };
    listener.with_context(|| format!("cannot listen on {address}"))
}

/// Returns the replica's storage, or a 503 error while NATS is not connected.
fn connected_storage(replica: &Replica) -> Result<&Storage, HttpError> {
    replica
        .storage
        .get()
        .filter(|storage| storage.nats.is_connected())
        .ok_or_else(|| unavailable("the operator cannot reach NATS"))
}

/// Returns a 503 error with `cause` as its message.
fn unavailable(cause: impl std::fmt::Display) -> HttpError {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{cause:#}"))
}
