//! Remembers what a process printed last, which often says why it has exited.

use crate::{lines::Stream, truncate_chars};

const MAX_QUOTED_CHARS: usize = 400;

/// The last line that was not blank of each stream, which error messages quote.
#[derive(Default)]
pub struct LastOutput {
    stdout: Option<String>,
    stderr: Option<String>,
}

impl LastOutput {
    /// Remembers the last of `lines` that is not blank, if there is one.
    pub fn record(&mut self, stream: Stream, lines: &[String]) {
        let Some(line) = lines.iter().rfind(|line| !line.is_empty()) else { return };
        let quoted = Some(truncate_chars(line.trim(), MAX_QUOTED_CHARS));
        match stream {
            Stream::Stdout => self.stdout = quoted,
            Stream::Stderr => self.stderr = quoted,
        }
    }

    /// Appends the last line of standard error, or else of standard output, to a message about a process's exit.
    pub fn append_to(&self, message: String) -> String {
        match self.stderr.as_ref().or(self.stdout.as_ref()) {
            Some(line) => format!("{message}: {line}"),
            None => message,
        }
    }
}
