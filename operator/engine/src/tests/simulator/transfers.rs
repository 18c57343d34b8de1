//! Simulates how an agent fetches an attempt's files, and stores its results, checkpoints and workspace.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use limpet_protocol::{
    BindingId, BlobId, Gpus, Outcome, Reference, Report, Save, Task, TaskFiles, Token, TransferStage, TransferUpdate,
    Transfers,
};

use super::{
    World,
    agent::{Agent, Machine},
    artifact_store::{Holds, blobs_in},
    world::SimEvent,
};

/// A transfer that takes longer gives up its slot.
const GRACE_PERIOD: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// A checkpoint's mark is this much above the number of its attempt.
const CHECKPOINT_MARKS: u32 = 1 << 20;

/// An attempt that is on the worker before or after its step.
pub struct Transfer {
    pub task: Task,
    stage: Stage,
    has_yielded: bool,
    is_held: bool,
}

enum Stage {
    Fetching,
    Fetched,
    /// With the report of the step, and the workspace as the step left it.
    Saving(Box<Report>, Option<Snapshot>),
}

/// A capture of a workspace, with its sequence.
type Snapshot = (u64, BTreeSet<u32>);

impl Agent {
    pub fn describe_transfers(&self) -> Transfers {
        let held = self.transfers.iter().filter(|(_, transfer)| transfer.is_held);
        Transfers {
            awaiting_start: self.transfers.keys().filter(|token| self.awaits_start(token)).cloned().collect(),
            held: held.map(|(token, _)| (token.clone(), "the artifact store cannot be reached".into())).collect(),
            ..Transfers::default()
        }
    }

    /// An order to start is believed only once the engine knows of the fetch.
    fn awaits_start(&self, token: &Token) -> bool {
        let is_fetched = self.transfers.get(token).is_some_and(|transfer| matches!(transfer.stage, Stage::Fetched));
        let next_update = self.updates.get(token).and_then(VecDeque::front);
        is_fetched && !matches!(next_update, Some(TransferStage::Fetching | TransferStage::Held))
    }
}

impl Machine {
    fn capture(&mut self, binding: &BindingId) -> Snapshot {
        let sequence = self.agent.as_mut().unwrap().sequences.get_mut(binding).unwrap();
        *sequence += 1;
        (*sequence, self.files[binding].clone())
    }
}

fn persistent_binding(task: &Task) -> Option<&BindingId> {
    task.binding.as_ref().filter(|_| task.files.as_ref().is_some_and(|files| files.persists_workspace))
}

impl World {
    pub(super) fn begin_fetch(&mut self, index: usize, task: Task) {
        self.begin_transfer(index, task, Stage::Fetching);
    }

    /// Captures the files of a step that has succeeded, and begins to upload them.
    pub(super) fn begin_save(&mut self, index: usize, task: Task, report: Report) {
        let snapshot = persistent_binding(&task).map(|binding| self.machines[index].capture(binding));
        self.begin_transfer(index, task, Stage::Saving(Box::new(report), snapshot));
    }

    fn begin_transfer(&mut self, index: usize, task: Task, stage: Stage) {
        let length = if self.rng.bool() { self.millis(1..100) } else { self.millis(100..4000) };
        let token = task.token.clone();
        let agent = self.machines[index].agent.as_mut().unwrap();
        agent.transfers.insert(token.clone(), Transfer { task, stage, has_yielded: false, is_held: false });
        let session = agent.incarnation.session;
        if length > GRACE_PERIOD {
            self.yield_slot(index, &token);
        }
        self.after(length, SimEvent::TransferEnds(index, session, token));
    }

    pub(super) fn yield_slot(&mut self, index: usize, token: &Token) {
        let transfer = self.machines[index].agent.as_mut().unwrap().transfers.get_mut(token).unwrap();
        if !transfer.has_yielded {
            transfer.has_yielded = true;
            let is_fetching = matches!(transfer.stage, Stage::Fetching);
            self.queue_update(index, token, if is_fetching { TransferStage::Fetching } else { TransferStage::Saving });
        }
    }

