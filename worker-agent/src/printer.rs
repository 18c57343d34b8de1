//! Writes a process's output to the agent's standard output, which is the pod's log, with a label before each line.

use std::time::Duration;

use tokio::{
    io::{AsyncWriteExt, Stdout, stdout},
    time::{Instant, sleep_until},
};

use crate::lines::LineBuffer;

/// The delay before an unfinished line, such as a progress bar, is first shown.
///
/// A pod's log cannot redraw a line, so each state becomes a line of its own, and the delay grows each time.
const INITIAL_DELAY: Duration = Duration::from_millis(750);
const DELAY_FACTOR: f64 = 1.25;
const MAX_DELAY: Duration = Duration::from_secs(60);
const LIVE_VIEW_DELAY: Duration = Duration::from_millis(100);

/// Prints the lines of one output stream.
pub struct Printer {
    label: String,
    /// Whether the reader of the agent's output can redraw an unfinished line in place.
    has_live_view: bool,
    output: Stdout,
    buffer: LineBuffer,
    /// The state of the unfinished line that was shown last.
    shown: Option<String>,
    /// When to show the next state of the unfinished line.
    show_at: Option<Instant>,
    delay: Duration,
}

impl Printer {
    pub fn new(label: &str, has_live_view: bool) -> Self {
        Self {
            label: label.into(),
            has_live_view,
            output: stdout(),
            buffer: LineBuffer::default(),
            shown: None,
            show_at: None,
            delay: INITIAL_DELAY,
        }
    }

    /// Returns a new printer with the same label, for another stream.
    pub fn with_same_label(&self) -> Self {
        Self::new(&self.label, self.has_live_view)
    }

    /// Prints the lines that these bytes finish, and returns them.
    pub async fn print(&mut self, bytes: &[u8]) -> Vec<String> {
        let lines = self.buffer.write(bytes);
        self.print_lines(&lines).await;
        if self.show_at.is_none() && self.buffer.unfinished() != self.shown {
            let delay = if self.has_live_view { LIVE_VIEW_DELAY } else { self.delay };
            self.show_at = Some(Instant::now() + delay);
        }
        lines
    }

    /// Prints the unfinished lines as whole ones, and returns them.
    pub async fn end_line(&mut self) -> Vec<String> {
        let lines = self.buffer.finish();
        self.print_lines(&lines).await;
        if self.shown.is_some() {
            // The line that was shown has been erased, and a live view must erase it too.
            self.show_unfinished().await;
        }
        lines
    }

    /// Waits until it is time to call [`Self::show_unfinished`].
    pub async fn wait_until_unfinished_due(&self) {
        match self.show_at {
            Some(time) => sleep_until(time).await,
            None => std::future::pending().await,
        }
    }

    /// Prints the current state of the unfinished line, if it has changed.
    pub async fn show_unfinished(&mut self) {
        self.show_at = None;
        let unfinished = self.buffer.unfinished();
        if unfinished == self.shown {
            return;
        }
        if self.has_live_view {
            self.write(format!("[{}] {}\r", self.label, unfinished.as_deref().unwrap_or_default())).await;
            self.flush().await;
        } else if let Some(line) = &unfinished {
            self.write(format!("[{}] {line}\n", self.label)).await;
            self.delay = MAX_DELAY.min(self.delay.mul_f64(DELAY_FACTOR));
        }
        self.shown = unfinished;
    }

    /// Prints whole lines. It skips the first if the pod's log already has it as the last state of an unfinished line.
    pub async fn print_lines(&mut self, lines: &[String]) {
        let Some(first) = lines.first() else { return };
        let shown = self.shown.take();
        let is_first_printed = shown.as_ref() == Some(first) && !self.has_live_view;
        let new_lines = if is_first_printed { &lines[1..] } else { lines };
        let text: String = new_lines.iter().map(|line| format!("[{}] {line}\n", self.label)).collect();
        self.write(text).await;
        self.show_at = None;
        self.delay = INITIAL_DELAY;
    }

    pub async fn flush(&mut self) {
        let _ = self.output.flush().await;
    }

    async fn write(&mut self, text: String) {
        // The step goes on even if nobody reads the agent's output.
        let _ = self.output.write_all(text.as_bytes()).await;
    }
}
