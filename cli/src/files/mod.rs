//! Moves files between this machine and the artifact store.

pub mod download;
mod names;
pub mod on_cluster;
mod transfer;
pub mod upload;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use anyhow::Context;
use kube::ResourceExt;
use limpet_artifacts::Client;
use limpet_crds::Workflow;
use limpet_engine::details::StepResults;

use self::{
    download::Layout,
    upload::{FileParam, upload_params},
};

/// The flags of `run` that move files.
#[derive(clap::Args, Default)]
pub struct FileOptions {
    /// Upload a file or a directory, and set a param on each Workflow to it
    #[arg(long = "file", value_name = "NAME=PATH", value_parser = FileParam::parse)]
    pub uploads: Vec<FileParam>,
    /// Download the files that the steps have stored to this directory, once the runs have finished
    #[arg(long, value_name = "DIR", conflicts_with = "detach")]
    download: Option<PathBuf>,
}

impl FileOptions {
    /// Checks, before any run has started, that its files will have somewhere to go.
    pub fn check_download_target(&self) -> anyhow::Result<()> {
        self.download.as_deref().map_or(Ok(()), download::check_target).context("--download")
    }

    pub fn wants_download(&self) -> bool {
        self.download.is_some()
    }

    /// Uploads the files once to each namespace of the Workflows, and sets their params.
    pub async fn upload(
        &self,
        workflows: &mut [Workflow],
        default_namespace: &str,
        connect: impl AsyncFn(&str) -> anyhow::Result<Arc<Client>>,
    ) -> anyhow::Result<()> {
        let mut by_namespace = BTreeMap::<_, Vec<_>>::new();
        for workflow in workflows.iter_mut().filter(|_| !self.uploads.is_empty()) {
            by_namespace
                .entry(workflow.namespace().unwrap_or_else(|| default_namespace.into()))
                .or_default()
                .push(workflow);
        }
        for (namespace, workflows) in by_namespace {
            let params = upload_params(&connect(&namespace).await?, &self.uploads).await?;
            for workflow in workflows {
                workflow.spec.params.extend(params.clone());
            }
        }
        Ok(())
    }

    /// Downloads the files of finished Workflows, if that was asked for. Of several runs, each gets a directory.
    pub async fn download(
        &self,
        workflows: &[Workflow],
        open: impl AsyncFn(&Workflow) -> anyhow::Result<(Arc<Client>, BTreeMap<String, StepResults>)>,
    ) -> anyhow::Result<()> {
        let Some(top) = &self.download else { return Ok(()) };
        let has_steps = |workflow: &&Workflow| workflow.status.as_ref().is_some_and(|status| !status.steps.is_empty());
        for workflow in workflows.iter().filter(has_steps) {
            let directory = if workflows.len() == 1 { top.clone() } else { top.join(workflow.name_any()) };
            let (store, steps) = open(workflow).await?;
            let count = download::download(&store, steps, &directory, Layout::DirectoryPerStep).await?;
            if count == 0 {
                eprintln!("warning: --download: no step of {} has stored a file", workflow.name_any());
            }
        }
        Ok(())
    }
}