    pub(super) fn reaches_store(&self, index: usize) -> bool {
        !self.artifacts.is_down && !self.machines[index].is_cut_off
    }

    pub(super) fn end_transfer(&mut self, index: usize, session: u64, token: &Token) {
        let is_held = !self.reaches_store(index);
        let Some(agent) = self.machines[index].agent_of(session) else { return };
        let Some(transfer) = agent.transfers.get_mut(token) else { return };
        let is_newly_held_fetch = is_held && !transfer.is_held && matches!(transfer.stage, Stage::Fetching);
        transfer.is_held = is_held;
        if is_held {
            self.audit.coverage.holds += 1;
            self.yield_slot(index, token);
            if is_newly_held_fetch {
                self.queue_update(index, token, TransferStage::Held);
            }
            return self.after(RETRY_DELAY, SimEvent::TransferEnds(index, session, token.clone()));
        }
        let transfer = agent.transfers.remove(token).unwrap();
        match transfer.stage {
            Stage::Saving(report, snapshot) => self.finish_save(index, &transfer.task, *report, snapshot),
            Stage::Fetching | Stage::Fetched => self.finish_fetch(index, transfer),
        }
    }

    fn finish_fetch(&mut self, index: usize, transfer: Transfer) {
        let task = &transfer.task;
        let token = task.token.clone();
        let has_inputs = blobs_in([&task.input]).iter().all(|blob| self.artifacts.blobs.contains_key(blob));
        if !has_inputs || !self.restore(index, task) {
            assert!(!self.audit.is_running(&token), "a file of {token:?} is missing");
            return self.report(index, Report::from_outcome(token, Outcome::failed("a file is missing".into())));
        }
        if !transfer.has_yielded {
            return self.begin_step_if_current(index, transfer.task);
        }
        let agent = self.machines[index].agent.as_mut().unwrap();
        agent.transfers.insert(token.clone(), Transfer { stage: Stage::Fetched, ..transfer });
        self.queue_update(index, &token, TransferStage::Fetched);
    }

    /// Restores a persistent workspace that this agent does not have yet. Returns whether the store had all of it.
    fn restore(&mut self, index: usize, task: &Task) -> bool {
        let (Some(binding), Some(TaskFiles { save, checkpoint, .. })) =
            (persistent_binding(task), task.files.as_deref())
        else {
            return true;
        };
        let Machine { agent, files, .. } = &mut self.machines[index];
        let sequences = &mut agent.as_mut().unwrap().sequences;
        if let Some(save) = save.filter(|_| !sequences.contains_key(binding)) {
            let Some(Holds::Workspace(marks)) = self.artifacts.get(&save.listing) else { return false };
            files.insert(binding.clone(), marks.clone());
            self.audit.coverage.restores += 1;
        }
        let sequence = sequences.entry(binding.clone()).or_default();
        *sequence = save.map_or(0, |save| save.sequence).max(*sequence);

        let Some(checkpoint) = checkpoint else { return true };
        let Some(Holds::Checkpoint(mark)) = self.artifacts.get(checkpoint) else { return false };
        let has_its_files = files[binding].contains(mark);
        assert!(has_its_files || !self.audit.is_running(&task.token), "a checkpoint came with older files");
        self.audit.coverage.resumed_checkpoints += 1;
        true
    }

    pub(super) fn start_fetched(&mut self, index: usize, token: &Token, gpus: Option<Gpus>) {
        let agent = self.machines[index].agent.as_mut().unwrap();
        if agent.awaits_start(token) {
            let task = agent.transfers.remove(token).unwrap().task;
            self.begin_step_if_current(index, Task { gpus, ..task });
        }
    }

