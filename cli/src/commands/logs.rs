//! Implements `kubectl limpet logs`, which prints the log lines and streamed values of a run's steps.

use std::{
    collections::BTreeMap,
    io::{self, BufWriter, Write, stdout},
    time::{Duration, Instant},
};

use anyhow::ensure;
use console::{strip_ansi_codes, truncate_str};
use limpet_crds::did_you_mean;
use limpet_protocol::{Line, Telemetry};
use limpet_runtime::LogPage;
use tokio::time::sleep;

use crate::{
    cluster::{self, Target},
    operator, view,
};

const POLL_INTERVAL: Duration = Duration::from_millis(400);
/// The minimum time between prints of unfinished lines outside a terminal, where each state takes a new line.
const UNFINISHED_PRINT_INTERVAL: Duration = Duration::from_secs(5);

/// The arguments of `logs`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The name of the run
    run: String,
    /// The name of a step, or a path such as NAME.3 for one item [default: all steps]
    step: Option<String>,
    /// Print only the logs of this attempt. The first attempt is 1
    #[arg(long, requires = "step")]
    attempt: Option<u32>,
    /// Stream the logs until the run finishes
    #[arg(short, long)]
    follow: bool,
    /// Print only the values passed to ctx.stream, one JSON value per line
    #[arg(long)]
    stream: bool,
}

/// Prints the logs page by page. With `--follow`, polls for more until the run has finished.
pub async fn execute(target: &Target, arguments: Arguments) -> anyhow::Result<()> {
    let client = target.connect().await?;
    let mut printer = Printer::new(&arguments);
    let mut position = 0;
    loop {
        // Read the status before the logs, so that the logs of a finished run are read to their end.
        let workflow = cluster::get_workflow(&client, &arguments.run).await?;
        let status = workflow.status.clone().unwrap_or_default();
        if let Some(name) = arguments.step.as_deref().and_then(|path| path.split('.').next()) {
            let known: Vec<_> = status.steps.iter().map(|step| step.name.as_str()).collect();
            ensure!(
                known.is_empty() || known.contains(&name),
                "the run has no step named {name:?}{}",
                did_you_mean(name, known)
            );
        }
        while status.read_token.is_some() || !arguments.follow {
            let page: LogPage = operator::read(&client, &workflow, &format!("logs?after={position}")).await?;
            if page.position == position {
                break;
            }
            position = page.position;
            for batch in &page.batches {
                printer.print_batch(batch)?;
            }
        }
        if !arguments.follow || status.is_finished() {
            return Ok(printer.print_unfinished()?);
        }
        printer.update_unfinished()?;
        sleep(POLL_INTERVAL).await;
    }
}

/// Filters batches of log lines and writes them to standard output.
struct Printer<'a> {
    arguments: &'a Arguments,
    last_attempt: u32,
    /// The lines that are still being written, such as progress bars, by path and attempt.
    unfinished: BTreeMap<(String, u32), String>,
    printed_unfinished_at: Option<Instant>,
    /// The number of unfinished lines that are drawn at the bottom of the terminal.
    drawn_lines: usize,
}

impl<'a> Printer<'a> {
    fn new(arguments: &'a Arguments) -> Self {
        Self { arguments, last_attempt: 1, unfinished: BTreeMap::new(), printed_unfinished_at: None, drawn_lines: 0 }
    }

    /// Prints the complete lines of a batch that the arguments select, and stores the batch's unfinished line.
    fn print_batch(&mut self, Telemetry { path, attempt, lines, unfinished, .. }: &Telemetry) -> io::Result<()> {
        let Arguments { step, attempt: wanted_attempt, stream, .. } = self.arguments;
        let is_within =
            |step: &String| path.strip_prefix(step).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
        if !step.as_ref().is_none_or(is_within) || wanted_attempt.is_some_and(|wanted| wanted != *attempt) {
            return Ok(());
        }
        let prefix = match attempt {
            _ if step.as_ref() == Some(path) => String::new(),
            1 => format!("[{path}] "),
            _ => format!("[{path} attempt {attempt}] "),
        };
        self.erase_unfinished()?;
        if prefix.is_empty() && wanted_attempt.is_none() && self.last_attempt != *attempt {
            // An attempt that was lost with its node has left its last line unfinished.
            self.print_unfinished()?;
            self.last_attempt = *attempt;
            eprintln!("--- attempt {attempt}");
        }
        let key = (path.clone(), *attempt);
        if !stream && let Some(text) = unfinished.as_deref() {
            if text.is_empty() {
                self.unfinished.remove(&key);
            } else {
                self.unfinished.insert(key, format!("{prefix}{text}"));
            }
        }
        let mut out = BufWriter::new(stdout().lock());
        for line in lines {
            match line {
                Line::Stream(value) if *stream => writeln!(out, "{value}")?,
                Line::Stream(value) => writeln!(out, "{prefix}{value}")?,
                Line::Log(text) if !stream => writeln!(out, "{prefix}{text}")?,
                Line::Log(_) => {}
            }
        }
        out.flush()
    }

    /// Redraws the unfinished lines in a terminal. Elsewhere, prints their new states at intervals.
    fn update_unfinished(&mut self) -> io::Result<()> {
        if let Some((rows, columns)) = console::Term::stdout().size_checked() {
            self.erase_unfinished()?;
            for line in self.unfinished.values().take(usize::from(rows) / 2) {
                writeln!(stdout(), "{}", truncate_str(&view::sanitize(&strip_ansi_codes(line)), columns.into(), "…"))?;
                self.drawn_lines += 1;
            }
        } else if !self.unfinished.is_empty()
            && self.printed_unfinished_at.is_none_or(|time| time.elapsed() >= UNFINISHED_PRINT_INTERVAL)
        {
            self.print_unfinished()?;
            self.printed_unfinished_at = Some(Instant::now());
        }
        Ok(())
    }

    /// Prints the unfinished lines as ordinary lines, and forgets them.
    fn print_unfinished(&mut self) -> io::Result<()> {
        self.erase_unfinished()?;
        for line in std::mem::take(&mut self.unfinished).into_values() {
            writeln!(stdout(), "{line}")?;
        }
        Ok(())
    }

    /// Erases the unfinished lines from the terminal.
    fn erase_unfinished(&mut self) -> io::Result<()> {
        if self.drawn_lines > 0 {
            write!(stdout(), "\x1b[{}F\x1b[J", self.drawn_lines)?;
            stdout().flush()?;
            self.drawn_lines = 0;
        }
        Ok(())
    }
}
