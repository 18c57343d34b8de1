//! Runs the Python programs that measure other systems.

use std::process::Stdio;

use anyhow::{Context, ensure};
use tokio::process::Command;

use crate::rig::SOURCE;

/// Returns whether `run.sh` has installed the peers.
pub fn are_installed() -> bool {
    std::env::var_os("LIMPET_PEERS").is_some()
}

/// Runs a script of this directory with the peers' Python, and returns the number that it prints last.
///
/// It has a network with loopback alone, because Ray probes the metadata addresses of clouds. Its processes end with it.
pub async fn measure(script: &str, arguments: &[&str]) -> anyhow::Result<f64> {
    let python = format!("{}/bin/python3", std::env::var("LIMPET_PEERS")?);
    let temporary = tempfile::tempdir_in("/var/tmp")?;
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    command.args(["sh", "-c", r#"ip link set lo up && timeout 900 "$@""#, "-", &python, &format!("{SOURCE}/{script}")]);
    command
        .args(arguments)
        .env("HOME", temporary.path())
        .env("RAY_TMPDIR", temporary.path())
        .env("RAY_USAGE_STATS_ENABLED", "0");
    command.env("PYTHONPATH", format!("{SOURCE}/embedding:{SOURCE}/../../worker-agent/python"));
    command.env("RAY_SERVE_THROUGHPUT_OPTIMIZED", "1");
    last_number(&mut command).await.with_context(|| script.to_owned())
}

/// Runs a program, and returns the number on the last line of its output.
pub async fn last_number(command: &mut Command) -> anyhow::Result<f64> {
    let output = command.stdin(Stdio::null()).output().await?;
    ensure!(output.status.success(), "it failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.lines().last().context("it printed nothing")?.parse()?)
}
