//! Reads what a local worker prints, for the live view.

use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};

#[derive(Debug)]
pub enum WorkerOutput {
    Line(String),
    /// The present state of a line that is still being written, such as a progress bar.
    Unfinished(String),
}

/// The agent ends a line with a newline, and each state of an unfinished one with a carriage return.
pub async fn read_worker_output(mut source: impl AsyncRead + Unpin, view: mpsc::Sender<WorkerOutput>) {
    let (mut chunk, mut text) = (vec![0; 16 << 10], Vec::new());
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
            // Once the view is gone, this only keeps the pipe from filling.
            let _ = view.send(kind(String::from_utf8_lossy(&text).into())).await;
            text.clear();
        }
    }
}
