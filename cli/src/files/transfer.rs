//! Runs a transfer on a thread of its own, and shows its progress on standard error.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use indicatif::{HumanBytes, ProgressBar, ProgressDrawTarget, ProgressStyle};
use limpet_artifacts::{Client, Monitor, Transfer};
use tokio::sync::oneshot;

use crate::view::{Progress, sanitize};

/// How long one request is retried. It covers a restart of the store.
const PATIENCE: Duration = Duration::from_secs(30);
/// How often progress is printed where it cannot be redrawn.
const LINE_INTERVAL: Duration = Duration::from_secs(5);
const BAR: &str = "{prefix} {bar:30} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {wide_msg}";

/// Runs `work`, which is stopped if the future is dropped. `label` says what it does, as in "Uploading".
pub async fn run<T: Send + 'static>(
    client: &Arc<Client>,
    label: &'static str,
    work: impl FnOnce(Transfer<'_>) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let target = if Progress::can_redraw() { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::hidden() };
    let bar =
        ProgressBar::with_draw_target(None, target).with_style(ProgressStyle::with_template(BAR)?).with_prefix(label);
    let mut display = Display { monitor: Arc::new(Monitor::with_patience(PATIENCE)), bar, printed_at: Instant::now() };
    let client = Arc::clone(client);
    let monitor = Arc::clone(&display.monitor);
    let (sender, mut result) = oneshot::channel();
    thread::Builder::new().spawn(move || drop(sender.send(work(client.transfer(&monitor)))))?;
    loop {
        tokio::select! {
            result = &mut result => return result.context("the transfer has crashed")?,
            () = tokio::time::sleep(Progress::TICK) => display.update(),
        }
    }
}

struct Display {
    monitor: Arc<Monitor>,
    bar: ProgressBar,
    printed_at: Instant,
}

impl Display {
    fn update(&mut self) {
        let (done, total) = self.monitor.progress();
        let hold = self.monitor.hold().map(|cause| format!("(waiting: {})", sanitize(&cause))).unwrap_or_default();
        if self.bar.is_hidden() && self.printed_at.elapsed() >= LINE_INTERVAL {
            self.printed_at = Instant::now();
            let line = format!("{}: {} of {} {hold}", self.bar.prefix(), HumanBytes(done), HumanBytes(total));
            eprintln!("{}", line.trim_end());
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
        self.bar.set_message(hold);
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        self.monitor.stop();
        self.bar.finish_and_clear();
    }
}
