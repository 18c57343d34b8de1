//! The local mode, which runs Workflows without a cluster. It uses the operator's real runtime, with manifest files in
//! place of the API server and child processes in place of pods.

pub mod client;
mod nats;
mod runs;
mod server;
mod store;
mod workers;

use std::{fs::Permissions, os::unix::fs::PermissionsExt, sync::Arc};

use anyhow::Context;
use limpet_crds::{Trigger, WorkerPool, Workflow, WorkflowTemplate};
use limpet_engine::Settings;
use limpet_runtime::{LoopHealth, Remover, Runtime, Storage};
use limpet_store::{LocalStore, Right};
use tokio::sync::mpsc;

use self::{runs::Runs, server::LocalBackend, workers::Workers};
use crate::{files::FileOptions, manifests::Manifest, view::Progress};

/// How many lines of worker output may wait to be written to the terminal.
const QUEUED_LINES: usize = 4096;

/// Starts NATS, the artifact store, the runtime and the workers, and runs the Workflows. `others` are the manifests of
/// all other kinds.
///
/// Returns the finished Workflows, or `None` if the command was interrupted. Either way, no process or file is left
/// behind.
pub async fn run(
    namespace: &str,
    others: &[Manifest],
    mut workflows: Vec<Workflow>,
    files: &FileOptions,
    interrupted: impl Future<Output = ()>,
) -> anyhow::Result<Option<Vec<Workflow>>> {
    for manifest in others {
        let is_used = manifest.is::<WorkerPool>() || manifest.is::<WorkflowTemplate>() || manifest.is::<Trigger>();
        if !is_used {
            eprintln!("warning: {manifest} is ignored in the local mode");
        }
    }
    let mut builder = tempfile::Builder::new();
    builder.prefix(server::DIRECTORY_PREFIX).permissions(Permissions::from_mode(0o700));
    let directory = builder.tempdir().context("cannot create a temporary directory")?;
    let mut nats = nats::Server::start(directory.path()).await?;
    let (live_view, output) = mpsc::channel(QUEUED_LINES);
    let mut workers = Workers::new(Progress::can_redraw().then_some(live_view));
    let work = async {
        let (options, access) = nats.wait_until_ready().await?;
        let storage = Storage::open(&options).await?;
        let loop_health = Arc::<LoopHealth>::default();
        let mut runtime = Runtime::open(storage.clone(), Settings::default(), Arc::clone(&loop_health)).await?;
        let handle = runtime.handle();
        let store = LocalStore::start(&directory.path().join("store")).await?;
        runtime.use_store(store.link.clone());
        let remover = Remover::new(storage.clone(), store.link.clone(), runtime.handle());
        let connect = async |namespace: &str| Ok(store::client(&store.link, Right::Write(namespace.into())));
        files.upload(&mut workflows, namespace, connect).await?;
        for pool in others.iter().filter(|manifest| manifest.is::<WorkerPool>()) {
            workers.start(pool, namespace, &access, directory.path(), &handle)?;
        }
        let runs = Runs::start(namespace, others, workflows, workers.count(), handle, storage.clone())?;
        let (control_sender, controls) = mpsc::unbounded_channel();
        let api = LocalBackend {
            namespace: namespace.into(),
            storage: storage.clone(),
            loop_health,
            controls: control_sender,
        };
        let finished = tokio::select! {
            Err(error) = api.serve(directory.path()) => Err(error),
            exit = nats.wait_for_exit() => Err(exit),
            never = remover.run(store::Manifests) => match never {},
            finished = runs.run_until_finished(runtime.start(), output, controls) => finished,
        }?;
        files.download(&finished, async |workflow| store::for_download(&store.link, &storage, workflow).await).await?;
        Ok(finished)
    };
    let result = tokio::select! {
        finished = work => finished.map(Some),
        () = interrupted => Ok(None),
    };
    workers.stop().await;
    nats.stop().await;
    result
}
