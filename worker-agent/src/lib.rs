//! The agent: the process that runs steps inside a worker's pod.
//!
//! The agent receives orders from the operator over NATS, runs them in child processes, and sends back
//! reports and heartbeats. It never calls the Kubernetes API.
//!
//! # Processes
//!
//! A keeper is a copy of this binary that supervises one process tree and reaps its orphans (see [`process`]). The
//! handler is the pool's long-lived process, which keeps models in memory between steps.
//!
//! ```text
//! limpet-agent run                 PID 1: the keeper of the agent itself
//! └─ limpet-agent serve            receives orders, sends heartbeats and reports
//!    ├─ limpet-agent keep ── the handler
//!    └─ limpet-agent keep ── a command or script, with all its child processes
//! ```
//!
//! # Modules
//!
//! | Area | Module | Purpose |
//! |---|---|---|
//! | Core | `main_loop` | Carries out orders, and sends heartbeats |
//! | | `agent` | Holds the shared state |
//! | | `registry` | Tracks attempts and bindings, and rejects duplicate orders |
//! | | `executor` | Runs one attempt of any kind of step |
//! | | `attempt` | Gives a running step its log and deadline |
//! | | `checkpoints` | Saves an attempt's checkpoints in the background |
//! | | `reporter` | Sends an attempt's report |
//! | Batches | `batch` | Runs the attempts of a batch order side by side |
//! | | `seat` | Connects each of them with the batch |
//! | | `lanes` | Starts a batch that was sent ahead, or gives it back |
//! | Files | `files` | Fetches an attempt's inputs, and stores its results |
//! | | `persistence` | Saves and restores workspaces |
//! | | `store` | Runs transfers to and from the artifact store |
//! | NATS | `operator_client` | Pulls orders, and sends heartbeats, reports, checkpoints, logs and events |
//! | | `requester` | Sends a single request, with flow control |
//! | Steps | `command`, `script`, `output` | Run `command` and `script` steps, and parse their output |
//! | | `handler` | Supervises the handler, and runs `task` and `http` steps in it |
//! | | `connection` | Talks to one handler process, over its socket or HTTP |
//! | | `json` | Parses JSON that contains `NaN` or `Infinity` |
//! | Resources | [`process`] | Starts and stops process trees |
//! | | `workspaces` | Creates and deletes workspace directories |
//! | | `gpus` | Discovers GPUs, and assigns them to attempts |
//! | | `warm_keys` | Tracks the keys that the worker is warm for |
//! | Logs | `log_forwarder` | Reads a process tree's standard output and standard error |
//! | | `lines` | Splits that output into lines, and collapses progress bars |
//! | | `last_output` | Remembers the last line, for error messages |
//! | | `printer` | Writes the lines to the pod's log |
//! | | `attempt_log` | Batches an attempt's lines for the operator |
//!
//! # The path of one attempt
//!
//! 1. `OperatorClient::receive_orders` pulls a run order from the worker's queue in NATS.
//! 2. `main_loop::handle_order` adds the attempt's token to the `AttemptRegistry`, which rejects a duplicate. From now
//!    on every heartbeat lists the attempt as running.
//! 3. `executor::run` fetches the attempt's files, if it has any, and waits for a slot and for its GPUs. It declines the
//!    attempt if the handler has restarted since the operator sent the order, and otherwise creates the workspace.
//! 4. The step runs: in a new process tree (`command::run`), as a call on the handler's Unix socket
//!    (`handler::run_task_step`), or as a request to the handler's HTTP server (`handler::run_http_step`). Logs and
//!    checkpoints go to the operator in the background.
//! 5. The step ends, or is interrupted by its timeout, a stop order or the agent's shutdown. Once none of its processes
//!    is left, `executor::run` stores its files and returns the report.
//! 6. `reporter::send` retries until the operator has recorded the report. Until then, heartbeats list the
//!    attempt as finished.
//! 7. The workspace of a sticky run, and its `ctx.state`, remain until a release order ends the binding.

mod agent;
mod attempt;
mod attempt_log;
mod batch;
mod checkpoints;
mod command;
mod connection;
mod executor;
mod files;
mod gpus;
mod handler;
mod json;
mod lanes;
mod last_output;
mod lines;
mod log_forwarder;
mod main_loop;
mod operator_client;
mod output;
mod persistence;
mod printer;
pub mod process;
mod registry;
mod reporter;
mod requester;
mod script;
mod seat;
mod store;
mod warm_keys;
mod workspaces;

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{Mutex, MutexGuard, PoisonError},
};

