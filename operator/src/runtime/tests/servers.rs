//! Starts nats-server processes on loopback for tests.

use std::{fs, net::TcpListener, path::Path, process::Stdio};

use anyhow::Context;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::link::{Faults, Link};
use crate::runtime::{Login, NatsOptions, Storage, patiently};

pub const TOKEN: &str = "test";

/// A nats-server process, which is killed when this is dropped.
pub struct Server {
    process: Child,
    directory: TempDir,
    pub port: u16,
}

impl Server {
    pub async fn start() -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), json!({})).await
    }

    /// Starts a server in `directory`, which may already hold a store. `config` has additional settings.
    pub async fn start_in(directory: TempDir, mut config: Value) -> Self {
        config["listen"] = "127.0.0.1:-1".into();
        config["jetstream"] = json!({"store_dir": "."});
        config["authorization"] = json!({"token": TOKEN});
        fs::write(directory.path().join("config.json"), config.to_string()).unwrap();
        let (process, port) = launch(directory.path()).await;
        Self { process, directory, port }
    }

    pub async fn kill(&mut self) {
        self.process.kill().await.unwrap();
    }

    pub async fn restart(&mut self) {
        (self.process, self.port) = launch(self.directory.path()).await;
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap()
    }
}

/// Spawns a server, and returns it with the port that it has chosen.
async fn launch(directory: &Path) -> (Child, u16) {
    let log = directory.join("log");
    let process = Command::new("nats-server")
        .args(["--config", "config.json"])
        .current_dir(directory)
        .stdin(Stdio::null())
        .stderr(fs::File::create(&log).unwrap())
        .kill_on_drop(true)
        .spawn()
        .expect("nats-server must be on PATH; run: make test-rust");
    let read_port = || async {
        let text = fs::read_to_string(&log)?;
        let (_, rest) = text.split_once("client connections on 127.0.0.1:").context(text.clone())?;
        Ok(rest.lines().next().unwrap_or_default().parse()?)
    };
    (process, patiently("start nats-server", read_port).await.unwrap())
}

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
    let options = NatsOptions {
        servers: vec![format!("nats://127.0.0.1:{port}")],
        login: Login::Token(TOKEN.into()),
        ca: None,
        replicas,
        log_bytes: 64 << 20,
    };
    Storage::open(&options).await.unwrap()
}
