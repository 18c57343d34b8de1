//! Buffers the log lines and the streamed values of one attempt, and sends them to the operator in batches.

use std::{collections::VecDeque, convert::Infallible, sync::Mutex, time::Duration};

use limpet_protocol::{Line, MAX_TELEMETRY_BYTES, Task, Telemetry, encode};
use serde_json::Value;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use crate::{
    last_output::LastOutput,
    lines::{LineBuffer, Stream},
    lock,
    operator_client::OperatorClient,
    truncate_chars,
};

/// How long lines are collected before they are sent. Most steps end sooner, and their lines then go with the report.
const BATCH_DELAY: Duration = Duration::from_millis(200);
const BATCH_BYTES: usize = 256 << 10;
/// The size limit of one streamed value.
pub const MAX_STREAMED_BYTES: usize = 256 << 10;
/// How many of its last lines the report of a failed attempt carries.
const MAX_LAST_LINES: usize = 20;
const MAX_LAST_LINE_CHARS: usize = 700;
/// Slows down the updates of an unfinished line, because every state that is sent is stored.
///
/// The delay between two updates is one second, plus one second for each time that this many bytes have been sent. That
/// keeps a progress bar that runs for a day near 1 MiB.
const UNFINISHED_BYTES_PER_SECOND: usize = 32 << 10;
const BATCH_OVERHEAD_BYTES: usize = 150;

/// The log and the streamed values of one attempt.
pub struct AttemptLog {
    /// A batch with no lines, which has the fields that identify the attempt.
    empty_batch: Telemetry,
    state: Mutex<State>,
    /// Wakes the sender when there is new output.
    new_output: Notify,
}

#[derive(Default)]
struct State {
    stdout: LineBuffer,
    stderr: LineBuffer,
    /// The lines that are in no batch yet, each with its encoded size.
    unsent: VecDeque<(Line, usize)>,
    /// The batch that is being sent. It does not change until it is acknowledged, so that the operator can recognize a
    /// duplicate by its number.
    sending: Option<Telemetry>,
    batches: u32,
    /// The three kinds of output have separate size limits, so that none can crowd out another.
    log_bytes: usize,
    stream_bytes: usize,
    unfinished_bytes: usize,
    sent_unfinished: Option<String>,
    next_unfinished_at: Option<Instant>,
    last_lines: VecDeque<String>,
    last_output: LastOutput,
}

impl AttemptLog {
    pub fn new(task: &Task) -> Self {
        let empty_batch = Telemetry {
            token: task.token.clone(),
            number: 0,
            path: task.path.clone(),
            attempt: task.attempt,
            lines: Vec::new(),
            unfinished: None,
        };
        Self { empty_batch, state: Mutex::default(), new_output: Notify::new() }
    }

    /// Adds raw bytes that the step has written to one of its output streams.
    pub fn write_output(&self, stream: Stream, bytes: &[u8]) {
        let mut state = lock(&self.state);
        let lines = state.buffer(stream).write(bytes);
        state.add_printed(stream, lines);
        self.new_output.notify_one();
    }

    /// Adds a whole line to the log.
    pub fn add_line(&self, line: String) {
        lock(&self.state).add_log(line);
        self.new_output.notify_one();
    }

    /// Adds a value that the step has streamed.
    pub fn add_streamed_value(&self, value: Value) {
        lock(&self.state).add(Line::Stream(value));
        self.new_output.notify_one();
    }

    /// Adds the lines that the step has left unfinished to the log, as whole lines.
    pub fn end_lines(&self) {
        let mut state = lock(&self.state);
        for stream in [Stream::Stdout, Stream::Stderr] {
            let lines = state.buffer(stream).finish();
            state.add_printed(stream, lines);
        }
    }

    /// Ends the unfinished lines, and appends the last line that the step printed to a message about a process's exit.
    pub fn append_last_line(&self, message: String) -> String {
        self.end_lines();
        lock(&self.state).last_output.append_to(message)
    }