    fn finish_save(&mut self, index: usize, task: &Task, mut report: Report, snapshot: Option<Snapshot>) {
        for name in task.files.iter().flat_map(|files| files.artifacts.keys()) {
            let file = Reference::File { name: name.clone(), content: self.upload(Holds::File), executable: false };
            report.stored.artifacts.insert(name.clone(), file.to_value());
        }
        if let (Outcome::Succeeded { output, .. }, Some(true)) = (&mut report.outcome, task.input["large"].as_bool()) {
            *output = Reference::Value { content: self.upload(Holds::Value(output.take())), holds: None }.to_value();
        }
        report.stored.save = snapshot.map(|snapshot| self.save(snapshot));
        self.report(index, report);
    }

    fn save(&mut self, (sequence, marks): Snapshot) -> Save {
        Save { sequence, listing: self.upload(Holds::Workspace(marks)) }
    }

    /// Lets a running step change its persistent workspace, and take a checkpoint.
    pub(super) fn take_checkpoint(&mut self, index: usize, session: u64, token: &Token) {
        let reaches_store = self.reaches_store(index);
        let machine = &mut self.machines[index];
        let running = machine.agent_of(session).and_then(|agent| agent.running.get(token));
        let Some(binding) = running.and_then(|running| persistent_binding(&running.task)).cloned() else { return };
        let mark = CHECKPOINT_MARKS + token.number;
        machine.files.get_mut(&binding).unwrap().insert(mark);
        let snapshot = machine.capture(&binding);
        if reaches_store {
            let checkpoint = self.upload(Holds::Checkpoint(mark));
            let save = self.save(snapshot);
            self.queue_update(index, token, TransferStage::Checkpointed { checkpoint, save });
        }
    }

    /// An attempt's updates are sent one at a time, and each is repeated until it is answered.
    fn queue_update(&mut self, index: usize, token: &Token, stage: TransferStage) {
        let agent = self.machines[index].agent.as_mut().unwrap();
        agent.updates.entry(token.clone()).or_default().push_back(stage);
        self.send_update(index, token);
    }

    pub(super) fn send_update(&mut self, index: usize, token: &Token) {
        let machine = &self.machines[index];
        let next = machine.agent.as_ref().and_then(|agent| agent.updates.get(token)?.front());
        let Some(stage) = next.cloned() else { return };
        let id = machine.facts.id.clone();
        if let TransferStage::Checkpointed { checkpoint, save } = &stage
            && !self.renew_lease(index, [checkpoint.at.blob, save.listing.at.blob].into())
        {
            return self.drop_update(index, &TransferUpdate { token: token.clone(), stage });
        }
        self.send(index, SimEvent::Update(index, id, TransferUpdate { token: token.clone(), stage }));
    }

    /// Goes on to an attempt's next update.
    pub(super) fn drop_update(&mut self, index: usize, TransferUpdate { token, stage }: &TransferUpdate) {
        let queue = self.machines[index].agent.as_mut().and_then(|agent| agent.updates.get_mut(token));
        if let Some(queue) = queue.filter(|queue| queue.front() == Some(stage)) {
            queue.pop_front();
            self.send_update(index, token);
        }
    }

    /// Keeps the content of a report in the store, or turns the report into a loss if that is too late.
    pub(super) fn leased(&mut self, index: usize, report: Report) -> Report {
        let Outcome::Succeeded { output, .. } = &report.outcome else { return report };
        let mut blobs = blobs_in(report.stored.artifacts.values().chain([output]));
        blobs.extend(report.stored.save.map(|save| save.listing.at.blob));
        if self.renew_lease(index, blobs) {
            return report;
        }
        Report::from_outcome(report.token, Outcome::Lost("its files left the artifact store".into()))
    }

    /// Returns `false` if the agent finds that some of the content is gone.
    fn renew_lease(&mut self, index: usize, blobs: BTreeSet<BlobId>) -> bool {
        !self.reaches_store(index) || self.artifacts.keep(&blobs, self.now)
    }
}
