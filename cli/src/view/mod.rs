//! Formats output for people. Colour and truncation to the screen width apply only when the output is a terminal.

mod progress;
pub mod run;
mod table;
pub mod timeline;
mod worker_output;

use std::{
    fmt::Display,
    io::{Write, stdout},
    time::Duration,
};

use console::{Style, Term};
use kube::ResourceExt;
use limpet_crds::Timestamp;
use serde::Serialize;
use serde_json::json;

pub use self::{
    progress::Progress,
    table::Table,
    worker_output::{WorkerOutput, read_worker_output},
};

/// A value of the `--output` flag.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Json,
    Yaml,
    Wide,
}

impl Format {
    /// Serializes the value as JSON or YAML. Returns `None` for `wide`, which each command renders itself.
    pub fn encode(self, value: &impl Serialize) -> Option<anyhow::Result<String>> {
        match self {
            Self::Json => Some(serde_json::to_string_pretty(value).map_err(Into::into)),
            Self::Yaml => Some(serde_saphyr::to_string(value).map(|text| text.trim_end().into()).map_err(Into::into)),
            Self::Wide => None,
        }
    }

    /// Like [`Self::encode`], but wraps the items in a Kubernetes List.
    pub fn encode_list(self, items: &[impl Serialize]) -> Option<anyhow::Result<String>> {
        self.encode(&json!({"apiVersion": "v1", "kind": "List", "items": items}))
    }
}

/// Prints a line to standard output. Unlike `println!`, this does not panic on a closed pipe.
pub fn print(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(stdout(), "{text}")?)
}

/// Returns the width of the terminal, or `None` if standard output is not a terminal.
pub fn width() -> Option<usize> {
    Term::stdout().size_checked().map(|(_, columns)| columns.into())
}

/// Wraps text at word boundaries to the width of the terminal.
pub fn wrap(text: &str) -> Vec<String> {
    let columns = width();
    let options = textwrap::Options::new(columns.unwrap_or(usize::MAX)).subsequent_indent("    ");
    textwrap::wrap(&sanitize(text), options.word_splitter(textwrap::WordSplitter::NoHyphenation))
        .into_iter()
        .map(Into::into)
        .collect()
}

/// Replaces control characters with spaces, so that text from a step cannot move the cursor or break a row.
pub fn sanitize(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Returns the colour for the phase of a run, a step or a worker.
fn style_of(word: &str) -> Style {
    match word.split(':').next().unwrap_or_default() {
        "Succeeded" | "Ready" => Style::new().green(),
        "Running" | "Starting" => Style::new().cyan(),
        "Waiting" | "Draining" => Style::new().yellow(),
        "Failed" | "Lost" | "Unhealthy" => Style::new().red(),
        _ => Style::new(),
    }
}

/// Returns the object's age, for an AGE column.
pub fn age(object: &impl ResourceExt) -> Option<String> {
    object.creation_timestamp().map(|time| format_age(time.0.into()))
}

/// Formats the time since `moment` in a single unit, such as `90s` or `3d`.
pub fn format_age(moment: Timestamp) -> String {
    match limpet_runtime::now().since(moment).as_secs() {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ 120..7200 => format!("{}m", seconds / 60),
        seconds @ 7200..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// Formats a duration at a readable precision, such as `47ms`, `3.1s` or `2m05s`.
fn format_duration(time: Duration) -> String {
    match time.as_secs() {
        0 => format!("{}ms", time.as_millis()),
        1..60 => format!("{:.1}s", time.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}
