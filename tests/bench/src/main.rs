//! Limpet's benchmarks. `run.sh` starts this program once for each group of figures, and then once for the report.
//!
//! The same binary also acts as the agent's process supervisor, and as the `stamp` program that `command` steps run.

mod cluster;
mod embedding;
mod figure;
mod files;
mod floor;
mod hand_off;
mod memory;
mod models;
mod ocr;
mod peers;
mod placement;
mod plain_transfer;
mod report;
mod rig;
mod scale;
mod server;
mod throughput;
mod turns;

use std::{io::Write, path::PathBuf, process::ExitCode, time::SystemTime};

use clap::{Parser, ValueEnum};

/// Run one group of Limpet's benchmarks, or write the report
#[derive(Parser)]
struct Arguments {
    /// The benchmark to run
    row: Row,
    /// The directory in which the figures are collected
    directory: PathBuf,
    /// Use tiny sizes, which only show that the benchmark runs
    #[arg(long)]
    quick: bool,
}

/// A group of rows in the report, or the report itself.
#[derive(Clone, Copy, ValueEnum)]
enum Row {
    Embedding,
    StandIn,
    Turns,
    HandOff,
    Throughput,
    Cluster,
    Models,
    Ocr,
    Placement,
    FanOut,
    Recovery,
    Takeover,
    Memory,
    Files,
    Workspace,
    LargeValues,
    Report,
}

/// Selects the full size of a benchmark, or the size for `--quick`.
#[derive(Clone, Copy)]
pub struct Scale {
    is_quick: bool,
}

impl Scale {
    fn pick(self, full: usize, quick: usize) -> usize {
        if self.is_quick { quick } else { full }
    }

    /// Returns the indexes of the rounds in which a figure is measured.
    fn rounds(self) -> std::ops::Range<usize> {
        0..self.pick(5, 1)
    }
}

fn main() -> anyhow::Result<ExitCode> {
    let words: Vec<_> = std::env::args().collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [limpet_agent::NAME, ..] => return Ok(limpet_agent::main()),
        // The `command` steps run this, which appends the current time to a file.
        [_, "stamp", file] => {
            let line = format!("{}\n", SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64());
            std::fs::File::options().create(true).append(true).open(file)?.write_all(line.as_bytes())?;
        }
        _ => limpet_operator::executor()?.block_on(measure(Arguments::parse()))?,
    }
    Ok(ExitCode::SUCCESS)
}

async fn measure(Arguments { row, directory, quick }: Arguments) -> anyhow::Result<()> {
    let scale = Scale { is_quick: quick };
    let figures = match row {
        Row::Embedding => embedding::real_model(scale).await?,
        Row::StandIn => embedding::stand_in(scale).await?,
        Row::Turns => turns::measure(scale).await?,
        Row::HandOff => hand_off::measure(scale).await?,
        Row::Throughput => throughput::measure(scale).await?,
        Row::Cluster => cluster::measure(scale).await?,
        Row::Models => models::mix(scale).await?,
        Row::Ocr => ocr::measure(scale).await?,
        Row::Placement => placement::measure(scale)?,
        Row::FanOut => scale::fan_out(scale).await?,
        Row::Recovery => scale::recovery(scale).await?,
        Row::Takeover => scale::takeover(scale).await?,
        Row::Memory => scale::memory(scale).await?,
        Row::Files => files::transfers(scale).await?,
        Row::Workspace => files::unchanged_workspace(scale).await?,
        Row::LargeValues => files::large_values(scale).await?,
        Row::Report => return report::write(&directory),
    };
    report::append(&directory, &figures)
}
