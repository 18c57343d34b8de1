//! `kubectl limpet lint`

use std::{path::PathBuf, process::ExitCode};

use crate::{
    manifests::{self, check, warnings},
    view::print,
};

#[derive(clap::Args)]
#[group(required = true)]
pub struct Arguments {
    /// A file, a folder, or - for standard input
    #[arg(value_name = "FILE")]
    paths: Vec<PathBuf>,
    /// The same
    #[arg(short, long = "filename", value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub fn execute(Arguments { paths, files }: &Arguments) -> anyhow::Result<ExitCode> {
    let (manifests, mut problems) = manifests::load_all(&[paths.as_slice(), files].concat());
    problems.extend(manifests.iter().filter_map(|manifest| check::alone(manifest, &manifests).err()));
    for warning in manifests.iter().flat_map(warnings::of) {
        eprintln!("{warning}");
    }
    problems.iter().for_each(|problem| eprintln!("{problem:#}"));
    if !problems.is_empty() {
        return Ok(ExitCode::FAILURE);
    }
    let count = manifests.iter().filter(|manifest| manifest.is_limpets()).count();
    print(format!("{count} {} valid", if count == 1 { "manifest is" } else { "manifests are" }))
        .map(|()| ExitCode::SUCCESS)
}
