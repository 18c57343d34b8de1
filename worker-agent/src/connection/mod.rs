//! The connection to one handler process, which matches requests with their responses and tracks pending restarts.

pub mod http_client;
mod state;
mod termination;
pub mod wire;

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU32, AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use limpet_protocol::{BindingId, Outcome, encode};
use tokio::{
    io::AsyncWriteExt,
    net::unix::OwnedWriteHalf,
    sync::{SetOnce, mpsc, watch},
};

use self::{
    http_client::Client,
    wire::{FromHandler, ToHandler},
};
pub use self::{
    state::{Announced, HandlerState},
    termination::{Termination, TerminationReason},
};
use crate::{attempt_log::AttemptLog, log_forwarder::LogRouter, process::TreeView};

type Calls = HashMap<u64, mpsc::UnboundedSender<FromHandler>>;

/// The agent's connection to one incarnation of the handler, shared by the steps that run in it.
pub struct Connection {
    /// Lines that wait to be written to the socket.
    outbox: mpsc::UnboundedSender<Vec<u8>>,
    /// The open calls, by id.
    calls: Mutex<Calls>,
    /// The same for the items of batches. The handler is not working on those of a batch that was sent ahead.
    items: Mutex<Calls>,
    next_id: AtomicU64,
    supports: Vec<String>,
    log_router: LogRouter,
    /// How many steps the handler is working on. One that is being stopped does not count.
    running: watch::Sender<usize>,
    /// How many steps this process has served.
    served: AtomicU32,
    /// The longest that a batch has taken to return its results.
    pub longest_batch: Mutex<Duration>,
    pub tree: TreeView,
    pub opened_at: Instant,
    /// The HTTP client, if the handler is an HTTP server.
    pub client: Option<Client>,
    /// Set once an HTTP server has responded to a step with a success status.
    pub has_loaded: SetOnce<()>,
    /// The causes of the restarts that wait for running steps. No new step begins while there is one.
    pub pending_restarts: watch::Sender<Vec<String>>,
    /// Set to the cause once a task has left the process in a state that cannot be trusted.
    pub damage_cause: SetOnce<String>,
    /// Set to the cause once the pool's `restartAfter` is reached.
    pub restart_due_cause: SetOnce<String>,
    /// Set to make the supervisor stop the handler and start a new one.
    pub termination_request: SetOnce<TerminationReason>,
    /// Set once the handler and all its child processes have exited.
    pub termination: SetOnce<Termination>,
}

/// How the agent talks to a handler.
pub enum Transport {
    Socket { writer: OwnedWriteHalf, supports: Vec<String> },
    Http(Client),
}

/// Why a call to the handler has no result.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// With the explanation from [`Termination`].
    #[error("{0}")]
    HandlerExited(String),
    /// With the handler's own message.
    #[error("{0}")]
    Failed(String),
}

/// A guard that counts a step as running until it is dropped.
pub struct RunningGuard<'a>(&'a Connection);

/// An open request to the handler. Once it is dropped, further messages with its id are ignored.
pub struct Call<'a> {
    pub id: u64,
    connection: &'a Connection,
    responses: mpsc::UnboundedReceiver<FromHandler>,
    is_item: bool,
}

impl Connection {
    pub fn new(transport: Transport, tree: TreeView, log_router: LogRouter) -> Self {
        let (outbox, lines) = mpsc::unbounded_channel();
        let (supports, client) = match transport {
            Transport::Socket { writer, supports } => {
                // Writing has a Tokio task of its own, because a busy handler may not be reading.
                tokio::spawn(write_lines(lines, writer));
                (supports, None)
            }
            Transport::Http(client) => (Vec::new(), Some(client)),
        };
        Self {
            outbox,
            calls: Mutex::default(),
            items: Mutex::default(),
            longest_batch: Mutex::default(),
            next_id: AtomicU64::new(1),
            supports,
            log_router,
            running: watch::Sender::new(0),
            served: AtomicU32::new(0),
            tree,
            opened_at: Instant::now(),
            client,
            has_loaded: SetOnce::new(),
            pending_restarts: watch::Sender::default(),
            damage_cause: SetOnce::new(),
            restart_due_cause: SetOnce::new(),
            termination_request: SetOnce::new(),
            termination: SetOnce::new(),
        }
    }

