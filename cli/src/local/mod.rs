//! The local mode: the operator's runtime, with files for the API server and child processes for pods.

mod nats;
pub mod remote;
mod runs;
mod workers;

use std::{fs::Permissions, os::unix::fs::PermissionsExt, sync::Arc};

use anyhow::Context;
use limpet_crds::{Trigger, WorkerPool, Workflow, WorkflowTemplate};
use limpet_engine::Settings;
use limpet_operator::runtime::{Runtime, Storage};
use tokio::sync::mpsc;

use self::{runs::Runs, workers::Workers};
use crate::{manifests::Manifest, view::Progress};

/// How far the workers' output may run ahead of the terminal.
const QUEUED_LINES: usize = 4096;

/// Returns nothing if it was interrupted. Either way, no process and no file is left.
pub async fn run(
    namespace: &str,
    others: &[Manifest],
    workflows: Vec<Workflow>,
    interrupted: impl Future<Output = ()>,
) -> anyhow::Result<Option<Vec<Workflow>>> {
    let is_used = |it: &&Manifest| it.is::<WorkerPool>() || it.is::<WorkflowTemplate>() || it.is::<Trigger>();
    others
        .iter()
        .filter(|it| !is_used(it))
        .for_each(|manifest| eprintln!("warning: {manifest} is ignored in the local mode"));
    let mut private = tempfile::Builder::new();
    private.prefix(remote::FOLDER_PREFIX).permissions(Permissions::from_mode(0o700));
    let folder = private.tempdir().context("cannot make a temporary folder")?;
    let mut server = nats::Server::start(folder.path()).await?;
    let (live_view, output) = mpsc::channel(QUEUED_LINES);
    let mut workers = Workers::new(Progress::can_redraw().then_some(live_view));
    let work = async {
        let (options, access) = server.address().await?;
        let storage = Storage::open(&options).await?;
        let runtime = Runtime::open(storage.clone(), Settings::default(), Arc::default()).await?;
        let handle = runtime.handle();
        for pool in others.iter().filter(|manifest| manifest.is::<WorkerPool>()) {
            workers.start(pool, namespace, &access, folder.path(), &handle)?;
        }
        let runs = Runs::start(namespace, others, workflows, workers.count(), handle, storage)?;
        let (news, heard) = mpsc::unbounded_channel();
        tokio::select! {
            Err(error) = runtime.run(news) => Err(error),
            exit = server.wait() => Err(exit),
            finished = runs.follow(heard, output, remote::listen(folder.path())?) => finished,
        }
    };
    let result = tokio::select! {
        finished = work => finished.map(Some),
        () = interrupted => Ok(None),
    };
    workers.stop().await;
    server.stop().await;
    result
}
