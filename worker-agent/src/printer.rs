//! Writes a process's lines to the agent's own output, each after a label.

use std::time::Duration;

use tokio::{
    io::{AsyncWriteExt, Stdout, stdout},
    time::{Instant, sleep_until},
};

use crate::lines::LineBuffer;

/// A pod's log cannot redraw, so it shows an unfinished line as a line of its own, ever less often.
const FIRST_PAUSE: Duration = Duration::from_millis(750);
const PAUSE_GROWTH: f64 = 1.25;
const MAX_PAUSE: Duration = Duration::from_secs(60);
const LIVE_VIEW_PAUSE: Duration = Duration::from_millis(100);

pub struct Printer {
    label: String,
    has_live_view: bool,
    output: Stdout,
    buffer: LineBuffer,
    /// The state of the unfinished line that was shown last.
    shown: Option<String>,
    show_at: Option<Instant>,
    pause: Duration,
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
            pause: FIRST_PAUSE,
        }
    }

    /// One with the same label, for another stream.
    pub fn another(&self) -> Self {
        Self::new(&self.label, self.has_live_view)
    }

    /// Prints the lines that these bytes finish, and returns them.
    pub async fn print(&mut self, bytes: &[u8]) -> Vec<String> {
        let lines = self.buffer.write(bytes);
        self.print_lines(&lines).await;
        if self.show_at.is_none() && self.buffer.unfinished() != self.shown {
            self.show_at = Some(Instant::now() + if self.has_live_view { LIVE_VIEW_PAUSE } else { self.pause });
        }
        lines
    }

    /// Prints the unfinished lines as whole ones, and returns them.
    pub async fn end_line(&mut self) -> Vec<String> {
        let lines = self.buffer.finish();
        self.print_lines(&lines).await;
        if self.shown.is_some() {
            // The line was wiped, and a live view must learn that.
            self.show_unfinished().await;
        }
        lines
    }

    /// Resolves when it is time for [`Self::show_unfinished`].
    pub async fn unfinished_is_due(&self) {
        match self.show_at {
            Some(time) => sleep_until(time).await,
            None => std::future::pending().await,
        }
    }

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
            self.pause = MAX_PAUSE.min(self.pause.mul_f64(PAUSE_GROWTH));
        }
        self.shown = unfinished;
    }

    pub async fn print_lines(&mut self, lines: &[String]) {
        let Some(first) = lines.first() else { return };
        let is_printed = self.shown.take().as_ref() == Some(first) && !self.has_live_view;
        let new_lines = lines.iter().skip(usize::from(is_printed));
        self.write(new_lines.map(|line| format!("[{}] {line}\n", self.label)).collect()).await;
        self.show_at = None;
        self.pause = FIRST_PAUSE;
    }

    pub async fn flush(&mut self) {
        let _ = self.output.flush().await;
    }

    async fn write(&mut self, text: String) {
        // The step goes on even if nobody reads the agent's output.
        let _ = self.output.write_all(text.as_bytes()).await;
    }
}
