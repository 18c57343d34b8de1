//! Copies what a process tree prints to the agent's own output, where `kubectl logs` finds it, and to a transcript.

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

use crate::{clip, lines::Stream, lock, printer::Printer, process::Tree, transcript::Transcript};

/// The agent has one thread, which a flood of short lines must share with the other slots.
const BYTES_PER_TURN: usize = 4096;
const MAX_QUOTED_CHARS: usize = 400;
/// Twice what a pipe holds. A tree that never stops printing is not waited for.
const MAX_CATCH_UP_BYTES: usize = 128 << 10;
/// Reached only if nobody reads the agent's own output. A busy machine must not cost a step its last lines.
const MAX_CATCH_UP: Duration = Duration::from_secs(30);

type CatchUp = oneshot::Sender<()>;

pub struct Logs {
    copies: [JoinHandle<()>; 2],
    pub tap: Tap,
}

/// Follows which steps run in a tree, and so whose lines it prints.
#[derive(Clone)]
pub struct Tap {
    audience: Arc<Mutex<Audience>>,
    catch_ups: [mpsc::UnboundedSender<CatchUp>; 2],
}

#[derive(Default)]
struct Audience {
    steps: usize,
    transcript: Option<Arc<Transcript>>,
    /// What the tree has printed since a step last ran in it. A message to any run may quote that.
    own_words: LastWords,
}

/// The last line that was not blank, of each stream.
#[derive(Default)]
pub struct LastWords {
    stdout: Option<String>,
    stderr: Option<String>,
}

impl LastWords {
    pub fn note(&mut self, stream: Stream, lines: &[String]) {
        let Some(line) = lines.iter().rfind(|line| !line.is_empty()) else { return };
        let quoted = Some(clip(line.trim(), MAX_QUOTED_CHARS));
        match stream {
            Stream::Stdout => self.stdout = quoted,
            Stream::Stderr => self.stderr = quoted,
        }
    }

    /// Adds them to the account of a process's end.
    pub fn explain(&self, end: String) -> String {
        match self.stderr.as_ref().or(self.stdout.as_ref()) {
            Some(line) => format!("{end}: {line}"),
            None => end,
        }
    }
}

impl Tap {
    /// From now on, what the tree prints goes to the transcript too.
    pub async fn begin_step(&self, transcript: Option<&Arc<Transcript>>) {
        if transcript.is_some() {
            self.catch_up().await;
        }
        let mut audience = lock(&self.audience);
        audience.steps += 1;
        audience.transcript = transcript.cloned();
        audience.own_words = LastWords::default();
    }

    pub async fn end_step(&self) {
        // While another step runs, no line is taken for the tree's own anyway.
        if lock(&self.audience).steps == 1 {
            self.catch_up().await;
        }
        let mut audience = lock(&self.audience);
        audience.steps -= 1;
        audience.transcript = None;
    }

    /// Waits until all that the tree has printed so far is copied.
    async fn catch_up(&self) {
        let answers = self.catch_ups.each_ref().map(|copy| {
            let (request, answer) = oneshot::channel();
            // A copy that has ended has caught up.
            let _ = copy.send(request);
            answer
        });
        let _ = timeout(MAX_CATCH_UP, futures::future::join_all(answers)).await;
    }
}

impl Logs {
    pub fn forward(tree: &mut Tree, printer: Printer, transcript: Option<&Arc<Transcript>>) -> Self {
        let (stdout, stderr) = tree.take_output();
        let audience = Arc::new(Mutex::new(Audience { transcript: transcript.cloned(), ..Audience::default() }));
        let (ask_stdout, stdout_asked) = mpsc::unbounded_channel();
        let (ask_stderr, stderr_asked) = mpsc::unbounded_channel();
        let copy = |stream| Copy { stream, printer: printer.another(), audience: Arc::clone(&audience) };
        let copies = [
            tokio::spawn(copy(Stream::Stderr).run(stderr, stderr_asked)),
            tokio::spawn(copy(Stream::Stdout).run(stdout, stdout_asked)),
        ];
        Self { copies, tap: Tap { audience, catch_ups: [ask_stderr, ask_stdout] } }
    }

    /// Adds the tree's own last words to the account of its end. Call it once the tree is dead.
    pub async fn explain(self, end: String) -> String {
        let _ = timeout(MAX_CATCH_UP, futures::future::join_all(self.copies)).await;
        lock(&self.tap.audience).own_words.explain(end)
    }
}

/// Copies one stream.
struct Copy {
    stream: Stream,
    printer: Printer,
    audience: Arc<Mutex<Audience>>,
}

impl Copy {
    async fn run(mut self, source: Option<impl AsyncRead + Unpin>, mut asked: mpsc::UnboundedReceiver<CatchUp>) {
        let Some(mut source) = source else { return };
        let mut chunk = vec![0; BYTES_PER_TURN];
        loop {
            tokio::select! {
                biased;
                () = self.printer.unfinished_is_due() => self.printer.show_unfinished().await,
                Some(_answered_by_drop) = asked.recv() => self.catch_up(&mut source, &mut chunk).await,
                read = source.read(&mut chunk) => match read {
                    Ok(count @ 1..) => self.pass_on(&chunk[..count]).await,
                    _ => break,
                },
            }
        }
        self.end_line().await;
        self.printer.flush().await;
    }

    /// Copies what is in the pipe now, and ends its last line.
    async fn catch_up(&mut self, source: &mut (impl AsyncRead + Unpin), chunk: &mut [u8]) {
        let mut copied = 0;
        // Unconstrained, so that a read which is not ready means a pipe that is empty.
        while copied < MAX_CATCH_UP_BYTES
            && let Some(Ok(count @ 1..)) = unconstrained(source.read(chunk)).now_or_never()
        {
            self.pass_on(&chunk[..count]).await;
            copied += count;
        }
        self.end_line().await;
    }

    async fn pass_on(&mut self, bytes: &[u8]) {
        if let Some(transcript) = &lock(&self.audience).transcript {
            transcript.print(self.stream, bytes);
        }
        let lines = self.printer.print(bytes).await;
        self.note(&lines);
        if bytes.len() == BYTES_PER_TURN {
            yield_now().await;
        }
    }

    async fn end_line(&mut self) {
        let lines = self.printer.end_line().await;
        self.note(&lines);
    }

    fn note(&self, lines: &[String]) {
        let mut audience = lock(&self.audience);
        if audience.steps == 0 {
            audience.own_words.note(self.stream, lines);
        }
    }
}
