//! Interprets the messages that arrive over NATS. Most are requests from agents, which are not trusted.
//!
//! This module does no I/O: it calls the engine and returns [`Effect`]s. So the fuzz target runs all of it.

use std::{collections::HashMap, time::Instant};

use async_nats::{Message, Subject};
use limpet_crds::Timestamp;
use limpet_engine::Engine;
use limpet_protocol::{
    Checkpoint, Emit, MAX_BATCH_SIZE, MAX_CHECKPOINT_BYTES, Receipt, Report, RunId, SaveCheckpoint, Telemetry,
    WorkerId, encode,
    parts::{self, Assembly},
    subjects::{self, Request},
};
use serde_json::Value;

use crate::{pulse::Pulse, rate_limiter::RateLimiter};

/// The rate limit for one worker. Messages beyond it are dropped without being parsed.
const BYTES_PER_SECOND: f64 = (32 << 20) as f64;
/// A smaller message counts as this many bytes against the rate limit.
const MIN_MESSAGE_COST: usize = 2 << 10;
/// The longest pause between two parts of a report.
const MAX_ASSEMBLY_SECONDS: u64 = 60;

/// What the runtime must do in response to a message. `reply` is the subject on which the sender awaits a receipt.
#[derive(Debug)]
pub enum Effect {
    /// Sends a reply once the engine's decisions have been committed.
    ReplyAfterCommit {
        reply: Subject,
        payload: Vec<u8>,
    },
    /// The same for a report.
    Acknowledge(Acknowledgement),
    /// Replies, after the commit, that the request will never be accepted.
    Reject {
        reply: Subject,
        cause: String,
    },
    /// Acknowledges one part of a message at once.
    AcknowledgePart {
        reply: Subject,
        receipt: Receipt,
    },
    StoreTelemetry {
        telemetry: Telemetry,
        reply: Option<Subject>,
    },
    SaveCheckpoint {
        run: RunId,
        key: String,
        checkpoint: Checkpoint,
        reply: Subject,
    },
    /// Replies with access to the artifact store, for a worker's own namespace.
    GrantStore {
        namespace: String,
        reply: Subject,
    },
    /// Stores an external event. `id` is for deduplication.
    StoreEvent {
        namespace: String,
        name: String,
        data: Value,
        id: String,
        reply: Subject,
    },
}

/// The reply to a worker's report.
#[derive(Debug)]
pub struct Acknowledgement {
    pub worker: WorkerId,
    pub reply: Subject,
    pub receipt: Receipt,
    /// Whether the agent takes orders from its receipts.
    pub takes_orders: bool,
}

impl Effect {
    fn reject(reply: Subject, cause: impl Into<String>) -> Self {
        Self::Reject { reply, cause: cause.into() }
    }
}

/// Handles incoming messages, and keeps each worker's rate limit and partly received message.
pub struct RequestHandler {
    rate_limiter: RateLimiter<WorkerId>,
    /// Each partly received message, with the time of its latest part.
    assemblies: HashMap<WorkerId, (Instant, Assembly)>,
    pulse: Pulse,
}

impl Default for RequestHandler {
    fn default() -> Self {
        let rate_limiter = RateLimiter::new(BYTES_PER_SECOND, 2.0 * BYTES_PER_SECOND);
        Self { rate_limiter, assemblies: HashMap::new(), pulse: Pulse::default() }
    }
}

/// The state of a message after one of its parts has arrived.
enum Assembled {
    Whole(Vec<u8>),
    /// With the receipt for this part.
    Incomplete(Receipt),
}

impl RequestHandler {
    /// Handles one NATS message. An agent's message is rate limited and reassembled before it is parsed.
    pub fn handle(&mut self, engine: &mut Engine, message: Message, now: Timestamp) -> Vec<Effect> {
        let Message { subject, reply, payload, headers, .. } = message;
        let Some((worker, request)) = Request::parse(&subject) else {
            return self.handle_other(engine, &subject, &payload, reply).into_iter().collect();
        };
        let part = headers.as_ref().and_then(|headers| headers.get(parts::HEADER)).map(|header| header.as_str());
        // A worker can name another worker's subject as its reply subject. The reply then arrives here, but it has no
        // reply subject of its own.
        let is_from_worker = reply.is_some() || part.is_some();
        if !is_from_worker || part.and_then(parts::count) > Some(parts::MAX_REQUEST_PARTS) {
            return Vec::new();
        }
        let is_within_limit = self.rate_limiter.try_acquire(&worker, payload.len().max(MIN_MESSAGE_COST) as f64);
        if !is_within_limit {
            return Vec::new();
        }

        let assembled = part.map(|header| self.assemble(&worker, header, &payload));
        // An agent need not ask for a receipt until the last part.
        let Some(reply) = reply else { return Vec::new() };
        let payload = match assembled {
            None => payload,
            Some(Assembled::Whole(whole)) => whole.into(),
            // An agent takes any reply to the last part to mean that the whole message is recorded.
            Some(Assembled::Incomplete(_)) if part.is_some_and(parts::is_last) => return Vec::new(),
            Some(Assembled::Incomplete(receipt)) => return vec![Effect::AcknowledgePart { reply, receipt }],
        };
        handle_request(engine, &worker, request, &payload, reply, now).unwrap_or_else(|error| {
            tracing::debug!(%worker, ?request, %error, "cannot read a request");
            Vec::new()
        })
    }