    /// Sends batches as the output arrives, until the future is dropped.
    pub async fn send_batches_forever(&self, operator: &OperatorClient) -> Infallible {
        loop {
            let unfinished_at = lock(&self.state).unfinished_due_at();
            match unfinished_at {
                Some(time) => _ = timeout_at(time, self.new_output.notified()).await,
                None => self.new_output.notified().await,
            }
            sleep(BATCH_DELAY).await;
            while let Some(batch) = self.next_batch() {
                self.send(&batch, operator).await;
            }
        }
    }

    /// Sends all batches but the last, and returns the last one for the report to carry.
    pub async fn finish(&self, operator: &OperatorClient) -> Option<Telemetry> {
        self.end_lines();
        loop {
            let batch = self.next_batch()?;
            if lock(&self.state).is_all_batched() {
                return Some(batch);
            }
            self.send(&batch, operator).await;
        }
    }

    pub fn last_lines(&self) -> Vec<String> {
        lock(&self.state).last_lines.iter().cloned().collect()
    }

    async fn send(&self, batch: &Telemetry, operator: &OperatorClient) {
        operator.send_telemetry(batch).await;
        lock(&self.state).sending = None;
    }

    /// Returns the batch that is not yet acknowledged, or else builds a new one if there is anything to send.
    fn next_batch(&self) -> Option<Telemetry> {
        let mut state = lock(&self.state);
        if state.sending.is_none() {
            let lines = state.take_lines();
            let unfinished = state.take_unfinished();
            if !lines.is_empty() || unfinished.is_some() {
                state.batches += 1;
                state.sending =
                    Some(Telemetry { number: state.batches, lines, unfinished, ..self.empty_batch.clone() });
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
        self.last_output.record(stream, &lines);
        for line in lines {
            self.add_log(line);
        }
    }

    fn add_log(&mut self, line: String) {
        if self.last_lines.len() == MAX_LAST_LINES {
            self.last_lines.pop_front();
        }
        self.last_lines.push_back(truncate_chars(&line, MAX_LAST_LINE_CHARS));
        self.add(Line::Log(line));
    }

    /// Queues a line. The first line over the size limit is replaced by a notice, and later ones are dropped.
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
            let limit = format!("the attempt has reached the limit of {MAX_TELEMETRY_BYTES} bytes of {kind}");
            self.unsent.push_back((Line::Log(format!("[limpet] output truncated: {limit}")), size));
        }
    }

    fn take_lines(&mut self) -> Vec<Line> {
        let mut lines = Vec::new();
        let mut bytes = 0;
        while bytes < BATCH_BYTES {
            let Some((line, size)) = self.unsent.pop_front() else { break };
            lines.push(line);
            bytes += size;
        }
        lines
    }

    /// Returns the unfinished line, if any. Standard error takes precedence, because progress bars go there.
    fn unfinished(&self) -> Option<String> {
        if self.unfinished_bytes > MAX_TELEMETRY_BYTES {
            return None;
        }
        self.stderr.unfinished().or_else(|| self.stdout.unfinished())
    }

    fn is_all_batched(&self) -> bool {
        self.unsent.is_empty() && self.unfinished() == self.sent_unfinished
    }

    /// Returns when the unfinished line may be sent again, if it has changed since it was last sent.
    fn unfinished_due_at(&self) -> Option<Instant> {
        let due_at = self.next_unfinished_at?;
        if self.unfinished() == self.sent_unfinished { None } else { Some(due_at) }
    }

    /// Returns the value for [`Telemetry::unfinished`] if an update is due, and marks it as sent.
    ///
    /// When the unfinished line is gone, the update is an empty string and is due at once.
    fn take_unfinished(&mut self) -> Option<String> {
        let unfinished = self.unfinished();
        let now = Instant::now();
        let is_early = unfinished.is_some() && self.next_unfinished_at.is_some_and(|time| now < time);
        if unfinished == self.sent_unfinished || is_early {
            return None;
        }
        self.sent_unfinished.clone_from(&unfinished);
        let text = unfinished.unwrap_or_default();
        self.unfinished_bytes += text.len() + BATCH_OVERHEAD_BYTES;
        let delay_seconds = 1 + self.unfinished_bytes / UNFINISHED_BYTES_PER_SECOND;
        self.next_unfinished_at = Some(now + Duration::from_secs(delay_seconds as u64));
        Some(text)
    }
}
