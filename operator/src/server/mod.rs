//! The operator's HTTP ports. Every replica serves them, whether or not it leads.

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

type Refusal = (StatusCode, String);

pub(crate) async fn serve(replica: Arc<Replica>) -> anyhow::Result<Infallible> {
    let api = reads::routes(&replica).merge(webhooks::routes(&replica)).merge(health::for_users(&replica));
    let alternate = axum::serve(listen(replica.options.alternate_api_address).await?, api.clone());
    let api = axum::serve(listen(replica.options.api_address).await?, api);
    let metrics = axum::serve(listen(replica.options.metrics_address).await?, health::for_the_cluster(&replica));
    tokio::try_join!(api.into_future(), alternate.into_future(), metrics.into_future())?;
    anyhow::bail!("the HTTP server has ended")
}

async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = match TcpListener::bind(address).await {
        // The node has no IPv6.
        Err(_) if address.ip().is_unspecified() => TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await,
        bound => bound,
    };
    listener.with_context(|| format!("cannot listen on {address}"))
}

fn storage(replica: &Replica) -> Result<&Storage, Refusal> {
    replica
        .storage
        .get()
        .filter(|storage| storage.nats.is_connected())
        .ok_or_else(|| unavailable("the operator cannot reach NATS"))
}

fn unavailable(cause: impl std::fmt::Display) -> Refusal {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{cause:#}"))
}
