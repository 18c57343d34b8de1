//! How other tasks reach the runtime.

use limpet_engine::{Engine, Input};
use limpet_protocol::RunId;
use tokio::sync::{mpsc, oneshot};

use super::archive::{Chore, Purge};

pub enum Command {
    Input(Input),
    Call(Box<dyn FnOnce(&mut Engine) + Send>),
}

/// Feeds a runtime. What is sent before it runs is all taken in before the first decision.
///
/// A runtime that has ended takes the process with it, so no send is checked.
#[derive(Clone)]
pub struct Handle {
    commands: mpsc::UnboundedSender<Command>,
    chores: mpsc::UnboundedSender<Chore>,
}

impl Handle {
    pub(super) fn new(chores: mpsc::UnboundedSender<Chore>) -> (Self, mpsc::UnboundedReceiver<Command>) {
        let (commands, receiver) = mpsc::unbounded_channel();
        (Self { commands, chores }, receiver)
    }

    pub fn send(&self, input: Input) {
        let _ = self.commands.send(Command::Input(input));
    }

    /// Deletes all that a run stored. It must have ended, or be unknown to the engine.
    ///
    /// This does not wait for the loop, which a full store stops until something is deleted.
    pub fn erase(&self, run: RunId) {
        self.send(Input::Forget(run.clone()));
        self.assign(Chore::Purge(Purge::Checkpoints(run.clone())));
        self.assign(Chore::Purge(Purge::Run(run)));
    }

    /// Waits for as long as the history cannot be written.
    pub async fn ask<T: Send + 'static>(&self, question: impl FnOnce(&Engine) -> T + Send + 'static) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        let _ = self.commands.send(Command::Call(Box::new(|engine| drop(sender.send(question(engine))))));
        answer.await.ok()
    }

    /// An agent could not be let in through no fault of its own, so silence proves nothing for now.
    pub fn excuse_silence(&self) {
        let _ = self.commands.send(Command::Call(Box::new(Engine::was_deaf)));
    }

    pub(super) fn assign(&self, chore: Chore) {
        let _ = self.chores.send(chore);
    }
}
