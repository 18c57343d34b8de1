//! Downloads the files in a run's results, and the values that are too large for its history.
//!
//! Files are verified in a hidden directory inside the target, and are moved into place only when all are complete.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use indicatif::HumanBytes;
use limpet_artifacts::{Cache, Client, Loan, Transfer, deliver, load_values, read_value};
use limpet_engine::details::StepResults;
use limpet_protocol::{MAX_STORED_OUTPUT_BYTES, Reference, is_file_name, visit_references};
use serde_json::Value;

use super::transfer;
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
            let references =
                references_of(transfer, results).with_context(|| format!("cannot read the results of {step}"))?;
            let names = unique_names(&references);
            targets.extend(references.into_iter().zip(names.iter().map(|name| parent.join(name))));
        }
        Ok(targets)
    });
    let targets = finding.await?;
    if targets.is_empty() {
        return Ok(0);
    }

    let cannot_write = || format!("cannot write to {}", directory.display());
    fs::create_dir_all(directory).with_context(cannot_write)?;
    let hidden = tempfile::Builder::new().prefix(".limpet-").tempdir_in(directory).with_context(cannot_write)?;
    let staging = hidden.path().join("files");
    let staged: Vec<(Reference, PathBuf)> =
        targets.iter().map(|(reference, path)| (reference.clone(), staging.join(path))).collect();
    for parent in staged.iter().filter_map(|(_, path)| path.parent()).collect::<BTreeSet<_>>() {
        fs::create_dir_all(parent).with_context(cannot_write)?;
    }
    let cache = Cache::new(hidden.path().join("cache"), None);
    let downloading = transfer::run(client, "Downloading", move |transfer| {
        deliver(transfer, &cache, &staged).context("cannot download")?.into_iter().for_each(Loan::give_away);
        Ok(())
    });
    downloading.await?;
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
fn references_of(transfer: Transfer<'_>, results: &StepResults) -> anyhow::Result<Vec<Reference>> {
    let mut references = files_in(transfer, &results.artifacts)?;
    let declared: BTreeSet<_> = references.iter().cloned().collect();
    for value in &results.of_output {
        references.extend(files_in(transfer, value)?.into_iter().filter(|reference| !declared.contains(reference)));
    }
    Ok(references)
}

/// Returns the files and directories in a value, and in those of its stored values that hold any.
fn files_in(transfer: Transfer<'_>, value: &Value) -> anyhow::Result<Vec<Reference>> {
    let mut references = Vec::new();
    visit_references(value, &mut |reference| references.push(reference));
    let mut files = Vec::new();
    for reference in references {
        match reference {
            Reference::Value { content, holds: Some(_) } if content.size <= MAX_STORED_OUTPUT_BYTES as u64 => {
                visit_references(&read_value(&transfer, &content)?, &mut |inner| files.push(inner));
            }
            other => files.push(other),
        }
    }
    files.retain(|reference| reference.name().is_some());
    Ok(files)
}

/// Returns a name for each reference: its own or, if several share that, its own after a number, as in `0-out.srt`.
fn unique_names(references: &[Reference]) -> Vec<String> {
    let names = || references.iter().filter_map(Reference::name);
    // Some file systems ignore case.
    let mut counts = HashMap::<String, usize>::new();
    for name in names() {
        *counts.entry(name.to_lowercase()).or_default() += 1;
    }
    let mut next_numbers = HashMap::<String, usize>::new();
    let unique_name = |name: &str| {
        let count = counts.get(&name.to_lowercase()).copied().unwrap_or(1);
        if count == 1 {
            return name.to_string();
        }
        let width = (count - 1).to_string().len();
        let number = next_numbers.entry(name.to_lowercase()).or_default();
        loop {
            let numbered = format!("{number:0width$}-{name}");
            *number += 1;
            if !counts.contains_key(&numbered.to_lowercase()) {
                return numbered;
            }
        }
    };
    names().map(unique_name).collect()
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

    use limpet_protocol::{Content, Digest, Place};

    use super::*;

    #[test]
    fn files_with_one_name_are_numbered_in_order() {
        let content = Content { size: 0, digest: Digest([0; 32]), at: Place::default() };
        let file = |name: &str| Reference::File { name: name.into(), content, executable: false };
        let names = unique_names(&["a.srt", "b.srt", "A.srt", "1-a.srt", "a.srt"].map(file));
        assert_eq!(names, ["0-a.srt", "b.srt", "2-A.srt", "1-a.srt", "3-a.srt"]);
    }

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
        assert!(merge(from.path(), to.path()).unwrap_err().to_string().contains("cannot replace"));
        assert_eq!(fs::read_to_string(outside.path().join("file")).unwrap(), "mine");
    }
}
