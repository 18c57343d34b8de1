//! The contract between the runtime and its host.

use std::convert::Infallible;

use anyhow::anyhow;
use limpet_engine::{Changes, Firing, Input};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::handle::Handle;

/// The source of Workflows and workers, and the destination of their statuses.
///
/// A host has these duties:
///
/// 1. Call [`Runtime::open`](crate::Runtime::open), and [`Runtime::recover`](crate::Runtime::recover) for the runs that
///    had not finished.
/// 2. Send every worker, Trigger and Workflow through the [`Handle`], and again whenever one changes.
/// 3. Call [`Runtime::start`](crate::Runtime::start), and then [`Started::serve`], which calls this trait's methods.
///
/// The methods must not block. A host that needs time returns [`Completion::Later`].
pub trait Host {
    /// Shows what has changed to users.
    ///
    /// The engine keeps a finished run until its final status is safe with the host. After [`Completion::Later`], send
    /// [`Input::Forget`] for each run when it is.
    fn publish(&mut self, changes: Changes) -> anyhow::Result<Completion>;

    /// Creates and submits the Workflow of a Trigger's firing. The same firing can come again after a restart.
    ///
    /// After [`Completion::Later`], send [`Input::Fired`] when the Workflow exists.
    fn create_workflow(&mut self, firing: Firing) -> anyhow::Result<Completion>;
}

/// When a host has done what it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completion {
    /// It is done, so the runtime tells the engine.
    Now,
    /// It continues in the background, and the host tells the engine.
    Later,
}

/// A message from the runtime to its host. Everything in it has been committed.
pub enum Update {
    Changes(Changes),
    Firings(Vec<Firing>),
}

/// A runtime whose event loop is running. Dropping this stops it.
pub struct Started {
    pub(crate) handle: Handle,
    pub(crate) updates: mpsc::UnboundedReceiver<Update>,
    /// Ends with the error that stopped the event loop.
    pub(crate) task: AbortOnDropHandle<anyhow::Error>,
}

impl Started {
    /// Gives every update to the host. Returns only when this runtime must stop, as when another has taken over.
    pub async fn serve(mut self, host: &mut impl Host) -> anyhow::Result<Infallible> {
        loop {
            let update = self.next_update().await?;
            self.deliver(update, host)?;
        }
    }

    /// Waits for the next update, for a host with an event loop of its own. It is cancel safe. An error is final.
    pub async fn next_update(&mut self) -> anyhow::Result<Update> {
        if let Some(update) = self.updates.recv().await {
            return Ok(update);
        }
        Err((&mut self.task).await.unwrap_or_else(|panic| anyhow!(panic)))
    }

    /// Gives one update to the host, and tells the engine of what the host has completed.
    pub fn deliver(&self, update: Update, host: &mut impl Host) -> anyhow::Result<()> {
        match update {
            Update::Changes(changes) => {
                let finished = changes.runs.iter().filter(|(_, status)| status.is_finished());
                let finished: Vec<_> = finished.map(|(run, _)| run.clone()).collect();
                let completion = host.publish(changes)?;
                if completion == Completion::Now {
                    for run in finished {
                        self.handle.send(Input::Forget(run));
                    }
                }
            }
            Update::Firings(firings) => {
                for firing in firings {
                    let id = firing.id.clone();
                    let completion = host.create_workflow(firing)?;
                    if completion == Completion::Now {
                        self.handle.send(Input::Fired(id));
                    }
                }
            }
        }
        Ok(())
    }
}
