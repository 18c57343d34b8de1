//! The names of NATS streams, buckets and subjects. Only ids and validated names may be used in a subject.

use crate::{Order, RunId, WorkerId};

pub const HISTORY_STREAM: &str = "WORKFLOW_HISTORY";
pub const ALL_HISTORY: &str = "history.>";
/// The subject that fences operators. Each operator appends a record here when it starts, and its writes count only
/// while its record is the last.
pub const EPOCH: &str = "history._epoch";

/// The subjects of shared entries: state that outlasts single runs, such as idempotency keys. They are in the history
/// stream, so they are part of the same commits.
pub const ALL_SHARED_ENTRIES: &str = "history._note.>";

pub const EVENT_STREAM: &str = "EVENTS";
pub const ALL_EVENTS: &str = "event.>";

pub const TELEMETRY_STREAM: &str = "TELEMETRY";
pub const ALL_TELEMETRY: &str = "telemetry.>";

pub const TASK_STREAM: &str = "STICKY_TASKS";
pub const ALL_TASKS: &str = "sticky.>";

pub const MEMO_STREAM: &str = "MEMOS";
pub const ALL_MEMOS: &str = "memo.>";

pub const CHECKPOINT_BUCKET: &str = "checkpoints";

/// The subjects of all requests from agents to the operator.
pub const ALL_REQUESTS: &str = "worker.>";
/// The subject of the pulse, which the operator sends to itself to learn whether it could have received a worker's
/// heartbeat.
pub const PULSE: &str = "worker._pulse";

/// The prefix of the subjects on which events from external publishers arrive. `{namespace}.{name}` follows it.
pub const PUBLISHED: &str = "worker._event.";
/// The subject on which a standby operator asks the leader why a run is waiting.
pub const WHY: &str = "operator.why";

/// The prefix under which the workers' account imports the JetStream API.
pub const WORKER_API: &str = "limpet.API";

/// Returns the prefix of every reply subject that a worker may read.
pub fn inbox(worker: &WorkerId) -> String {
    format!("inbox.{worker}")
}

/// Returns the subject of a run's history.
pub fn history(run: &RunId) -> String {
    format!("history.{run}")
}

/// Returns the subject of a shared entry.
pub fn shared_entry(id: &str) -> String {
    format!("history._note.{id}")
}

/// Returns the subject of an event. A namespace contains no dot, and the name must have passed
/// [`crate::check_event_name`].
pub fn event(namespace: &str, name: &str) -> String {
    format!("event.{namespace}.{name}")
}

/// Returns the namespace and the event name in an event's subject.
pub fn parse_event(subject: &str) -> Option<(&str, &str)> {
    subject.strip_prefix("event.")?.split_once('.')
}

/// Returns the subject of a memoized result. Its key is a hash in hexadecimal.
pub fn memo(key: &str) -> String {
    format!("memo.{key}")
}

/// Returns the subject of a run's logs and streamed values.
pub fn telemetry(run: &RunId) -> String {
    format!("telemetry.{run}")
}

/// Returns the run that a history subject belongs to, if it belongs to one.
pub fn parse_history(subject: &str) -> Option<RunId> {
    subject.strip_prefix("history.")?.parse().ok()
}

/// Returns the subject of an order, which has the form `sticky.{kind}.{worker}.{run}` even if its step is not sticky.
///
/// `kind` is the kind of the step for a run order, and otherwise `start`, `stop` or `release`. A batch may
/// have several runs, so the subjects of the kinds `batch` and `recall` end with its id instead.
pub fn order(worker: &WorkerId, order: &Order) -> String {
    let (kind, run) = match order {
        Order::Run(task) => (task.action.kind(), &task.token.run),
        Order::Batch(batch) => return format!("sticky.batch.{worker}.{}", batch.id.0),
        Order::Recall(batch) => return format!("sticky.recall.{worker}.{}", batch.0),
        Order::Start(token, _) => ("start", &token.run),
        Order::Stop(token) => ("stop", &token.run),
        Order::Release(binding) => ("release", &binding.run),
    };
    format!("sticky.{kind}.{worker}.{run}")
}

/// Returns the subject filter of a worker's durable consumer. The consumer is named after the worker's id.
pub fn orders_of(worker: &WorkerId) -> String {
    format!("sticky.*.{worker}.*")
}

/// The kinds of request that an agent can send to the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Heartbeat,
    Report,
    /// A list of reports, from the attempts of one batch.
    Reports,
    Checkpoint,
    Telemetry,
    Emit,
    Transfer,
    /// Asks for a [`crate::store::StoreAccess`].
    Store,
}

impl Request {
    fn name(self) -> &'static str {
        match self {
            Self::Heartbeat => "heartbeat",
            Self::Report => "report",
            Self::Reports => "reports",
            Self::Checkpoint => "checkpoint",
            Self::Telemetry => "telemetry",
            Self::Emit => "emit",
            Self::Transfer => "transfer",
            Self::Store => "store",
        }
    }

    /// Returns the subject on which `worker` sends this kind of request.
    pub fn subject(self, worker: &WorkerId) -> String {
        format!("worker.{worker}.{}", self.name())
    }

    /// Returns the sender and the kind of request that a subject names.
    pub fn parse(subject: &str) -> Option<(WorkerId, Self)> {
        let (worker, name) = subject.strip_prefix("worker.")?.split_once('.')?;
        let request = [
            Self::Heartbeat,
            Self::Report,
            Self::Reports,
            Self::Checkpoint,
            Self::Telemetry,
            Self::Emit,
            Self::Transfer,
            Self::Store,
        ]
        .into_iter()
        .find(|request| request.name() == name)?;
        Some((worker.parse().ok()?, request))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_names_its_sender() {
        let worker: WorkerId = "w-1".parse().unwrap();
        assert_eq!(Request::parse(&Request::Report.subject(&worker)), Some((worker, Request::Report)));
    }

    #[test]
    fn the_operators_own_subjects_belong_to_no_run_or_worker() {
        assert_eq!(parse_history(EPOCH), None);
        assert_eq!(Request::parse(PULSE), None);
    }
}
