//! Starts the NATS server and the artifact store of a benchmark.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::Context;
use limpet_agent::process::{Launch, Program, Tree};
use limpet_runtime::{NatsOptions, Storage, retry_with_deadline};
use limpet_store::{Backend, LocalStore, Policy, StoreLink};
use serde_json::json;
use tempfile::TempDir;

/// A nats-server child process. Its temporary directory also contains the agents' files.
pub struct Server {
    tree: Tree,
    pub directory: TempDir,
    pub url: String,
    pub token: String,
    /// The artifact store that rigs on this server use.
    pub store: Option<StoreLink>,
}

/// Starts a process in `directory`, with its output in the file `log`.
pub async fn start_process(
    command: &[&str],
    env: &[(&str, String)],
    directory: &Path,
    log: &Path,
) -> anyhow::Result<Tree> {
    let program = Program::Command(command.iter().map(ToString::to_string).collect());
    let env = env.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
    let log = fs::File::create(log)?;
    let launch = Launch { program, env, hidden: Vec::new(), folder: Some(directory.into()) };
    Ok(Tree::start(&launch, || log.try_clone().map_or(Stdio::null(), Into::into)).await?)
}

/// Returns the path of a program that was built into the same directory as this one.
pub fn sibling_program(name: &str) -> anyhow::Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

impl Server {
    /// Starts a server with an empty store. With `is_synced`, it syncs every write to disk.
    pub async fn start(is_synced: bool) -> anyhow::Result<Self> {
        // Avoid /tmp, which may be an in-memory file system.
        Self::start_in(tempfile::tempdir_in("/var/tmp")?, is_synced).await
    }

    /// Restarts the server with the same store.
    pub async fn restart(mut self, is_synced: bool) -> anyhow::Result<Self> {
        self.tree.stop().await;
        Self::start_in(self.directory, is_synced).await
    }

    async fn start_in(directory: TempDir, is_synced: bool) -> anyhow::Result<Self> {
        let root = directory.path();
        let token = uuid::Uuid::new_v4().simple().to_string();
        let jetstream = json!({"store_dir": ".", "sync_interval": if is_synced { "always" } else { "2m" }});
        fs::write(
            root.join("nats.json"),
            json!({"listen": "127.0.0.1:-1", "jetstream": jetstream, "authorization": {"token": token}}).to_string(),
        )?;
        fs::write(root.join("token"), &token)?;
        let tree = start_process(&["nats-server", "--config", "nats.json"], &[], root, &root.join("nats.log")).await?;
        let address = || async {
            let log = fs::read_to_string(root.join("nats.log"))?;
            let line = log.lines().find_map(|line| line.split_once("client connections on "));
            Ok(format!("nats://{}", line.with_context(|| log.clone())?.1))
        };
        let url = retry_with_deadline("start nats-server", address).await?;
        Ok(Self { tree, url, token, directory, store: None })
    }

    /// Opens the runtime's storage on a new connection.
    pub async fn storage(&self) -> anyhow::Result<Storage> {
        Storage::open(&NatsOptions::single_server(self.url.clone(), self.token.clone(), 64 << 20)).await
    }
}

/// Starts NATS, and an artifact store on this backend or else on a volume.
pub async fn server_with_store(backend: Option<Backend>) -> anyhow::Result<(Server, LocalStore)> {
    let mut server = Server::start(true).await?;
    let backend = backend.map_or_else(|| Backend::volume(server.directory.path(), true), Ok)?;
    let store = LocalStore::with(backend, Policy::default()).await?;
    server.store = Some(store.link.clone());
    Ok((server, store))
}
