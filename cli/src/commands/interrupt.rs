//! Lets a command clean up when it is interrupted.

use tokio::signal::unix::{self, SignalKind};

/// The exit code of a process that was interrupted by Ctrl-C.
pub const EXIT_CODE: u8 = 130;

/// Installs signal handlers, and returns a future that completes on SIGINT, SIGTERM or SIGHUP.
pub fn signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = unix::signal(SignalKind::interrupt())?;
    let mut terminate = unix::signal(SignalKind::terminate())?;
    let mut hang_up = unix::signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hang_up.recv() => {}
        }
    })
}
