//! A nats-server for one local run: on loopback, on a free port, and with a secret of its own.

use std::{
    env,
    fs::{self, File},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, anyhow};
use limpet_agent::process::{Launch, Program, Tree};
use limpet_operator::runtime::{Login, NatsOptions};
use limpet_protocol::NatsAccess;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

const PROGRAM: &str = "nats-server";

/// Local steps print to the terminal, so nobody reads these.
const LOG_BYTES: i64 = 16 << 20;

pub struct Server {
    tree: Tree,
    folder: PathBuf,
    token: String,
}

impl Server {
    pub async fn start(parent: &Path) -> anyhow::Result<Self> {
        let program = find().context(
            "the local mode needs nats-server 2.12 or later, on PATH or beside this program; \
             get it from https://nats.io/download, or run `go install github.com/nats-io/nats-server/v2@v2.15.1`",
        )?;
        let (folder, token) = (parent.join("nats"), uuid::Uuid::new_v4().simple().to_string());
        std::os::unix::fs::DirBuilderExt::mode(&mut fs::DirBuilder::new(), 0o700).create(&folder)?;
        // In a file, since anyone can read a process's arguments.
        let config = json!({
            "listen": "127.0.0.1:-1",
            "ports_file_dir": ".",
            "jetstream": {"store_dir": "."},
            "authorization": {"token": token},
        });
        fs::write(folder.join("config.json"), config.to_string())?;
        fs::write(folder.join("token"), &token)?;
        let log = File::create(folder.join("log"))?;
        let words = vec![program.display().to_string(), "--config".into(), "config.json".into()];
        let launch = Launch {
            program: Program::Command(words),
            env: Default::default(),
            hidden: Vec::new(),
            folder: Some(folder.clone()),
        };
        let tree = Tree::start(&launch, || log.try_clone().map_or_else(|_| Stdio::null(), Stdio::from)).await?;
        Ok(Self { tree, folder, token })
    }

    /// For the runtime, and for the agents.
    pub async fn address(&mut self) -> anyhow::Result<(NatsOptions, NatsAccess)> {
        let (folder, token) = (self.folder.clone(), self.token.clone());
        let announced = async {
            loop {
                if let Some(url) = announced_url(&folder) {
                    let options = NatsOptions {
                        servers: vec![url.clone()],
                        login: Login::Token(token),
                        ca: None,
                        replicas: 1,
                        log_bytes: LOG_BYTES,
                    };
                    return (
                        options,
                        NatsAccess {
                            servers: vec![url],
                            ca: None,
                            token_file: folder.join("token"),
                            api_prefix: "$JS.API".into(),
                        },
                    );
                }
                sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::select! {
            address = timeout(Duration::from_secs(30), announced) => address.context("nats-server did not start in 30s"),
            error = self.wait() => Err(error),
        }
    }

    pub async fn wait(&mut self) -> anyhow::Error {
        let exit = self.tree.wait().await;
        let log = fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        anyhow!("{PROGRAM} {exit}: {}", log.lines().last().unwrap_or_default())
    }

    pub async fn stop(&mut self) {
        self.tree.stop().await;
    }
}

fn find() -> Option<PathBuf> {
    let beside = env::current_exe().ok().and_then(|own| Some(own.parent()?.to_path_buf()));
    let path = env::var_os("PATH").unwrap_or_default();
    let found =
        beside.into_iter().chain(env::split_paths(&path)).map(|folder| folder.join(PROGRAM)).find(|it| it.is_file());
    std::path::absolute(found?).ok()
}

fn announced_url(folder: &Path) -> Option<String> {
    let file = fs::read_dir(folder)
        .ok()?
        .flatten()
        .map(|entry| entry.path())
        .find(|it| it.extension().is_some_and(|it| it == "ports"))?;
    let ports: Value = serde_json::from_slice(&fs::read(file).ok()?).ok()?;
    Some(ports["nats"][0].as_str()?.into())
}
