//! Starts and stops process trees, so that no child process is left behind.
//!
//! Each tree runs under a keeper: a copy of this binary that adopts the tree's orphans, so that even a child in a
//! session of its own stays its descendant. The keeper exits only when the whole tree has exited. It stops the tree
//! when its parent dies, or closes the socket between them.

mod keeper;
mod procfs;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, io,
    os::fd::OwnedFd,
    path::PathBuf,
    process::Stdio,
    sync::Mutex,
    time::Duration,
};

use nix::{
    sys::signal::Signal,
    unistd::{SysconfVar, sysconf},
};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
    process::{Child, ChildStderr, ChildStdout, Command},
};

pub(crate) use self::{
    keeper::{run_agent_keeper, run_child_keeper},
    procfs::Uptime,
};
use crate::lock;

/// Describes the root process of a tree. The parent sends it to the keeper.
#[derive(Debug, Serialize, Deserialize)]
pub struct Launch {
    pub program: Program,
    /// Variables that are added to the parent's environment.
    pub env: BTreeMap<String, String>,
    /// Variables of the parent's environment that are not passed on.
    pub hidden: Vec<String>,
    /// The working directory. The default is the parent's.
    pub folder: Option<PathBuf>,
}

/// The program to start, which also decides how its tree is stopped.
#[derive(Debug, Serialize, Deserialize)]
pub enum Program {
    /// A program and its arguments. A stop sends SIGTERM to the whole tree.
    Command(Vec<String>),
    /// An agent. A stop sends SIGTERM to the agent alone, so that it does not take its steps' exits for failures.
    Agent,
}

/// How long a command has between SIGTERM and SIGKILL, and how long a task has to end once it is cancelled.
pub(crate) const GRACE_PERIOD: Duration = Duration::from_secs(3);

/// How the root process of a tree ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Exit {
    Code(i32),
    Signal(i32),
    OutOfMemory,
    NotStarted(String),
    /// The keeper itself was killed, so some of the tree may be alive.
    Unaccounted,
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "exited with code {code}"),
            Self::Signal(number) => match Signal::try_from(*number) {
                Ok(signal) => write!(f, "was killed by {signal}"),
                Err(_) => write!(f, "was killed by signal {number}"),
            },
            Self::OutOfMemory => f.write_str("was killed for lack of memory (OOMKilled)"),
            Self::NotStarted(cause) => write!(f, "could not start: {cause}"),
            Self::Unaccounted => f.write_str("was killed"),
        }
    }
}

/// A running process tree. Dropping it stops the tree, but does not wait for that.
pub struct Tree {
    keeper: Child,
    socket: UnixStream,
    /// The part of the keeper's reply that has been read so far: an [`Exit`] as JSON.
    reply: Vec<u8>,
}

impl Tree {
    /// Starts a tree. `output` is called twice: for its standard output, and then for its standard error.
    pub async fn start(launch: &Launch, output: impl Fn() -> Stdio) -> io::Result<Self> {
        Self::start_idle_keeper(output)?.launch(launch).await
    }

    /// Starts a keeper that waits for [`Self::launch`].
    fn start_idle_keeper(output: impl Fn() -> Stdio) -> io::Result<Self> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let keeper = Command::new(std::env::current_exe()?)
            .arg0(crate::NAME)
            .arg("keep")
            .env_remove(limpet_protocol::env::CONFIG)
            .stdin(OwnedFd::from(theirs))
            .stdout(output())
            .stderr(output())
            // A terminal's Ctrl-C reaches only the parent, which then stops its trees in order.
            .process_group(0)
            .spawn()?;
        Ok(Self { keeper, socket: UnixStream::from_std(ours)?, reply: Vec::new() })
    }

    /// Tells an idle keeper what to start.
    async fn launch(mut self, launch: &Launch) -> io::Result<Self> {
        let mut line = serde_json::to_vec(launch)?;
        line.push(b'\n');
        self.socket.write_all(&line).await?;
        Ok(self)
    }

    /// Takes the tree's standard output and standard error, if they are piped.
    pub fn take_output(&mut self) -> (Option<ChildStdout>, Option<ChildStderr>) {
        (self.keeper.stdout.take(), self.keeper.stderr.take())
    }

    /// Waits until every process of the tree has exited. It is safe to cancel, and to call again.
    pub async fn wait(&mut self) -> Exit {
        loop {
            let read = self.socket.read_buf(&mut self.reply).await;
            if matches!(read, Ok(0) | Err(_)) {
                break;
            }
        }
        // This only reaps the keeper. The tree's exit status is in the reply.
        let _ = self.keeper.wait().await;
        serde_json::from_slice(&self.reply).unwrap_or(Exit::Unaccounted)
    }

    /// Stops the tree with SIGTERM, and with SIGKILL after the grace period. Waits until every process has exited.
    pub async fn stop(&mut self) -> Exit {
        // This fails only if the keeper is already gone.
        let _ = self.socket.shutdown().await;
        self.wait().await
    }

    pub(crate) fn view(&self) -> TreeView {
        TreeView { keeper_pid: self.keeper.id().and_then(|id| i32::try_from(id).ok()) }
    }
}

/// Starts trees with piped output.
///
/// Starting a keeper takes as long as starting a command, so a spare keeper is always started in advance.
#[derive(Default)]
pub(crate) struct Spawner {
    spare_keeper: Mutex<Option<Tree>>,
}

impl Spawner {
    pub async fn start(&self, launch: &Launch) -> io::Result<Tree> {
        let spare = lock(&self.spare_keeper).take();
        let started_by_spare = match spare {
            Some(keeper) => keeper.launch(launch).await.ok(),
            None => None,
        };
        let tree = match started_by_spare {
            Some(tree) => tree,
            // There was no spare, or it had been killed and so has started nothing.
            None => Tree::start(launch, Stdio::piped).await?,
        };
        *lock(&self.spare_keeper) = Tree::start_idle_keeper(Stdio::piped).ok();
        Ok(tree)
    }
}

/// A read-only view of the processes in a [`Tree`] that is owned elsewhere.
#[derive(Clone, Copy)]
pub(crate) struct TreeView {
    keeper_pid: Option<i32>,
}

impl TreeView {
    /// Returns the ids of the tree's live processes that started at or after `time`.
    pub fn pids_started_since(self, time: Uptime) -> BTreeSet<i32> {
        let Some(keeper_pid) = self.keeper_pid else { return BTreeSet::new() };
        let processes = procfs::descendants(keeper_pid);
        processes.iter().filter(|process| process.started >= time).map(|process| process.pid).collect()
    }

    /// Returns the resident memory of the whole tree, if it is at least `limit`. A shared page counts once.
    pub fn resident_bytes_if_at_least(self, limit: u64) -> Option<u64> {
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, |size| size.unsigned_abs());
        let processes = procfs::descendants(self.keeper_pid?);
        let rss_bytes = |process: &procfs::Process| process.resident_pages * page_bytes;
        // This upper bound is cheap, while the exact figure makes the kernel walk through every page.
        let upper_bound: u64 = processes.iter().map(rss_bytes).sum();
        if upper_bound < limit {
            return None;
        }
        let exact: u64 = processes
            .iter()
            .map(|process| procfs::proportional_bytes(process.pid).unwrap_or_else(|| rss_bytes(process)))
            .sum();
        if exact >= limit { Some(exact) } else { None }
    }
}
