//! Handles `--file NAME=PATH`: uploads each path, and sets a param to its reference.

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use indicatif::HumanBytes;
use limpet_artifacts::{Cache, Capture, Client, Lease, Source, upload};
use limpet_protocol::{Content, Digest, Place, Reference};
use serde_json::{Map, Value};

use super::transfer;
use crate::view::sanitize;

/// A param whose value is a file or a directory on this machine.
#[derive(Clone)]
pub struct FileParam {
    pub name: String,
    path: PathBuf,
}

impl FileParam {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let is_whole = |(name, path): &(&str, &str)| !name.is_empty() && !path.is_empty();
        let (name, path) =
            text.split_once('=').filter(is_whole).context("expected NAME=PATH; for a manifest, use -f")?;
        // Not every shell expands a tilde after an equals sign.
        let in_home = path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
        Ok(Self { name: name.into(), path: in_home.unwrap_or_else(|| path.into()) })
    }

    fn source(&self) -> anyhow::Result<Source> {
        Source::anywhere(&self.path).with_context(|| format!("--file {}", self.name))
    }

    /// Checks that the path exists, and returns a reference with which to validate a Workflow before the upload.
    pub fn stand_in(&self) -> anyhow::Result<Value> {
        let size = self.path.metadata().map_or(0, |metadata| metadata.len());
        let content = Content { size, digest: Digest([0; 32]), at: Place::default() };
        Ok(Reference::File { name: self.source()?.name, content, executable: false }.to_value())
    }
}

/// Uploads the files, and returns their params.
pub async fn upload_params(client: &Arc<Client>, files: &[FileParam]) -> anyhow::Result<Map<String, Value>> {
    let directory = tempfile::tempdir().context("cannot create a temporary directory")?;
    let cache = Arc::new(Cache::new(directory.path().into(), None));
    let to_upload = files.to_vec();
    let uploading = transfer::run(client, "Uploading", move |transfer| {
        let mut capture = Capture::in_place(cache);
        for file in &to_upload {
            capture.add(&file.source()?).with_context(|| format!("--file {}", file.name))?;
        }
        if let Some(warning) = capture.warning() {
            eprintln!("warning: {warning}");
        }
        Ok(upload(transfer, capture, &Lease::default()).context("cannot upload")?.references)
    });
    let mut params = Map::new();
    for (file, reference) in files.iter().zip(uploading.await?) {
        eprintln!("Uploaded {} ({})", sanitize(&file.path.to_string_lossy()), HumanBytes(reference.size()));
        params.insert(file.name.clone(), reference.to_value());
    }
    Ok(params)
}