    fn calls(&self) -> MutexGuard<'_, Calls> {
        crate::lock(&self.calls)
    }

    /// Starts routing the handler's output for a step.
    ///
    /// With one slot, all that the handler prints during a step goes to `logs`. With more slots, the agent
    /// cannot tell which step printed a line.
    pub async fn begin_step(&self, logs: &[Arc<AttemptLog>], slots: u32) {
        self.log_router.begin_step(if slots == 1 { logs } else { &[] }).await;
    }

    /// Stops routing the handler's output for a step, and returns the step's outcome.
    ///
    /// If the step was lost because the handler exited by itself, its last line of output is appended to the cause.
    pub async fn end_step(&self, log: &AttemptLog, outcome: Outcome) -> Outcome {
        self.log_router.end_step().await;
        match outcome {
            Outcome::Lost(cause) if self.termination.get().is_some_and(|termination| termination.exited_by_itself) => {
                Outcome::Lost(log.append_last_line(cause))
            }
            other => other,
        }
    }

    pub fn count_as_running(&self) -> RunningGuard<'_> {
        self.running.send_modify(|count| *count += 1);
        RunningGuard(self)
    }

    /// Subscribes to the number of running steps.
    pub fn watch_running(&self) -> watch::Receiver<usize> {
        self.running.subscribe()
    }

    /// Waits until no step is running.
    pub async fn wait_for_running_steps(&self) {
        // The sender lives in `self`, so the wait cannot fail.
        let _ = self.watch_running().wait_for(|count| *count == 0).await;
    }

    /// Counts one more step, and returns how many this process has served.
    pub fn increment_served(&self) -> u32 {
        self.served.fetch_add(1, Ordering::Relaxed).saturating_add(1)
    }

    pub fn has_pending_restart(&self) -> bool {
        !self.pending_restarts.borrow().is_empty()
    }

    /// Returns the cause of a pending restart, if running steps are delaying it.
    pub fn blocked_restart_cause(&self) -> Option<String> {
        let has_running_steps = *self.running.borrow() > 0;
        if has_running_steps { self.pending_restarts.borrow().first().cloned() } else { None }
    }

    /// Waits until the handler may take a new step, or has exited.
    pub async fn wait_for_pending_restart(&self) {
        let _ = self.pending_restarts.subscribe().wait_for(Vec::is_empty).await;
        if self.damage_cause.get().is_some() || self.termination_request.get().is_some() {
            self.termination.wait().await;
        }
    }

    /// Returns whether the handler has announced an optional request, such as `health` or `reset`.
    pub fn supports(&self, request: &str) -> bool {
        self.supports.iter().any(|supported| supported == request)
    }

    pub fn open_call_ids(&self) -> BTreeSet<u64> {
        self.calls().keys().copied().collect()
    }

    /// Returns whether the caller's own call is the only one that is open.
    pub fn has_no_other_calls(&self) -> bool {
        self.calls().len() <= 1
    }

    /// Queues a message for the handler. If the handler has exited, callers learn that from [`Self::termination`].
    pub fn send(&self, message: &ToHandler<'_>) {
        let mut line = encode(message);
        line.push(b'\n');
        let _ = self.outbox.send(line);
    }

    /// Tells the handler to drop a binding's `ctx.state`.
    pub fn release(&self, binding: &BindingId) {
        self.send(&ToHandler::Release { state_id: binding.to_string() });
    }

    /// Opens a call, and sends the request that `request` builds from the call's id.
    pub fn call<'m>(&self, request: impl FnOnce(u64) -> ToHandler<'m>) -> Call<'_> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, responses) = mpsc::unbounded_channel();
        self.calls().insert(id, sender);
        self.send(&request(id));
        Call { id, connection: self, responses, is_item: false }
    }

    /// Opens a call for the messages about one item of a batch. Whoever runs the batch must end it, with the sender.
    pub fn open_item(&self) -> (Call<'_>, mpsc::UnboundedSender<FromHandler>) {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, responses) = mpsc::unbounded_channel();
        crate::lock(&self.items).insert(id, sender.clone());
        (Call { id, connection: self, responses, is_item: true }, sender)
    }

    /// Passes a message from the handler to the call with this id, if that is still open.
    pub fn deliver(&self, id: u64, response: FromHandler) {
        if let Some(call) = self.calls().get(&id) {
            let _ = call.send(response);
        } else if let Some(item) = crate::lock(&self.items).get(&id) {
            let _ = item.send(response);
        }
    }

    /// Makes the supervisor restart the handler, waits until the old process has exited, and returns the explanation.
    ///
    /// If several callers give a reason, the first one is used.
    pub async fn terminate(&self, reason: TerminationReason) -> String {
        let _ = self.termination_request.set(reason);
        self.termination.wait().await.message.clone()
    }
}

async fn write_lines(mut lines: mpsc::UnboundedReceiver<Vec<u8>>, mut socket: OwnedWriteHalf) {
    while let Some(line) = lines.recv().await {
        let written = socket.write_all(&line).await;
        if written.is_err() {
            return;
        }
    }
}

impl Drop for RunningGuard<'_> {
    fn drop(&mut self) {
        self.0.running.send_modify(|count| *count -= 1);
    }
}

impl Call<'_> {
    /// Waits for the next message of this call. Fails if the handler has exited, unless the call is an item.
    pub async fn next(&mut self) -> Result<FromHandler, CallError> {
        tokio::select! {
            biased;
            Some(response) = self.responses.recv() => Ok(response),
            termination = self.connection.termination.wait(), if !self.is_item => Err(CallError::HandlerExited(termination.message.clone())),
            else => Err(CallError::HandlerExited("its batch ended without it".into())),
        }
    }

    /// Waits for the response to a request that has no output, such as a health check or a reset.
    pub async fn wait_for_result(&mut self) -> Result<(), CallError> {
        match self.next().await? {
            FromHandler::Error { message, .. } => Err(CallError::Failed(message)),
            _ => Ok(()),
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let calls = if self.is_item { &self.connection.items } else { &self.connection.calls };
        crate::lock(calls).remove(&self.id);
    }
}
