//! Saves an attempt's checkpoints in the background, so that an outage of the operator or the store blocks no step.
//!
//! Only the newest checkpoint matters, so one that has not been sent is replaced by the next. With `persistWorkspace`,
//! a checkpoint is paired with a snapshot that is taken after it, and the two are recorded together or not at all.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use limpet_artifacts::{Lease, Result, upload_bytes};
use limpet_protocol::{Checkpoint, SaveCheckpoint, Task, TransferStage};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    agent::Agent,
    attempt_log::AttemptLog,
    lock,
    persistence::{PersistentWorkspace, Snapshot},
    reporter,
};

/// Each saved workspace is an entry in the history, so the pause between two is this share of the attempt's age.
const PAUSE_SHARE: u32 = 100;
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// The checkpoints of one attempt.
pub struct Checkpoints<'a> {
    agent: &'a Agent,
    task: &'a Task,
    log: &'a AttemptLog,
    workspace: Option<&'a PersistentWorkspace>,
    /// The newest checkpoint, until it is sent or, with a persistent workspace, has its snapshot.
    queued: watch::Sender<Option<Checkpoint>>,
    /// The newest checkpoint that has its snapshot, until it is being stored.
    captured: Mutex<Option<(Checkpoint, Snapshot)>>,
    on_captured: Notify,
    /// Whether the step stands still until the queued checkpoint has its snapshot.
    is_step_waiting: AtomicBool,
    is_closed: CancellationToken,
}

impl<'a> Checkpoints<'a> {
    pub fn new(
        agent: &'a Agent,
        task: &'a Task,
        log: &'a AttemptLog,
        workspace: Option<&'a PersistentWorkspace>,
    ) -> Self {
        let (queued, captured, on_captured, is_step_waiting, is_closed) = Default::default();
        Self { agent, task, log, workspace, queued, captured, on_captured, is_step_waiting, is_closed }
    }

    pub fn queue(&self, checkpoint: Checkpoint) {
        self.queued.send_replace(Some(checkpoint));
    }

    /// Waits until the step may change its files again without affecting the queued checkpoint.
    pub async fn wait_until_captured(&self) {
        if self.workspace.is_some() {
            self.is_step_waiting.store(true, Relaxed);
            let _ = self.queued.subscribe().wait_for(Option::is_none).await;
            self.is_step_waiting.store(false, Relaxed);
        }
    }

    /// Says that no more checkpoints will come.
    pub fn close(&self) {
        self.is_closed.cancel();
    }

    /// Saves the checkpoints that are queued. Returns once the last is saved, after [`Self::close`].
    pub async fn save_until_closed(&self) {
        let Some(workspace) = self.workspace else {
            while let Some(checkpoint) = self.next_queued().await {
                let request = SaveCheckpoint { token: self.task.token.clone(), checkpoint };
                self.agent.operator.save_checkpoint(&request).await;
                self.dequeue(&request.checkpoint);
            }
            return;
        };
        let is_all_captured = CancellationToken::new();
        let capturing = async {
            self.capture_until_closed(workspace).await;
            is_all_captured.cancel();
        };
        tokio::join!(capturing, self.store_until(workspace, &is_all_captured));
    }

    async fn next_queued(&self) -> Option<Checkpoint> {
        let mut queued = self.queued.subscribe();
        self.is_closed.run_until_cancelled(queued.wait_for(Option::is_some)).await;
        self.queued.borrow().clone()
    }

    fn dequeue(&self, done: &Checkpoint) {
        // The step may have queued a newer checkpoint in the meantime.
        self.queued.send_if_modified(|queued| queued.take_if(|queued| queued == done).is_some());
    }

    async fn capture_until_closed(&self, workspace: &PersistentWorkspace) {
        while let Some(checkpoint) = self.next_queued().await {
            let captured = workspace.capture(&self.agent.store, &self.task.token).await;
            match captured {
                Ok(snapshot) => self.accept(checkpoint.clone(), snapshot),
                Err(error) => self.log.add_line(format!("[limpet] a checkpoint was not saved: {error}")),
            }
            self.dequeue(&checkpoint);
        }
    }

    fn accept(&self, checkpoint: Checkpoint, snapshot: Snapshot) {
        // A step that goes on may be writing the very file that the checkpoint describes, and must not get an older one.
        if let Some(files) = snapshot.busy_files().filter(|_| !self.is_step_waiting.load(Relaxed)) {
            return self.log.add_line(format!("[limpet] a checkpoint was not saved, because {files} kept changing"));
        }
        if let Some(notice) = snapshot.notice() {
            self.log.add_line(notice);
        }
        *lock(&self.captured) = Some((checkpoint, snapshot));
        self.on_captured.notify_one();
    }

    async fn store_until(&self, workspace: &PersistentWorkspace, is_all_captured: &CancellationToken) {
        let began = Instant::now();
        loop {
            let next = lock(&self.captured).take();
            match next {
                Some((checkpoint, snapshot)) => {
                    if let Err(error) = self.store(workspace, checkpoint, snapshot).await {
                        self.log.add_line(format!("[limpet] a checkpoint was not saved: {error}"));
                    }
                    self.is_closed.run_until_cancelled(sleep((began.elapsed() / PAUSE_SHARE).min(MAX_PAUSE))).await;
                }
                None if is_all_captured.is_cancelled() => return,
                None => drop(is_all_captured.run_until_cancelled(self.on_captured.notified()).await),
            }
        }
    }

    async fn store(&self, workspace: &PersistentWorkspace, checkpoint: Checkpoint, snapshot: Snapshot) -> Result<()> {
        let Self { agent, task, .. } = self;
        let lease = Arc::new(Lease::default());
        let save = workspace.store(&agent.store, task, snapshot, &lease).await?;
        let leased = Arc::clone(&lease);
        let checkpoint =
            agent.store.run(&task.token, move |transfer, _| upload_bytes(transfer, &checkpoint.0, &leased)).await?;
        let recording = agent.operator.send_transfer(&task.token, TransferStage::Checkpointed { checkpoint, save });
        reporter::while_leased(agent, &task.token, &lease, recording).await
    }
}
