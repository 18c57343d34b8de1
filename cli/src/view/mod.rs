//! What people see. Colour and fitting to the width apply only to a terminal.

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

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Json,
    Yaml,
    Wide,
}

impl Format {
    /// Absent for a format that is meant for people.
    pub fn encode(self, value: &impl Serialize) -> Option<anyhow::Result<String>> {
        match self {
            Self::Json => Some(serde_json::to_string_pretty(value).map_err(Into::into)),
            Self::Yaml => Some(serde_saphyr::to_string(value).map(|text| text.trim_end().into()).map_err(Into::into)),
            Self::Wide => None,
        }
    }

    pub fn encode_list(self, items: &[impl Serialize]) -> Option<anyhow::Result<String>> {
        self.encode(&json!({"apiVersion": "v1", "kind": "List", "items": items}))
    }
}

/// Unlike `println!`, this does not panic on a closed pipe.
pub fn print(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(stdout(), "{text}")?)
}

pub fn width() -> Option<usize> {
    Term::stdout().size_checked().map(|(_, columns)| columns.into())
}

/// Breaks a sentence between its words, if it is too long for a terminal.
pub fn wrap(text: &str) -> Vec<String> {
    let columns = width();
    let options = textwrap::Options::new(columns.unwrap_or(usize::MAX)).subsequent_indent("    ");
    textwrap::wrap(&plain(text), options.word_splitter(textwrap::WordSplitter::NoHyphenation))
        .into_iter()
        .map(Into::into)
        .collect()
}

/// Text from a step must not move the cursor or break a row.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn style_of(word: &str) -> Style {
    match word.split(':').next().unwrap_or_default() {
        "Succeeded" | "Ready" => Style::new().green(),
        "Running" | "Starting" => Style::new().cyan(),
        "Waiting" | "Draining" => Style::new().yellow(),
        "Failed" | "Lost" | "Unhealthy" => Style::new().red(),
        _ => Style::new(),
    }
}

pub fn age(object: &impl ResourceExt) -> Option<String> {
    object.creation_timestamp().map(|time| since(time.0.into()))
}

pub fn since(moment: Timestamp) -> String {
    match limpet_operator::now().since(moment).as_secs() {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ 120..7200 => format!("{}m", seconds / 60),
        seconds @ 7200..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// A length of time, to the precision that people read.
fn length(time: Duration) -> String {
    match time.as_secs() {
        0 => format!("{}ms", time.as_millis()),
        1..60 => format!("{:.1}s", time.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}
