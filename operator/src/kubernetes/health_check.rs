//! The `check` command, which `helm test` runs.

use anyhow::{Context, bail};
use http::{Request, Uri, header::HOST};
use limpet_api::{Health, client};
use limpet_runtime::retry_with_deadline;
use tokio::net::TcpStream;

/// Polls the health endpoint at `url` until it reports no problem, for up to 30 s.
pub async fn check_health(url: Uri) -> anyhow::Result<()> {
    let host = url.host().context("the URL has no host")?;
    let address = format!("{host}:{}", url.port_u16().unwrap_or(80));
    let request_health = || async {
        let request = Request::get(url.path()).header(HOST, &address).body(Vec::new())?;
        let body = client::send(TcpStream::connect(&address).await?, request).await?;
        let health: Health = serde_json::from_slice(&body)?;
        if let Some(problem) = health.problem {
            bail!(problem);
        }
        Ok(())
    };
    retry_with_deadline("find the operator healthy", request_health).await?;
    tracing::info!("the operator has a leader, and can write its history to NATS");
    Ok(())
}
