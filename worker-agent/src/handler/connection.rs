//! Requests to one handler process, matched with their answers.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicU32, AtomicU64, Ordering},
    },
    time::Instant,
};

use limpet_protocol::{Outcome, Tenancy, encode};
use tokio::{
    io::AsyncWriteExt,
    net::unix::OwnedWriteHalf,
    sync::{SetOnce, mpsc, watch},
};

use super::{
    Departure,
    server::Client,
    wire::{FromHandler, ToHandler},
};
use crate::{attempt::Attempt, logs::Tap, process::Watch};

type Calls = HashMap<u64, mpsc::UnboundedSender<FromHandler>>;

pub struct Connection {
    outbox: mpsc::UnboundedSender<Vec<u8>>,
    calls: Mutex<Calls>,
    next_id: AtomicU64,
    supports: Vec<String>,
    tap: Tap,
    /// How many steps the handler is working on. One that is being stopped does not count.
    running: watch::Sender<usize>,
    served: AtomicU32,
    pub tree: Watch,
    pub opened_at: Instant,
    /// For an HTTP server.
    pub client: Option<Client>,
    /// Set once an HTTP server has answered a step with success.
    pub has_loaded: SetOnce<()>,
    /// The causes of the restarts that wait for running steps. No new step begins while there is one.
    pub holds: watch::Sender<Vec<String>>,
    /// Set to the cause once a task has left the process in a state that cannot be trusted.
    pub damage: SetOnce<String>,
    /// Set to the cause once the pool's `restartAfter` is reached.
    pub worn_out: SetOnce<String>,
    /// Set to have the handler restarted.
    pub dismissal: SetOnce<Departure>,
    /// Set once the handler and all its children are dead.
    pub death: SetOnce<Death>,
}

/// How the agent talks to a handler.
pub enum Transport {
    Socket { writer: OwnedWriteHalf, supports: Vec<String> },
    Http(Client),
}

pub struct Death {
    /// It quotes no line of any step.
    pub account: String,
    /// The handler exited by itself, so what a step printed last may tell why.
    pub is_own_exit: bool,
}

/// Counts a step as running while it lasts.
pub struct Running<'a>(&'a Connection);

pub struct Call<'a> {
    pub id: u64,
    connection: &'a Connection,
    answers: mpsc::UnboundedReceiver<FromHandler>,
}

impl Connection {
    pub fn new(transport: Transport, tree: Watch, tap: Tap) -> Self {
        let (outbox, lines) = mpsc::unbounded_channel();
        let (supports, client) = match transport {
            Transport::Socket { writer, supports } => {
                // On a task of its own, since a handler that is busy may not be reading.
                tokio::spawn(write_lines(lines, writer));
                (supports, None)
            }
            Transport::Http(client) => (Vec::new(), Some(client)),
        };
        Self {
            outbox,
            calls: Mutex::default(),
            next_id: AtomicU64::new(1),
            supports,
            tap,
            running: watch::Sender::new(0),
            served: AtomicU32::new(0),
            tree,
            opened_at: Instant::now(),
            client,
            has_loaded: SetOnce::new(),
            holds: watch::Sender::default(),
            damage: SetOnce::new(),
            worn_out: SetOnce::new(),
            dismissal: SetOnce::new(),
            death: SetOnce::new(),
        }
    }

    fn calls(&self) -> MutexGuard<'_, Calls> {
        crate::lock(&self.calls)
    }

    /// With one slot, all that the handler prints during a step is that step's. With more, nobody here can tell.
    pub async fn begin_step(&self, attempt: &Attempt<'_>) {
        let is_alone = attempt.agent.config.slots == 1;
        self.tap.begin_step(is_alone.then_some(attempt.transcript)).await;
    }

    /// A step that was lost to the handler's exit gets its own last words added to the cause.
    pub async fn end_step(&self, attempt: &Attempt<'_>, outcome: Outcome) -> Outcome {
        self.tap.end_step().await;
        match outcome {
            Outcome::Lost(cause) if self.death.get().is_some_and(|death| death.is_own_exit) => {
                Outcome::Lost(attempt.transcript.explain(cause))
            }
            other => other,
        }
    }

    pub fn count_as_running(&self) -> Running<'_> {
        self.running.send_modify(|count| *count += 1);
        Running(self)
    }

    pub fn watch_running(&self) -> watch::Receiver<usize> {
        self.running.subscribe()
    }

    pub async fn steps_have_ended(&self) {
        // The sender lives in `self`, so the wait cannot fail.
        let _ = self.watch_running().wait_for(|count| *count == 0).await;
    }

    /// Counts one more step, and returns how many this process has served.
    pub fn count_served(&self) -> u32 {
        self.served.fetch_add(1, Ordering::Relaxed).saturating_add(1)
    }

    pub fn is_held(&self) -> bool {
        !self.holds.borrow().is_empty()
    }

    /// The cause of a restart that waits for running steps.
    pub fn hold_that_others_delay(&self) -> Option<String> {
        self.holds.borrow().first().filter(|_| *self.running.borrow() > 0).cloned()
    }

    /// Returns once the handler may take a new step, or is dead.
    pub async fn wait_out_restart(&self) {
        let _ = self.holds.subscribe().wait_for(Vec::is_empty).await;
        if self.damage.get().is_some() || self.dismissal.get().is_some() {
            self.death.wait().await;
        }
    }

    pub fn supports(&self, request: &str) -> bool {
        self.supports.iter().any(|supported| supported == request)
    }

    pub fn open_calls(&self) -> BTreeSet<u64> {
        self.calls().keys().copied().collect()
    }

    pub fn is_idle(&self) -> bool {
        self.calls().len() <= 1
    }

    /// If the handler is gone, its callers learn that from [`Self::death`].
    pub fn send(&self, message: &ToHandler<'_>) {
        let mut line = encode(message);
        line.push(b'\n');
        let _ = self.outbox.send(line);
    }

    pub fn release(&self, tenancy: &Tenancy) {
        self.send(&ToHandler::Release { state_id: tenancy.to_string() });
    }

    pub fn call<'m>(&self, request: impl FnOnce(u64) -> ToHandler<'m>) -> Call<'_> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (sender, answers) = mpsc::unbounded_channel();
        self.calls().insert(id, sender);
        self.send(&request(id));
        Call { id, connection: self, answers }
    }

    pub fn deliver(&self, id: u64, answer: FromHandler) {
        if let Some(call) = self.calls().get(&id) {
            let _ = call.send(answer);
        }
    }

    /// Has the handler restarted, and waits until the old one is dead. The first cause given stands.
    pub async fn dismiss(&self, departure: Departure) -> String {
        let _ = self.dismissal.set(departure);
        self.death.wait().await.account.clone()
    }
}

async fn write_lines(mut lines: mpsc::UnboundedReceiver<Vec<u8>>, mut socket: OwnedWriteHalf) {
    while let Some(line) = lines.recv().await {
        if socket.write_all(&line).await.is_err() {
            return;
        }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.running.send_modify(|count| *count -= 1);
    }
}

impl Call<'_> {
    /// The next message of this call, or why the handler died.
    pub async fn next(&mut self) -> Result<FromHandler, String> {
        tokio::select! {
            biased;
            Some(answer) = self.answers.recv() => Ok(answer),
            death = self.connection.death.wait() => Err(death.account.clone()),
        }
    }

    /// The answer to a request that has no output.
    pub async fn verdict(&mut self) -> Result<(), String> {
        match self.next().await? {
            FromHandler::Error { message, .. } => Err(message),
            _ => Ok(()),
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.connection.calls().remove(&self.id);
    }
}
