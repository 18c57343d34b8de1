//! The keeper process, which starts the root process of a [`Tree`](super::Tree), reaps its orphans and stops it.

use std::{
    io,
    os::{fd::AsFd, unix::process::CommandExt},
    process::{Command, ExitCode, Stdio},
    time::Duration,
};

use anyhow::Context;
use nix::{
    errno::Errno,
    sys::signal::{Signal, kill, killpg},
    unistd::{Pid, getpid},
};
use rustix::process::{WaitOptions, wait};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    signal::unix::{self, SignalKind},
    time::{sleep, timeout},
};

use super::{Exit, GRACE_PERIOD, Launch, Program, procfs};

/// How long an agent has between SIGTERM and SIGKILL: enough to stop its steps and its handler, and to report that.
const AGENT_GRACE_PERIOD: Duration = Duration::from_secs(10);

/// Runs `limpet-agent run`: starts an agent and supervises it, as the first process of a container.
pub async fn run_agent_keeper() -> anyhow::Result<ExitCode> {
    let launch = Launch { program: Program::Agent, env: Default::default(), hidden: Vec::new(), folder: None };
    match supervise_tree(&launch, std::future::pending()).await? {
        Exit::Code(code) => Ok(u8::try_from(code).map_or(ExitCode::FAILURE, ExitCode::from)),
        exit => anyhow::bail!("the agent {exit}"),
    }
}

/// Runs `limpet-agent keep`: reads a [`Launch`] from the socket on standard input, supervises that tree, and writes its
/// [`Exit`] back to the socket.
pub async fn run_child_keeper() -> anyhow::Result<()> {
    let socket = std::os::unix::net::UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    socket.set_nonblocking(true)?;
    let mut socket = BufReader::new(UnixStream::from_std(socket)?);
    let mut line = String::new();
    let bytes_read = socket.read_line(&mut line).await?;
    if bytes_read == 0 {
        // This keeper was a spare that the parent never used.
        return Ok(());
    }
    let parent_closed = async {
        let _ = socket.read_u8().await;
    };
    let exit = supervise_tree(&serde_json::from_str(&line)?, parent_closed).await?;
    // This fails only if the parent has died, and then it needs no reply.
    let _ = socket.write_all(&serde_json::to_vec(&exit)?).await;
    Ok(())
}

/// Starts the root process, and returns how it ended once the whole tree has exited.
///
/// The tree is stopped when its root exits, when `parent_closed` resolves, or on SIGTERM or SIGINT.
async fn supervise_tree(launch: &Launch, parent_closed: impl Future<Output = ()>) -> io::Result<Exit> {
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true)?;
    let mut sigterm = unix::signal(SignalKind::terminate())?;
    let mut sigint = unix::signal(SignalKind::interrupt())?;
    let sigchld = unix::signal(SignalKind::child())?;
    let oom_kills_before = procfs::oom_kills();
    let mut children = match spawn(launch) {
        Ok(root) => Children { root, root_exit: None, any_left: true, sigchld },
        Err(error) => return Ok(Exit::NotStarted(format!("{error:#}"))),
    };

    tokio::select! {
        () = children.wait_for_root() => {}
        () = parent_closed => {}
        _ = sigterm.recv() => {}
        _ = sigint.recv() => {}
    }
    if children.root_exit.is_none() {
        // Any process that outlasts the grace period is killed below.
        let _ = match launch.program {
            Program::Agent => {
                let _ = kill(children.root, Signal::SIGTERM);
                timeout(AGENT_GRACE_PERIOD, children.wait_for_root()).await
            }
            Program::Command(_) => {
                children.signal_all(Signal::SIGTERM);
                timeout(GRACE_PERIOD, children.wait_for_all()).await
            }
        };
    }
    // One round of signals can miss a process that is forked during it.
    children.reap();
    while children.any_left {
        children.signal_all(Signal::SIGKILL);
        sleep(Duration::from_millis(2)).await;
        children.reap();
    }

    // A shell reports a child that was killed as 128 plus the signal.
    let sigkill_exits = [Exit::Signal(Signal::SIGKILL as i32), Exit::Code(128 + Signal::SIGKILL as i32)];
    let exit = children.root_exit.unwrap_or(Exit::Unaccounted);
    let was_oom_killed = sigkill_exits.contains(&exit) && procfs::oom_kills() > oom_kills_before;
    Ok(if was_oom_killed { Exit::OutOfMemory } else { exit })
}

/// Starts the root process in a process group of its own.
fn spawn(launch: &Launch) -> anyhow::Result<Pid> {
    // The keeper changes its own working directory, because a static build can set a child's only through a slow fork.
    if let Some(directory) = &launch.folder {
        std::env::set_current_dir(directory).with_context(|| directory.display().to_string())?;
    }
    let start = |command: &mut Command| {
        for name in &launch.hidden {
            command.env_remove(name);
        }
        let child = command.envs(&launch.env).stdin(Stdio::null()).process_group(0).spawn()?;
        i32::try_from(child.id()).map(Pid::from_raw).map_err(io::Error::other)
    };
    match &launch.program {
        Program::Agent => {
            let own_path = std::env::current_exe()?;
            Ok(start(Command::new(own_path).arg0(crate::NAME).arg("serve"))?)
        }
        Program::Command(argv) => {
            let (program, arguments) = argv.split_first().context("the command is empty")?;
            let started = match start(Command::new(program).args(arguments)) {
                // A script with no `#!` line runs as it would from a shell.
                Err(error) if error.raw_os_error() == Some(Errno::ENOEXEC as i32) => {
                    start(Command::new("sh").args(["-c", r#"exec "$@""#, "sh"]).args(argv))
                }
                started => started,
            };
            started.with_context(|| program.clone())
        }
    }
}

/// The keeper's child processes: the root of the tree, and the orphans that the keeper has adopted.
struct Children {
    root: Pid,
    root_exit: Option<Exit>,
    /// Whether any child was still alive at the last [`Self::reap`].
    any_left: bool,
    sigchld: unix::Signal,
}

impl Children {
    /// Reaps the children that have exited, and updates `root_exit` and `any_left`.
    fn reap(&mut self) {
        self.any_left = loop {
            // nix's `waitpid` is not used, because it loses the status of a process that a real-time signal has killed.
            match wait(WaitOptions::NOHANG) {
                Ok(None) => break true,
                Ok(Some((pid, status))) if pid.as_raw_pid() == self.root.as_raw() => {
                    self.root_exit =
                        status.exit_status().map(Exit::Code).or(status.terminating_signal().map(Exit::Signal));
                }
                Err(rustix::io::Errno::CHILD) => break false,
                _ => {}
            }
        };
    }

    async fn wait_for_root(&mut self) {
        self.reap();
        while self.any_left && self.root_exit.is_none() {
            self.sigchld.recv().await;
            self.reap();
        }
    }

    async fn wait_for_all(&mut self) {
        self.reap();
        while self.any_left {
            self.sigchld.recv().await;
            self.reap();
        }
    }

    /// Sends a signal to every process of the tree. Errors are ignored, since they mean that a process has exited.
    fn signal_all(&self, signal: Signal) {
        let descendants = procfs::descendants(getpid().as_raw());
        if descendants.is_empty() && self.root_exit.is_none() {
            // There is no /proc on this system, so the process group is all that can be found.
            let _ = killpg(self.root, signal);
        }
        for process in descendants {
            let _ = kill(Pid::from_raw(process.pid), signal);
        }
    }
}