use anyhow::Context;
use clap::Parser;
use limpet_protocol::EXIT_WORKSPACE_NOT_WRITABLE;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::EnvFilter;

pub use self::connection::wire::parse as parse_handler_line;

/// The name of the binary. A program that embeds the agent calls [`main`] when it is started under this name.
pub const NAME: &str = "limpet-agent";

/// The highest value to which the agent raises the limit on open files.
///
/// Some programs close every possible descriptor as they start, which takes minutes under a limit of a billion.
const MAX_OPEN_FILES: u64 = 1 << 20;

/// Runs Limpet's steps inside a worker.
#[derive(Parser)]
#[command(name = NAME, version)]
enum Command {
    /// Copy this binary to a path, so that a container with another image can run it
    Install { path: PathBuf },
    /// Make a directory writable by all users, such as a hostPath directory that only root can write to
    #[command(name = "open-folder")]
    MakeWritable { path: PathBuf },
    /// Run the agent as the first process (PID 1) of a worker container
    Run,
    #[command(hide = true)]
    Serve,
    #[command(hide = true)]
    Keep,
}

/// Runs the subcommand that the command line names, on a single-threaded runtime.
pub fn main() -> ExitCode {
    let command = Command::parse();
    let run = async {
        match command {
            Command::Install { path } => install(&path).map(|()| ExitCode::SUCCESS),
            Command::MakeWritable { path } => {
                workspaces::make_world_writable(&path);
                Ok(ExitCode::SUCCESS)
            }
            Command::Run => process::run_agent_keeper().await,
            Command::Keep => process::run_child_keeper().await.map(|()| ExitCode::SUCCESS),
            Command::Serve => {
                let filter = EnvFilter::try_from_env("LIMPET_LOG").unwrap_or_else(|_| "warn,limpet=info".into());
                tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
                ignore_nsswitch_conf();
                raise_open_file_limit();
                main_loop::serve().await.map(|()| ExitCode::SUCCESS)
            }
        }
    };
    let result: anyhow::Result<ExitCode> = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            let result = runtime.block_on(run);
            // A write that is blocked on a full pipe must not keep the process alive.
            runtime.shutdown_background();
            result
        }
        Err(error) => Err(error.into()),
    };
    match result {
        Ok(exit_code) => exit_code,
        Err(error) => {
            eprintln!("{NAME}: {error:#}");
            if error.is::<workspaces::NotWritable>() { EXIT_WORKSPACE_NOT_WRITABLE.into() } else { ExitCode::FAILURE }
        }
    }
}

/// Locks a mutex, even if it is poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the first `max_chars` characters of a text.
fn truncate_chars(text: &str, max_chars: usize) -> String {
    // This runs for every printed line, and most lines are too short to need their characters counted.
    if text.len() <= max_chars { text.into() } else { text.chars().take(max_chars).collect() }
}

/// Copies this binary to `path`. The file is replaced atomically, because init containers run again after a node
/// restarts.
fn install(path: &Path) -> anyhow::Result<()> {
    let partial = path.with_extension("partial");
    let copy = || {
        fs::copy(std::env::current_exe()?, &partial)?;
        fs::set_permissions(&partial, fs::Permissions::from_mode(0o755))?;
        fs::rename(&partial, path)
    };
    copy().with_context(|| format!("cannot copy the agent to {}", path.display()))
}

/// Raises the soft limit on open files, which child processes inherit.
///
/// The usual 1,024 is too few for hundreds of slots, or for a DataLoader that shares tensors.
fn raise_open_file_limit() {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let wanted = maximum.unwrap_or(u64::MAX).min(MAX_OPEN_FILES);
    if wanted <= current {
        return;
    }
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }) {
        tracing::warn!(%error, "cannot raise the limit of {current} open files");
    }
}

/// Makes glibc resolve host names with `/etc/hosts` and DNS only.
///
/// A static glibc would otherwise load the modules that the image's nsswitch.conf names, and can crash on them.
fn ignore_nsswitch_conf() {
    #[cfg(all(target_os = "linux", target_env = "gnu", target_feature = "crt-static"))]
    #[allow(unsafe_code)]
    {
        use std::ffi::{c_char, c_int};
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
        }
        // SAFETY: both arguments are static C strings, and no other thread is looking a name up yet.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}
