//! The handle through which other tasks send inputs and queries to the runtime.

use limpet_engine::{Engine, Input};
use limpet_protocol::RunId;
use tokio::sync::{mpsc, oneshot};

use crate::background::{Purge, StorageOp};

/// A message from a [`Handle`] to the event loop.
pub enum Command {
    Input(Input),
    /// A function to run on the engine.
    Call(Box<dyn FnOnce(&mut Engine) + Send>),
}

/// Sends commands to a runtime. Everything that is sent before the runtime starts is applied before its first decision.
///
/// The process exits when its runtime ends, so errors from sending are ignored.
#[derive(Clone)]
pub struct Handle {
    commands: mpsc::UnboundedSender<Command>,
    storage_ops: mpsc::UnboundedSender<StorageOp>,
}

impl Handle {
    pub(crate) fn new(storage_ops: mpsc::UnboundedSender<StorageOp>) -> (Self, mpsc::UnboundedReceiver<Command>) {
        let (commands, receiver) = mpsc::unbounded_channel();
        (Self { commands, storage_ops }, receiver)
    }

    /// Queues an input for the engine.
    pub fn send(&self, input: Input) {
        let _ = self.commands.send(Command::Input(input));
    }

    /// Deletes everything that a run stored. The run must have ended, or be unknown to the engine.
    ///
    /// The purges bypass the event loop, because a full store blocks the loop until something is deleted.
    pub fn delete_run(&self, run: RunId) {
        self.send(Input::Forget(run.clone()));
        self.enqueue(StorageOp::Purge(Purge::Checkpoints(run.clone())));
        self.enqueue(StorageOp::Purge(Purge::Run(run)));
    }

    /// Runs a read-only query on the engine, and returns its result, or `None` if the runtime has ended.
    ///
    /// This waits for as long as the history cannot be written.
    pub async fn query<T: Send + 'static>(&self, query: impl FnOnce(&Engine) -> T + Send + 'static) -> Option<T> {
        let (sender, receiver) = oneshot::channel();
        let call = move |engine: &mut Engine| {
            let _ = sender.send(query(engine));
        };
        let _ = self.commands.send(Command::Call(Box::new(call)));
        receiver.await.ok()
    }

    /// Restarts the workers' heartbeat timeouts.
    ///
    /// Call this when an agent could not be authenticated through no fault of its own, since missing heartbeats then
    /// say nothing about the workers.
    pub fn reset_heartbeat_timeouts(&self) {
        let _ = self.commands.send(Command::Call(Box::new(Engine::reset_heartbeat_timeouts)));
    }

    /// Queues an operation for the background writer.
    pub(crate) fn enqueue(&self, op: StorageOp) {
        let _ = self.storage_ops.send(op);
    }
}