    fn assemble(&mut self, worker: &WorkerId, header: &str, part: &[u8]) -> Assembled {
        self.assemblies.retain(|_, (updated_at, _)| updated_at.elapsed().as_secs() < MAX_ASSEMBLY_SECONDS);
        let mut assembly = self.assemblies.remove(worker).map(|(_, assembly)| assembly).unwrap_or_default();
        if let Some(whole) = assembly.add(header, part) {
            return Assembled::Whole(whole);
        }
        if !assembly.has_begun() {
            let error = Some("the parts before this one are missing".into());
            return Assembled::Incomplete(Receipt { error, ..Receipt::default() });
        }
        self.assemblies.insert(worker.clone(), (Instant::now(), assembly));
        Assembled::Incomplete(Receipt::default())
    }

    /// Handles a pulse, a query for why a run is waiting, or an event from a publisher.
    fn handle_other(
        &mut self,
        engine: &mut Engine,
        subject: &str,
        payload: &[u8],
        reply: Option<Subject>,
    ) -> Option<Effect> {
        if subject == subjects::PULSE {
            self.pulse.on_pulse(engine);
            return None;
        }
        let reply = reply?;
        if subject == subjects::WHY {
            let candidates = serde_json::from_slice::<RunId>(payload).ok().and_then(|run| engine.why(&run));
            return Some(Effect::ReplyAfterCommit { reply, payload: encode(&candidates.unwrap_or_default()) });
        }
        let (namespace, name) = subject.strip_prefix(subjects::PUBLISHED)?.split_once('.')?;
        Some(match serde_json::from_slice(payload) {
            Ok(data) => {
                let id = uuid::Uuid::new_v4().to_string();
                Effect::StoreEvent { namespace: namespace.into(), name: name.into(), data, id, reply }
            }
            Err(error) => Effect::reject(reply, format!("the event is not JSON: {error}")),
        })
    }
}

/// Takes the end of an attempt's log from its report, and returns the effect that stores it.
fn take_telemetry(engine: &Engine, worker: &WorkerId, report: &mut Report) -> Option<Effect> {
    let telemetry =
        report.telemetry.take().filter(|telemetry| engine.namespace_of(worker, &telemetry.token).is_some())?;
    Some(Effect::StoreTelemetry { telemetry, reply: None })
}

/// Handles a complete request from a worker's agent. Fails if the payload cannot be parsed.
fn handle_request(
    engine: &mut Engine,
    worker: &WorkerId,
    request: Request,
    payload: &[u8],
    reply: Subject,
    now: Timestamp,
) -> serde_json::Result<Vec<Effect>> {
    let mut effects = Vec::new();
    match request {
        Request::Heartbeat => {
            let response = engine.heartbeat(worker, serde_json::from_slice(payload)?, now);
            effects.push(Effect::ReplyAfterCommit { reply, payload: encode(&response) });
        }
        Request::Report => {
            let mut report: Report = serde_json::from_slice(payload)?;
            effects.extend(take_telemetry(engine, worker, &mut report));
            let takes_orders = report.takes_orders;
            let receipt = engine.report(worker, report, now);
            // Scheduling now makes a step's end and the next step's start adjacent entries, which share one record.
            engine.schedule(now);
            effects.push(Effect::Acknowledge(Acknowledgement { worker: worker.clone(), reply, receipt, takes_orders }));
        }
        Request::Reports => {
            let mut reports: Vec<Report> = serde_json::from_slice(payload)?;
            reports.truncate(MAX_BATCH_SIZE as usize);
            for report in &mut reports {
                effects.extend(take_telemetry(engine, worker, report));
            }
            let receipt = engine.reports(worker, reports, now);
            engine.schedule(now);
            effects.push(Effect::Acknowledge(Acknowledgement {
                worker: worker.clone(),
                reply,
                receipt,
                takes_orders: true,
            }));
        }
        Request::Transfer => {
            engine.transfer(worker, serde_json::from_slice(payload)?, now);
            effects.push(Effect::ReplyAfterCommit { reply, payload: encode(&Receipt::default()) });
        }
        Request::Store => {
            let namespace = engine.namespace_of_worker(worker);
            effects.extend(namespace.map(|namespace| Effect::GrantStore { namespace: namespace.into(), reply }));
        }
        Request::Telemetry => {
            let telemetry: Telemetry = serde_json::from_slice(payload)?;
            effects.push(match engine.namespace_of(worker, &telemetry.token) {
                Some(_) => Effect::StoreTelemetry { telemetry, reply: Some(reply) },
                None => Effect::reject(reply, "the attempt is over"),
            });
        }
        Request::Checkpoint => {
            let SaveCheckpoint { token, checkpoint } = serde_json::from_slice(payload)?;
            effects.push(match engine.checkpoint_key(worker, &token) {
                Some(key) if checkpoint.0.len() <= MAX_CHECKPOINT_BYTES => {
                    Effect::SaveCheckpoint { run: token.run, key, checkpoint, reply }
                }
                _ => Effect::reject(reply, "the attempt is over, or the checkpoint is too large"),
            });
        }
        Request::Emit => {
            let Emit { token, number, name, data } = serde_json::from_slice(payload)?;
            let id = format!("{}.{}.{number}", token.run, token.number);
            effects.push(match engine.namespace_of(worker, &token) {
                Some(namespace) => Effect::StoreEvent { namespace: namespace.into(), name, data, id, reply },
                None => Effect::reject(reply, "the attempt is over"),
            });
        }
    }
    Ok(effects)
}
