//! Reads what a local worker prints, for the live view.

use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};

/// A piece of a local worker's standard output or standard error.
#[derive(Debug)]
pub enum WorkerOutput {
    /// A complete line.
    Line(String),
    /// The current state of a line that is still being written, such as a progress bar.
    Unfinished(String),
}

/// Splits a worker's output into lines and sends them to the live view. The agent ends a complete line with a newline,
/// and each state of an unfinished line with a carriage return.
pub async fn read_worker_output(mut source: impl AsyncRead + Unpin, view: mpsc::Sender<WorkerOutput>) {
    let mut chunk = vec![0; 16 << 10];
    let mut text = Vec::new();
    while let Ok(count @ 1..) = source.read(&mut chunk).await {
        for &byte in &chunk[..count] {
            let kind = match byte {
                b'\n' => WorkerOutput::Line,
                b'\r' => WorkerOutput::Unfinished,
                _ => {
                    text.push(byte);
                    continue;
                }
            };
            // Keep reading after the view has closed, so that the pipe does not fill up.
            let _ = view.send(kind(String::from_utf8_lossy(&text).into())).await;
            text.clear();
        }
    }
}
