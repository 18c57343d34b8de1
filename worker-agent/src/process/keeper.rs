//! The keeper's side of a [`Tree`](super::Tree).

use std::{
    io,
    os::{fd::AsFd, unix::process::CommandExt},
    process::{Command, ExitCode, Stdio},
    time::Duration,
};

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

use super::{Exit, GRACE, Launch, Program, table};

/// Long enough for an agent to stop its steps and its handler, and to say so.
const AGENT_GRACE: Duration = Duration::from_secs(10);

/// Keeps an agent, as the first process of a container.
pub async fn keep_agent() -> anyhow::Result<ExitCode> {
    let launch = Launch { program: Program::Agent, env: Default::default(), hidden: Vec::new(), folder: None };
    match keep(&launch, std::future::pending()).await? {
        Exit::Code(code) => Ok(u8::try_from(code).map_or(ExitCode::FAILURE, ExitCode::from)),
        exit => anyhow::bail!("the agent {exit}"),
    }
}

/// Keeps what the parent describes on standard input, and answers there with the [`Exit`].
pub async fn keep_for_parent() -> anyhow::Result<()> {
    let socket = std::os::unix::net::UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    socket.set_nonblocking(true)?;
    let mut socket = BufReader::new(UnixStream::from_std(socket)?);
    let mut line = String::new();
    if socket.read_line(&mut line).await? == 0 {
        // It was a spare.
        return Ok(());
    }
    let hung_up = async { _ = socket.read_u8().await };
    let exit = keep(&serde_json::from_str(&line)?, hung_up).await?;
    // A parent that has died needs no answer.
    let _ = socket.write_all(&serde_json::to_vec(&exit)?).await;
    Ok(())
}

async fn keep(launch: &Launch, hung_up: impl Future<Output = ()>) -> io::Result<Exit> {
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true)?;
    let mut terminated = unix::signal(SignalKind::terminate())?;
    let mut interrupted = unix::signal(SignalKind::interrupt())?;
    let changed = unix::signal(SignalKind::child())?;
    let oom_kills = table::oom_kills();
    let mut family = match spawn(launch) {
        Ok(root) => Family { root, exit: None, changed },
        Err(cause) => return Ok(Exit::NotStarted(cause)),
    };

    tokio::select! {
        () = family.root_ends() => {}
        () = hung_up => {}
        _ = terminated.recv() => {}
        _ = interrupted.recv() => {}
    }
    if family.exit.is_none() {
        // Whatever outlasts the grace is killed below.
        let _ = match launch.program {
            Program::Agent => {
                let _ = kill(family.root, Signal::SIGTERM);
                timeout(AGENT_GRACE, family.root_ends()).await
            }
            Program::Command(_) => {
                family.signal_all(Signal::SIGTERM);
                timeout(GRACE, family.all_end()).await
            }
        };
    }
    // One round can miss a process that is born during it.
    while family.reap() {
        family.signal_all(Signal::SIGKILL);
        sleep(Duration::from_millis(2)).await;
    }

    // A shell reports a child that was killed as 128 plus the signal.
    let killed = [Exit::Signal(Signal::SIGKILL as i32), Exit::Code(128 + Signal::SIGKILL as i32)];
    let exit = family.exit.unwrap_or(Exit::Unaccounted);
    Ok(if killed.contains(&exit) && table::oom_kills() > oom_kills { Exit::OutOfMemory } else { exit })
}

fn spawn(launch: &Launch) -> Result<Pid, String> {
    // Entered by the keeper, since a static build can give a child its own folder only through a slow fork.
    if let Some(folder) = &launch.folder {
        std::env::set_current_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
    }
    let start = |command: &mut Command| {
        for name in &launch.hidden {
            command.env_remove(name);
        }
        let child = command.envs(&launch.env).stdin(Stdio::null()).process_group(0).spawn()?;
        i32::try_from(child.id()).map(Pid::from_raw).map_err(io::Error::other)
    };
    match &launch.program {
        Program::Agent => std::env::current_exe()
            .and_then(|own| start(Command::new(own).arg0(crate::NAME).arg("serve")))
            .map_err(|error| error.to_string()),
        Program::Command(words) => {
            let (program, arguments) = words.split_first().ok_or("the command is empty")?;
            let started = match start(Command::new(program).args(arguments)) {
                // A script with no `#!` line runs as it would from a shell.
                Err(error) if error.raw_os_error() == Some(Errno::ENOEXEC as i32) => {
                    start(Command::new("sh").args(["-c", r#"exec "$@""#, "sh"]).args(words))
                }
                started => started,
            };
            started.map_err(|error| format!("{program}: {error}"))
        }
    }
}

struct Family {
    root: Pid,
    exit: Option<Exit>,
    changed: unix::Signal,
}

impl Family {
    /// Collects the dead, and returns whether any child is left.
    fn reap(&mut self) -> bool {
        loop {
            // Not nix's `waitpid`, which loses the status of a process that a real-time signal has killed.
            match wait(WaitOptions::NOHANG) {
                Ok(None) => return true,
                Ok(Some((pid, status))) if pid.as_raw_pid() == self.root.as_raw() => {
                    self.exit = status.exit_status().map(Exit::Code).or(status.terminating_signal().map(Exit::Signal));
                }
                Err(rustix::io::Errno::CHILD) => return false,
                _ => {}
            }
        }
    }

    async fn root_ends(&mut self) {
        while self.reap() && self.exit.is_none() {
            self.changed.recv().await;
        }
    }

    async fn all_end(&mut self) {
        while self.reap() {
            self.changed.recv().await;
        }
    }

    /// Errors mean that a process has ended by itself.
    fn signal_all(&self, signal: Signal) {
        let descendants = table::descendants(getpid().as_raw());
        if descendants.is_empty() && self.exit.is_none() {
            // There is no /proc on this system, so the process group is all that can be found.
            let _ = killpg(self.root, signal);
        }
        for process in descendants {
            let _ = kill(Pid::from_raw(process.pid), signal);
        }
    }
}
