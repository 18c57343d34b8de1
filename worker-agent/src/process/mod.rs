//! Process trees that cannot outlive their purpose.
//!
//! Each tree runs under a keeper: a copy of this binary that adopts the tree's orphans, so that even a child in a
//! session of its own stays its descendant. The keeper exits only when the whole tree is dead, and it ends the tree
//! when its parent closes their socket or dies.

mod keeper;
mod table;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, io,
    os::fd::OwnedFd,
    path::PathBuf,
    process::Stdio,
    sync::Mutex,
    time::Duration,
};

use futures::future::OptionFuture;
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
    keeper::{keep_agent, keep_for_parent},
    table::Moment,
};
use crate::lock;

/// What to start, and how to stop it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Launch {
    pub program: Program,
    /// Added to the parent's environment.
    pub env: BTreeMap<String, String>,
    /// Variables of the parent's environment that are not passed on.
    pub hidden: Vec<String>,
    pub folder: Option<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Program {
    /// A program and its arguments. A stop sends SIGTERM to the whole tree.
    Command(Vec<String>),
    /// An agent. A stop asks only the agent, so that it can tell its steps' end from their failure.
    Agent,
}

/// How long a command has between SIGTERM and SIGKILL, and a task to end once it is asked to.
pub(crate) const GRACE: Duration = Duration::from_secs(3);

/// How the first process of a tree ended.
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

/// A running tree. Dropping it ends the tree too, but does not wait for that.
pub struct Tree {
    keeper: Child,
    socket: UnixStream,
    answer: Vec<u8>,
}

impl Tree {
    /// `output` makes the tree's standard output, and then its standard error.
    pub async fn start(launch: &Launch, output: impl Fn() -> Stdio) -> io::Result<Self> {
        Self::idle(output)?.launch(launch).await
    }

    /// A keeper that waits to be told what to start.
    fn idle(output: impl Fn() -> Stdio) -> io::Result<Self> {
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
        Ok(Self { keeper, socket: UnixStream::from_std(ours)?, answer: Vec::new() })
    }

    async fn launch(mut self, launch: &Launch) -> io::Result<Self> {
        let mut line = serde_json::to_vec(launch)?;
        line.push(b'\n');
        self.socket.write_all(&line).await?;
        Ok(self)
    }

    /// Its standard output and error, if they are piped.
    pub fn take_output(&mut self) -> (Option<ChildStdout>, Option<ChildStderr>) {
        (self.keeper.stdout.take(), self.keeper.stderr.take())
    }

    /// Waits until every process of the tree is dead. It is safe to cancel, and to call again.
    pub async fn wait(&mut self) -> Exit {
        while self.socket.read_buf(&mut self.answer).await.is_ok_and(|count| count > 0) {}
        // The answer is all that matters; this only reaps the keeper.
        let _ = self.keeper.wait().await;
        serde_json::from_slice(&self.answer).unwrap_or(Exit::Unaccounted)
    }

    pub async fn stop(&mut self) -> Exit {
        // This fails only if the keeper is already gone.
        let _ = self.socket.shutdown().await;
        self.wait().await
    }

    pub(crate) fn watch(&self) -> Watch {
        Watch(self.keeper.id().and_then(|id| i32::try_from(id).ok()))
    }
}

/// Starts trees with piped output. A keeper's own start costs as much as a command's, so one is made ahead.
#[derive(Default)]
pub(crate) struct Nursery(Mutex<Option<Tree>>);

impl Nursery {
    pub async fn start(&self, launch: &Launch) -> io::Result<Tree> {
        let spare = lock(&self.0).take();
        let started = OptionFuture::from(spare.map(|keeper| keeper.launch(launch))).await;
        let tree = match started {
            Some(Ok(tree)) => tree,
            // Nothing was started by a spare that had been killed.
            _ => Tree::start(launch, Stdio::piped).await?,
        };
        *lock(&self.0) = Tree::idle(Stdio::piped).ok();
        Ok(tree)
    }
}

/// A look at a tree that someone else owns.
#[derive(Clone, Copy)]
pub(crate) struct Watch(Option<i32>);

impl Watch {
    /// The ids of its living processes that began at or after the moment.
    pub fn started_since(self, moment: Moment) -> BTreeSet<i32> {
        self.0.into_iter().flat_map(table::descendants).filter(|it| it.started >= moment).map(|it| it.pid).collect()
    }

    /// The resident memory of all its processes, if that has reached the limit. A page that they share counts once.
    pub fn resident_bytes_from(self, limit: u64) -> Option<u64> {
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, |size| size.unsigned_abs());
        let processes = table::descendants(self.0?);
        let with_shared = |process: &table::Process| process.resident_pages * page_bytes;
        // This upper bound is cheap, while the exact figure takes the kernel a walk through every page.
        if processes.iter().map(with_shared).sum::<u64>() < limit {
            return None;
        }
        let exact = processes.iter().map(|it| table::proportional_bytes(it.pid).unwrap_or_else(|| with_shared(it)));
        Some(exact.sum()).filter(|bytes| *bytes >= limit)
    }
}
