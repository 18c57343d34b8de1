//! Downloads the files in a run's results, and the values that are too large for its history.
//!
//! Files are verified in a hidden directory inside the target, and are moved into place only when all are complete.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, ensure};
use indicatif::HumanBytes;
use limpet_artifacts::{Cache, Client, Transfer, deliver, load_values, read_value};
use limpet_engine::details::StepResults;
use limpet_protocol::{Located, MAX_STORED_OUTPUT_BYTES, Reference, is_file_name, locate_references};
use serde_json::Value;
use tempfile::TempDir;

use super::{names::unique_names, transfer};
use crate::view::sanitize;

/// How many of the downloaded paths are printed.
const MAX_LISTED: usize = 20;

/// Where each step's files go within the target directory.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    DirectoryPerStep,
    Flat,
}

/// Downloads the steps' files into `directory`, and returns how many there were.
pub async fn download(
    client: &Arc<Client>,
    steps: BTreeMap<String, StepResults>,
    directory: &Path,
    layout: Layout,
) -> anyhow::Result<usize> {
    let finding = transfer::run(client, "Reading", move |transfer| {
        let mut targets = Vec::new();
        for (step, results) in steps.iter().filter(|(step, _)| is_file_name(step)) {
            let parent = if layout == Layout::Flat { Path::new("") } else { Path::new(step) };
            let files = files_of(transfer, results).with_context(|| format!("cannot read the results of {step}"))?;
            let names = unique_names(&files);
            targets.extend(files.into_iter().zip(names).map(|(file, name)| (file.reference, parent.join(name))));
        }
        Ok(targets)
    });
    let targets = finding.await?;
    if targets.is_empty() {
        return Ok(0);
    }

    let hidden = hidden_directory_in(directory)?;
    let staging = hidden.path().join("files");
    let staged: Vec<(Reference, PathBuf)> =
        targets.iter().map(|(reference, path)| (reference.clone(), staging.join(path))).collect();
    for parent in staged.iter().filter_map(|(_, path)| path.parent()).collect::<BTreeSet<_>>() {
        fs::create_dir_all(parent).with_context(|| format!("cannot write to {}", directory.display()))?;
    }
    let cache = Cache::new(hidden.path().join("cache"), None);
    let downloading = transfer::run(client, "Downloading", move |transfer| {
        let loans = deliver(transfer, &cache, &staged).context("cannot download")?;
        for loan in loans {
            loan.give_away();
        }
        Ok(())
    });
    downloading.await?;
    check_merge(&staging, directory)?;
    merge(&staging, directory)?;

    for (reference, path) in targets.iter().take(MAX_LISTED) {
        eprintln!(
            "Downloaded {} ({})",
            sanitize(&directory.join(path).to_string_lossy()),
            HumanBytes(reference.size())
        );
    }
    if targets.len() > MAX_LISTED {
        eprintln!("Downloaded {} more", targets.len() - MAX_LISTED);
    }
    Ok(targets.len())
}

/// Replaces each reference to a stored value with the value.
pub async fn expand_values(client: &Arc<Client>, mut value: Value) -> anyhow::Result<Value> {
    let directory = tempfile::tempdir().context("cannot create a temporary directory")?;
    let cache = Cache::new(directory.path().into(), None);
    let loading = transfer::run(client, "Downloading", move |transfer| {
        load_values(transfer, &cache, &mut value).context("cannot download the output")?;
        Ok(value)
    });
    loading.await
}

/// Returns a step's declared artifacts, followed by the other files in its output.
fn files_of(transfer: Transfer<'_>, results: &StepResults) -> anyhow::Result<Vec<Located>> {
    let mut files = files_among(transfer, &results.artifacts)?;
    let declared: BTreeSet<_> = files.iter().map(|file| file.reference.clone()).collect();
    files.extend(files_among(transfer, &results.of_output)?.into_iter().filter(|it| !declared.contains(&it.reference)));
    Ok(files)
}

/// Returns the files and directories among some references, and within those stored values that hold any.
fn files_among(transfer: Transfer<'_>, references: &[Located]) -> anyhow::Result<Vec<Located>> {
    let mut files = Vec::new();
    for located in references {
        match &located.reference {
            Reference::Value { content, holds: Some(_) } if content.size <= MAX_STORED_OUTPUT_BYTES as u64 => {
                files.extend(locate_references(&read_value(&transfer, content)?, &located.path));
            }
            _ => files.push(located.clone()),
        }
    }
    files.retain(|file| file.reference.name().is_some());
    Ok(files)
}

/// Checks that files can be written to a directory, and creates it if necessary.
pub fn check_target(directory: &Path) -> anyhow::Result<()> {
    hidden_directory_in(directory).map(drop)
}

fn hidden_directory_in(directory: &Path) -> anyhow::Result<TempDir> {
    let create = || {
        fs::create_dir_all(directory)?;
        tempfile::Builder::new().prefix(".limpet-").tempdir_in(directory)
    };
    create().with_context(|| format!("cannot write to the directory {}", directory.display()))
}

/// Checks that [`merge`] would have to replace no directory with a file, and nothing else with a directory.
fn check_merge(from: &Path, to: &Path) -> anyhow::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        let Ok(existing) = target.symlink_metadata() else { continue };
        ensure!(
            entry.file_type()?.is_dir() == existing.is_dir(),
            "cannot replace {}, which is in the way",
            target.display()
        );
        if existing.is_dir() {
            check_merge(&entry.path(), &target)?;
        }
    }
    Ok(())
}

/// Moves what `from` holds into `to`. A file or a link that is there is replaced, and no link is followed.
fn merge(from: &Path, to: &Path) -> anyhow::Result<()> {
    for entry in fs::read_dir(from)?.collect::<Result<Vec<_>, _>>()? {
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() && target.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
            merge(&entry.path(), &target)?;
        } else {
            fs::rename(entry.path(), &target).with_context(|| format!("cannot replace {}", target.display()))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn nothing_is_written_through_a_link_that_an_earlier_download_left() {
        let [from, to, outside] = [(); 3].map(|()| tempfile::tempdir().unwrap());
        fs::write(outside.path().join("file"), "mine").unwrap();
        symlink(outside.path().join("file"), to.path().join("file")).unwrap();
        fs::write(from.path().join("file"), "new").unwrap();
        merge(from.path(), to.path()).unwrap();
        assert_eq!(fs::read_to_string(to.path().join("file")).unwrap(), "new");

        symlink(outside.path(), to.path().join("directory")).unwrap();
        fs::create_dir(from.path().join("directory")).unwrap();
        fs::write(from.path().join("directory/file"), "new").unwrap();
        assert!(check_merge(from.path(), to.path()).unwrap_err().to_string().contains("is in the way"));
        assert!(merge(from.path(), to.path()).is_err());
        assert_eq!(fs::read_to_string(outside.path().join("file")).unwrap(), "mine");
    }
}
