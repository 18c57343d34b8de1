//! Implements `kubectl limpet lint`, which validates manifests without a cluster.

use std::{path::PathBuf, process::ExitCode};

use crate::{
    manifests::{self, check, warnings},
    view::print,
};

/// The arguments of `lint`.
#[derive(clap::Args)]
#[group(required = true)]
pub struct Arguments {
    /// The files or directories to validate, or - for standard input
    #[arg(value_name = "FILE")]
    paths: Vec<PathBuf>,
    /// A file or directory to validate, as an alternative to the positional argument
    #[arg(short, long = "filename", value_name = "FILE")]
    files: Vec<PathBuf>,
}

/// Prints every warning and error in the files. Only errors make the command fail.
pub fn execute(Arguments { paths, files }: &Arguments) -> anyhow::Result<ExitCode> {
    let (manifests, mut problems) = manifests::load_all(&[paths.as_slice(), files].concat());
    problems.extend(manifests.iter().filter_map(|manifest| check::validate(manifest, &manifests).err()));
    for warning in manifests.iter().flat_map(warnings::for_manifest) {
        eprintln!("{warning}");
    }
    for problem in &problems {
        eprintln!("{problem:#}");
    }
    if !problems.is_empty() {
        return Ok(ExitCode::FAILURE);
    }
    let count = manifests.iter().filter(|manifest| manifest.is_limpet_kind()).count();
    print(format!("{count} {} valid", if count == 1 { "manifest is" } else { "manifests are" }))?;
    Ok(ExitCode::SUCCESS)
}
