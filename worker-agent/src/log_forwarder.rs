//! Copies a process tree's output to the pod's log, where `kubectl logs` finds it, and to the log of an attempt.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::FutureExt;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::{mpsc, oneshot},
    task::{JoinHandle, unconstrained, yield_now},
    time::timeout,
};

use crate::{attempt_log::AttemptLog, last_output::LastOutput, lines::Stream, lock, printer::Printer, process::Tree};

/// How many bytes are copied before yielding. The agent has one thread, which a flood of short lines must share with
/// the other slots.
const CHUNK_BYTES: usize = 4096;
/// The most that one drain copies: twice a pipe's capacity. A drain must end even if the tree never stops printing.
const MAX_DRAIN_BYTES: usize = 128 << 10;
/// How long to wait for a drain. It is reached only if nobody reads the agent's own output, and is long so that a step
/// does not lose its last lines on a busy machine.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Asks a [`StreamCopier`] to copy all that is in its pipe. The copier drops the sender when it is done.
type DrainRequest = oneshot::Sender<()>;

/// Copies the standard output and standard error of one process tree, in two background tasks.
pub struct LogForwarder {
    copiers: [JoinHandle<()>; 2],
    pub router: LogRouter,
}

/// Tracks which steps are running in a tree, to decide whose log the tree's output belongs to.
#[derive(Clone)]
pub struct LogRouter {
    routing: Arc<Mutex<Routing>>,
    drain_senders: [mpsc::UnboundedSender<DrainRequest>; 2],
}

/// The state that a [`LogRouter`] shares with its copiers.
#[derive(Default)]
struct Routing {
    running_steps: usize,
    /// The logs that receive the tree's output, besides the pod's log. A batch has one for each of its runs.
    attempt_logs: Vec<Arc<AttemptLog>>,
    /// What the tree has printed last since a step last ran in it. It belongs to no step, so a message to any run may
    /// quote it.
    output_outside_steps: LastOutput,
}

impl LogRouter {
    /// Records that a step has started. From now on, the tree's output also goes to `attempt_logs`.
    pub async fn begin_step(&self, attempt_logs: &[Arc<AttemptLog>]) {
        if !attempt_logs.is_empty() {
            self.drain().await;
        }
        let mut routing = lock(&self.routing);
        routing.running_steps += 1;
        routing.attempt_logs = attempt_logs.to_vec();
        routing.output_outside_steps = LastOutput::default();
    }

    /// Records that a step has ended, after copying its remaining output.
    pub async fn end_step(&self) {
        // While another step runs, no line counts as output outside steps, so there is no need to drain.
        if lock(&self.routing).running_steps == 1 {
            self.drain().await;
        }
        let mut routing = lock(&self.routing);
        routing.running_steps -= 1;
        routing.attempt_logs.clear();
    }

    /// Waits until all that the tree has printed so far is copied.
    async fn drain(&self) {
        let mut completions = Vec::new();
        for sender in &self.drain_senders {
            let (request, completion) = oneshot::channel();
            // This fails only if the copier has ended, and then nothing is left to copy.
            let _ = sender.send(request);
            completions.push(completion);
        }
        let _ = timeout(DRAIN_TIMEOUT, futures::future::join_all(completions)).await;
    }
}

impl LogForwarder {
    /// Starts copying the tree's output to `printer`, and to `attempt_log` if one is given.
    pub fn start(tree: &mut Tree, printer: Printer, attempt_log: Option<&Arc<AttemptLog>>) -> Self {
        let (stdout, stderr) = tree.take_output();
        let routing =
            Arc::new(Mutex::new(Routing { attempt_logs: Vec::from_iter(attempt_log.cloned()), ..Routing::default() }));
        let (drain_stdout, stdout_requests) = mpsc::unbounded_channel();
        let (drain_stderr, stderr_requests) = mpsc::unbounded_channel();
        let copier =
            |stream| StreamCopier { stream, printer: printer.with_same_label(), routing: Arc::clone(&routing) };
        let copiers = [
            tokio::spawn(copier(Stream::Stderr).run(stderr, stderr_requests)),
            tokio::spawn(copier(Stream::Stdout).run(stdout, stdout_requests)),
        ];
        Self { copiers, router: LogRouter { routing, drain_senders: [drain_stderr, drain_stdout] } }
    }

    /// Waits until all output is copied, and appends the last line that the tree printed outside steps to a message
    /// about its exit. Call it once the tree has exited.
    pub async fn finish_and_append_last_line(self, message: String) -> String {
        let _ = timeout(DRAIN_TIMEOUT, futures::future::join_all(self.copiers)).await;
        lock(&self.router.routing).output_outside_steps.append_to(message)
    }
}

/// Copies one output stream of a tree.
struct StreamCopier {
    stream: Stream,
    printer: Printer,
    routing: Arc<Mutex<Routing>>,
}

impl StreamCopier {
    async fn run(
        mut self,
        source: Option<impl AsyncRead + Unpin>,
        mut drain_requests: mpsc::UnboundedReceiver<DrainRequest>,
    ) {
        let Some(mut source) = source else { return };
        let mut chunk = vec![0; CHUNK_BYTES];
        loop {
            tokio::select! {
                biased;
                () = self.printer.wait_until_unfinished_due() => self.printer.show_unfinished().await,
                Some(_completed_on_drop) = drain_requests.recv() => self.drain(&mut source, &mut chunk).await,
                read = source.read(&mut chunk) => match read {
                    Ok(count @ 1..) => self.forward(&chunk[..count]).await,
                    _ => break,
                },
            }
        }
        self.end_line().await;
        self.printer.flush().await;
    }

    /// Copies what is in the pipe now, and ends its last line.
    async fn drain(&mut self, source: &mut (impl AsyncRead + Unpin), chunk: &mut [u8]) {
        let mut copied = 0;
        while copied < MAX_DRAIN_BYTES {
            // The read is exempt from Tokio's cooperative budget, so if it is not ready, the pipe is empty.
            let Some(Ok(count @ 1..)) = unconstrained(source.read(chunk)).now_or_never() else { break };
            self.forward(&chunk[..count]).await;
            copied += count;
        }
        self.end_line().await;
    }

    async fn forward(&mut self, bytes: &[u8]) {
        for attempt_log in &lock(&self.routing).attempt_logs {
            attempt_log.write_output(self.stream, bytes);
        }
        let lines = self.printer.print(bytes).await;
        self.record_if_outside_steps(&lines);
        if bytes.len() == CHUNK_BYTES {
            yield_now().await;
        }
    }

    async fn end_line(&mut self) {
        let lines = self.printer.end_line().await;
        self.record_if_outside_steps(&lines);
    }

    fn record_if_outside_steps(&self, lines: &[String]) {
        let mut routing = lock(&self.routing);
        if routing.running_steps == 0 {
            routing.output_outside_steps.record(self.stream, lines);
        }
    }
}
