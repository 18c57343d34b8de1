//! Starts a NATS cluster, and connects to servers.

use std::net::TcpListener;

use limpet_test_nats::{Server, TOKEN};
use serde_json::json;

use super::link::{Faults, Link};
use crate::{NatsOptions, Storage};

/// Starts a cluster of three servers. Returns them, and for each the link through which the others reach it.
pub async fn cluster() -> (Vec<Server>, Vec<Link>) {
    // Each route port stays taken until its server starts.
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let mut links = Vec::new();
    for listener in &listeners {
        links.push(Link::to(listener.local_addr().unwrap().port(), Faults::default()).await);
    }
    let routes: Vec<_> = links.iter().map(|link| format!("nats://127.0.0.1:{}", link.port)).collect();

    let mut servers = Vec::new();
    for (listener, link) in listeners.into_iter().zip(&links) {
        let cluster = json!({
            "name": "test",
            "listen": listener.local_addr().unwrap().to_string(),
            "advertise": format!("127.0.0.1:{}", link.port),
            "no_advertise": true,
            "compression": "off",
            "routes": routes,
        });
        let config = json!({"server_name": format!("server-{}", servers.len()), "cluster": cluster});
        drop(listener);
        servers.push(Server::start_in(tempfile::tempdir().unwrap(), config).await);
    }
    (servers, links)
}

/// Opens the storage through `port`, which is that of a server or of a link to one.
pub async fn storage_at(port: u16, replicas: usize) -> Storage {
    let options = NatsOptions::single_server(format!("nats://127.0.0.1:{port}"), TOKEN.into(), 64 << 20);
    Storage::open(&NatsOptions { replicas, ..options }).await.unwrap()
}
