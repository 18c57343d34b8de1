//! Runs a private nats-server for one `run --local`: on loopback, on a free port, and with its own token.

use std::{
    env,
    fs::{self, File},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, anyhow};
use limpet_agent::process::{Launch, Program, Tree};
use limpet_protocol::NatsAccess;
use limpet_runtime::NatsOptions;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

const PROGRAM: &str = "nats-server";

/// The size limit of the stored step logs. Local steps print to the terminal, so nothing reads the stored copy.
const LOG_BYTES: i64 = 16 << 20;

/// A nats-server child process, with the directory that contains its configuration, log and store.
pub struct Server {
    tree: Tree,
    directory: PathBuf,
    token: String,
}

impl Server {
    /// Starts the server in a new subdirectory of `parent`, without waiting for it to listen.
    pub async fn start(parent: &Path) -> anyhow::Result<Self> {
        let program = find_program().context(
            "the local mode needs nats-server 2.12 or later, on PATH or in the same directory as the plugin; \
             get it from https://nats.io/download, or run `go install github.com/nats-io/nats-server/v2@v2.15.1`",
        )?;
        let directory = parent.join("nats");
        let token = uuid::Uuid::new_v4().simple().to_string();
        fs::DirBuilder::new().mode(0o700).create(&directory)?;
        // The token goes in a file, since any user can read a process's arguments.
        let config = json!({
            "listen": "127.0.0.1:-1",
            "ports_file_dir": ".",
            "jetstream": {"store_dir": "."},
            "authorization": {"token": token},
        });
        fs::write(directory.join("config.json"), config.to_string())?;
        fs::write(directory.join("token"), &token)?;
        let log = File::create(directory.join("log"))?;
        let command = vec![program.display().to_string(), "--config".into(), "config.json".into()];
        let launch = Launch {
            program: Program::Command(command),
            env: Default::default(),
            hidden: Vec::new(),
            folder: Some(directory.clone()),
        };
        let tree = Tree::start(&launch, || log.try_clone().map_or_else(|_| Stdio::null(), Stdio::from)).await?;
        Ok(Self { tree, directory, token })
    }

    /// Waits until the server listens. Returns the connection settings for the runtime and for the agents.
    pub async fn wait_until_ready(&mut self) -> anyhow::Result<(NatsOptions, NatsAccess)> {
        let directory = self.directory.clone();
        let listening = async {
            loop {
                if let Some(url) = read_client_url(&directory) {
                    return url;
                }
                sleep(Duration::from_millis(5)).await;
            }
        };
        let url = tokio::select! {
            url = timeout(Duration::from_secs(30), listening) => url.context("nats-server did not start in 30s")?,
            error = self.wait_for_exit() => return Err(error),
        };
        let options = NatsOptions::single_server(url.clone(), self.token.clone(), LOG_BYTES);
        let access = NatsAccess {
            servers: vec![url],
            ca: None,
            token_file: directory.join("token"),
            api_prefix: "$JS.API".into(),
        };
        Ok((options, access))
    }

    /// Waits for the server to exit, and returns an error with its exit status and last log line.
    pub async fn wait_for_exit(&mut self) -> anyhow::Error {
        let exit = self.tree.wait().await;
        let log = fs::read_to_string(self.directory.join("log")).unwrap_or_default();
        anyhow!("{PROGRAM} {exit}: {}", log.lines().last().unwrap_or_default())
    }

    pub async fn stop(&mut self) {
        self.tree.stop().await;
    }
}

/// Looks for nats-server in the plugin's own directory, and then on `PATH`.
fn find_program() -> Option<PathBuf> {
    let own_directory = env::current_exe().ok().and_then(|own| Some(own.parent()?.to_path_buf()));
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = own_directory.into_iter().chain(env::split_paths(&path));
    let program = directories.map(|directory| directory.join(PROGRAM)).find(|file| file.is_file())?;
    std::path::absolute(program).ok()
}

/// Reads the server's URL from the ports file that it writes once it listens.
fn read_client_url(directory: &Path) -> Option<String> {
    let file = fs::read_dir(directory)
        .ok()?
        .flatten()
        .map(|entry| entry.path())
        .find(|path| path.extension().is_some_and(|extension| extension == "ports"))?;
    let ports: Value = serde_json::from_slice(&fs::read(file).ok()?).ok()?;
    Some(ports["nats"][0].as_str()?.into())
}
