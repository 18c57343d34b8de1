//! Starts nats-server processes on loopback for tests. Any failure panics.

use std::{fs, path::Path, process::Stdio, time::Duration};

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::{Instant, sleep},
};

/// The token with which clients log in, unless the server has accounts.
pub const TOKEN: &str = "test";
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A nats-server process with JetStream, which is killed when this is dropped.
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
        Self::start_with_config(directory, &config.to_string()).await
    }

    /// Starts a server whose accounts and authorization are given in NATS' configuration language.
    pub async fn with_accounts(accounts: &str) -> Self {
        let config = format!("listen: \"127.0.0.1:-1\"\njetstream {{store_dir: \".\"}}\n{accounts}");
        Self::start_with_config(tempfile::tempdir().unwrap(), &config).await
    }

    async fn start_with_config(directory: TempDir, config: &str) -> Self {
        fs::write(directory.path().join("config"), config).unwrap();
        let (process, port) = launch(directory.path()).await;
        Self { process, directory, port }
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub async fn kill(&mut self) {
        self.process.kill().await.unwrap();
    }

    /// Starts a killed server again, with the same store and on a new port.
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
        .args(["--config", "config"])
        .current_dir(directory)
        .stdin(Stdio::null())
        .stderr(fs::File::create(&log).unwrap())
        .kill_on_drop(true)
        .spawn()
        .expect("nats-server must be on PATH; run: make test-rust");
    let deadline = Instant::now() + START_TIMEOUT;
    loop {
        let text = fs::read_to_string(&log).unwrap();
        if let Some((_, rest)) = text.split_once("client connections on 127.0.0.1:")
            && let Some((port, _)) = rest.split_once('\n')
        {
            return (process, port.parse().unwrap());
        }
        assert!(Instant::now() < deadline, "nats-server did not start: {text}");
        sleep(Duration::from_millis(10)).await;
    }
}
