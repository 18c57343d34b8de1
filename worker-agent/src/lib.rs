//! The process that runs steps inside a worker. It knows NATS and child processes, and nothing of Kubernetes.
//!
//! ```text
//! limpet-agent run                 PID 1: a keeper, which reaps orphans
//! └─ limpet-agent serve            takes orders, sends heartbeats and reports
//!    ├─ limpet-agent keep ── the handler
//!    └─ limpet-agent keep ── a command or script, with all that it starts
//! ```

mod agent;
mod attempt;
mod command;
mod gpus;
mod handler;
mod json;
mod ledger;
mod lines;
mod link;
mod logs;
mod output;
mod printer;
pub mod process;
mod script;
mod transcript;
mod uplink;
mod warmth;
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

pub use self::handler::parse_line as parse_handler_line;

/// The name of the binary. A program that embeds the agent calls [`main`] when it is started under this name.
pub const NAME: &str = "limpet-agent";

/// Some programs close every possible descriptor as they start, which takes minutes under a limit of a billion.
const MAX_OPEN_FILES: u64 = 1 << 20;

/// Runs Limpet's steps inside a worker.
#[derive(Parser)]
#[command(name = NAME, version)]
enum Command {
    /// Copy this binary to a path, for a container with another image to run
    Install { path: PathBuf },
    /// Let any user write to a folder, such as one of the node that only root may write to
    OpenFolder { path: PathBuf },
    /// Be a worker container's first process
    Run,
    #[command(hide = true)]
    Serve,
    #[command(hide = true)]
    Keep,
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    let run = async {
        match command {
            Command::Install { path } => install(&path).map(|()| ExitCode::SUCCESS),
            Command::OpenFolder { path } => {
                workspaces::open_to_all(&path);
                Ok(ExitCode::SUCCESS)
            }
            Command::Run => process::keep_agent().await,
            Command::Keep => process::keep_for_parent().await.map(|()| ExitCode::SUCCESS),
            Command::Serve => {
                let filter = EnvFilter::try_from_env("LIMPET_LOG").unwrap_or_else(|_| "warn,limpet=info".into());
                tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
                ignore_the_images_name_services();
                raise_open_file_limit();
                agent::serve().await.map(|()| ExitCode::SUCCESS)
            }
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let result = runtime.map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(run);
        // A write to a full pipe must not keep the process alive.
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error| {
        eprintln!("{NAME}: {error:#}");
        if error.is::<workspaces::NotWritable>() { EXIT_WORKSPACE_NOT_WRITABLE.into() } else { ExitCode::FAILURE }
    })
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The first `chars` characters of a text. Every printed line comes here, and most are too short to need counting.
fn clip(text: &str, chars: usize) -> String {
    if text.len() <= chars { text.into() } else { text.chars().take(chars).collect() }
}

/// Init containers run again after a node's restart, so this replaces the file in one step.
fn install(path: &Path) -> anyhow::Result<()> {
    let partial = path.with_extension("partial");
    let copy = || {
        fs::copy(std::env::current_exe()?, &partial)?;
        fs::set_permissions(&partial, fs::Permissions::from_mode(0o755))?;
        fs::rename(&partial, path)
    };
    copy().with_context(|| format!("cannot copy the agent to {}", path.display()))
}

/// The usual 1,024 is too few for hundreds of slots, or for a DataLoader that shares tensors. Children inherit this.
fn raise_open_file_limit() {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let wanted = maximum.unwrap_or(u64::MAX).min(MAX_OPEN_FILES);
    if wanted > current
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit of {current} open files");
    }
}

/// A static glibc would load the modules that the image's nsswitch.conf names, and can crash on them.
fn ignore_the_images_name_services() {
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
