//! What one attempt prints and streams, on its way to the operator.

use std::{collections::VecDeque, convert::Infallible, sync::Mutex, time::Duration};

use limpet_protocol::{Line, MAX_TELEMETRY_BYTES, Task, Telemetry, encode};
use serde_json::Value;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use crate::{
    clip,
    lines::{LineBuffer, Stream},
    link::Link,
    lock,
    logs::LastWords,
};

/// Most steps end sooner, and their lines then travel with the report.
const BATCH_DELAY: Duration = Duration::from_millis(200);
const BATCH_BYTES: usize = 256 << 10;
pub const MAX_STREAMED_BYTES: usize = 256 << 10;
const LAST_LINES: usize = 20;
const LAST_LINE_CHARS: usize = 700;
/// Each state of an unfinished line is stored. The pause between two is a second, and one more for so many bytes that
/// they have taken, which keeps a bar that runs for a day near 1 MiB.
const UNFINISHED_BYTES_PER_SECOND: usize = 32 << 10;
const BATCH_OVERHEAD_BYTES: usize = 150;

pub struct Transcript {
    /// With no lines.
    label: Telemetry,
    state: Mutex<State>,
    grown: Notify,
}

#[derive(Default)]
struct State {
    stdout: LineBuffer,
    stderr: LineBuffer,
    /// Each with its size.
    unsent: VecDeque<(Line, usize)>,
    /// It stays as it is until it is answered, so that a repeat can be told by its number.
    sending: Option<Telemetry>,
    batches: u32,
    /// These are counted apart, so that none can crowd out another.
    log_bytes: usize,
    stream_bytes: usize,
    unfinished_bytes: usize,
    sent_unfinished: Option<String>,
    next_unfinished_at: Option<Instant>,
    last_lines: VecDeque<String>,
    last_words: LastWords,
}

impl Transcript {
    pub fn new(task: &Task) -> Self {
        let label = Telemetry {
            token: task.token.clone(),
            number: 0,
            path: task.path.clone(),
            attempt: task.attempt,
            lines: Vec::new(),
            unfinished: None,
        };
        Self { label, state: Mutex::default(), grown: Notify::new() }
    }

    /// Takes bytes as the step has written them.
    pub fn print(&self, stream: Stream, bytes: &[u8]) {
        let mut state = lock(&self.state);
        let lines = state.buffer(stream).write(bytes);
        state.add_printed(stream, lines);
        self.grown.notify_one();
    }

    pub fn log(&self, line: String) {
        lock(&self.state).add_log(line);
        self.grown.notify_one();
    }

    pub fn stream(&self, value: Value) {
        lock(&self.state).add(Line::Stream(value));
        self.grown.notify_one();
    }

    /// Keeps the lines that the step has left unfinished.
    pub fn end_lines(&self) {
        let mut state = lock(&self.state);
        for stream in [Stream::Stdout, Stream::Stderr] {
            let lines = state.buffer(stream).finish();
            state.add_printed(stream, lines);
        }
    }

    /// Adds what this step printed last to the account of its process's end.
    pub fn explain(&self, end: String) -> String {
        self.end_lines();
        lock(&self.state).last_words.explain(end)
    }

    pub async fn send_as_it_grows(&self, link: &Link) -> Infallible {
        loop {
            let unfinished_at = lock(&self.state).unfinished_waits_until();
            match unfinished_at {
                Some(time) => _ = timeout_at(time, self.grown.notified()).await,
                None => self.grown.notified().await,
            }
            sleep(BATCH_DELAY).await;
            while let Some(batch) = self.next_batch() {
                self.send(&batch, link).await;
            }
        }
    }

    /// Sends all but the last batch, which is for the report.
    pub async fn finish(&self, link: &Link) -> Option<Telemetry> {
        self.end_lines();
        loop {
            let batch = self.next_batch()?;
            if lock(&self.state).is_all_batched() {
                return Some(batch);
            }
            self.send(&batch, link).await;
        }
    }

    pub fn last_lines(&self) -> Vec<String> {
        lock(&self.state).last_lines.iter().cloned().collect()
    }

    async fn send(&self, batch: &Telemetry, link: &Link) {
        link.keep(batch).await;
        lock(&self.state).sending = None;
    }

    fn next_batch(&self) -> Option<Telemetry> {
        let mut state = lock(&self.state);
        if state.sending.is_none() {
            let lines = state.take_lines();
            let unfinished = state.take_unfinished();
            if !lines.is_empty() || unfinished.is_some() {
                state.batches += 1;
                state.sending = Some(Telemetry { number: state.batches, lines, unfinished, ..self.label.clone() });
            }
        }
        state.sending.clone()
    }
}

impl State {
    fn buffer(&mut self, stream: Stream) -> &mut LineBuffer {
        match stream {
            Stream::Stdout => &mut self.stdout,
            Stream::Stderr => &mut self.stderr,
        }
    }

    fn add_printed(&mut self, stream: Stream, lines: Vec<String>) {
        self.last_words.note(stream, &lines);
        for line in lines {
            self.add_log(line);
        }
    }

    fn add_log(&mut self, line: String) {
        if self.last_lines.len() == LAST_LINES {
            self.last_lines.pop_front();
        }
        self.last_lines.push_back(clip(&line, LAST_LINE_CHARS));
        self.add(Line::Log(line));
    }

    fn add(&mut self, line: Line) {
        let (used, kind) = match line {
            Line::Log(_) => (&mut self.log_bytes, "log"),
            Line::Stream(_) => (&mut self.stream_bytes, "streamed values"),
        };
        if *used > MAX_TELEMETRY_BYTES {
            return;
        }
        let size = encode(&line).len();
        *used += size;
        if *used <= MAX_TELEMETRY_BYTES {
            self.unsent.push_back((line, size));
        } else {
            let limit = format!("an attempt keeps up to the limit of {MAX_TELEMETRY_BYTES} bytes of {kind}");
            self.unsent.push_back((Line::Log(format!("[limpet] the rest is left out: {limit}")), size));
        }
    }

    fn take_lines(&mut self) -> Vec<Line> {
        let (mut lines, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some((line, size)) = self.unsent.pop_front()
        {
            lines.push(line);
            bytes += size;
        }
        lines
    }

    /// Bars go to standard error, so that comes first.
    fn unfinished(&self) -> Option<String> {
        let has_room = self.unfinished_bytes <= MAX_TELEMETRY_BYTES;
        self.stderr.unfinished().or_else(|| self.stdout.unfinished()).filter(|_| has_room)
    }

    fn is_all_batched(&self) -> bool {
        self.unsent.is_empty() && self.unfinished() == self.sent_unfinished
    }

    fn unfinished_waits_until(&self) -> Option<Instant> {
        self.next_unfinished_at.filter(|_| self.unfinished() != self.sent_unfinished)
    }

    /// The value for [`Telemetry::unfinished`]. That a line is gone is told at once.
    fn take_unfinished(&mut self) -> Option<String> {
        let (unfinished, now) = (self.unfinished(), Instant::now());
        let is_early = unfinished.is_some() && self.next_unfinished_at.is_some_and(|time| now < time);
        if unfinished == self.sent_unfinished || is_early {
            return None;
        }
        self.sent_unfinished.clone_from(&unfinished);
        let text = unfinished.unwrap_or_default();
        self.unfinished_bytes += text.len() + BATCH_OVERHEAD_BYTES;
        let pause = 1 + self.unfinished_bytes / UNFINISHED_BYTES_PER_SECOND;
        self.next_unfinished_at = Some(now + Duration::from_secs(pause as u64));
        Some(text)
    }
}
