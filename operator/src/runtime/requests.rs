//! Handles the messages that arrive over NATS. Most are requests from agents, which are not trusted.

use std::{collections::HashMap, time::Instant};

use async_nats::{Message, Subject};
use limpet_protocol::{
    Emit, MAX_CHECKPOINT_BYTES, Receipt, Report, RunId, SaveCheckpoint, Telemetry, WorkerId, encode,
    parts::{self, Assembly},
    subjects::{self, Request},
};

use super::{RateLimiter, Runtime, background::StorageOp};
use crate::now;

/// The rate limit for one worker. Messages beyond it are dropped without being parsed.
const BYTES_PER_SECOND: f64 = (32 << 20) as f64;
/// A smaller message counts as this many bytes against the rate limit.
const MIN_MESSAGE_COST: usize = 2 << 10;
/// The longest pause between two parts of a report.
const MAX_ASSEMBLY_SECONDS: u64 = 60;

/// The state that is kept for each worker's incoming requests: its rate limit and its partly received message.
pub struct RequestIntake {
    rate_limiter: RateLimiter<WorkerId>,
    /// Each partly received message, with the time of its latest part.
    assemblies: HashMap<WorkerId, (Instant, Assembly)>,
}

impl Default for RequestIntake {
    fn default() -> Self {
        Self { rate_limiter: RateLimiter::new(BYTES_PER_SECOND, 2.0 * BYTES_PER_SECOND), assemblies: HashMap::new() }
    }
}

impl RequestIntake {
    /// Adds one part of a message. Returns the whole payload if it is now complete, and otherwise the part's receipt.
    fn assemble(&mut self, worker: &WorkerId, header: &str, part: &[u8]) -> Result<Vec<u8>, Receipt> {
        self.assemblies.retain(|_, (updated_at, _)| updated_at.elapsed().as_secs() < MAX_ASSEMBLY_SECONDS);
        let mut assembly = self.assemblies.remove(worker).map(|(_, assembly)| assembly).unwrap_or_default();
        if let Some(whole) = assembly.add(header, part) {
            return Ok(whole);
        }
        if !assembly.has_begun() {
            return Err(Receipt { error: Some("the parts before this one are missing".into()), refused: None });
        }
        self.assemblies.insert(worker.clone(), (Instant::now(), assembly));
        Err(Receipt::default())
    }
}

impl Runtime {
    /// Handles one NATS message. An agent's message is rate limited and reassembled before it is parsed.
    pub(super) async fn handle_message(&mut self, message: Message) {
        let Message { subject, reply, payload, headers, .. } = message;
        let Some((worker, request)) = Request::parse(&subject) else {
            return self.handle_non_agent_message(&subject, &payload, reply).await;
        };
        let part = headers.as_ref().and_then(|headers| headers.get(parts::HEADER));
        // A worker can name another worker's subject as its reply subject. The reply then arrives here, but it has no
        // reply subject of its own.
        let is_from_worker = reply.is_some() || part.is_some();
        if !is_from_worker {
            return;
        }
        let cost = payload.len().max(MIN_MESSAGE_COST) as f64;
        let is_within_limit = self.intake.rate_limiter.try_acquire(&worker, cost);
        if !is_within_limit {
            return;
        }
        let assembled = match part {
            Some(header) => self.intake.assemble(&worker, header.as_str(), &payload).map(Into::into),
            None => Ok(payload),
        };
        // An agent need not ask for a receipt until the last part.
        let Some(reply) = reply else { return };
        let payload = match assembled {
            Ok(payload) => payload,
            // An agent takes any reply to the last part to mean that the whole message is recorded.
            Err(_) if part.is_some_and(|header| parts::is_last(header.as_str())) => return,
            Err(receipt) => return self.storage.nats.tell(reply, encode(&receipt)).await,
        };
        if let Err(error) = self.handle_request(&worker, request, &payload, reply).await {
            tracing::debug!(%worker, ?request, %error, "cannot read a request");
        }
    }

    /// Handles a pulse, a query for why a run is waiting, or an event from a publisher.
    async fn handle_non_agent_message(&mut self, subject: &str, payload: &[u8], reply: Option<Subject>) {
        if subject == subjects::PULSE {
            self.pulse.on_pulse(&mut self.engine);
            return;
        }
        let Some(reply) = reply else { return };
        if subject == subjects::WHY {
            let candidates = serde_json::from_slice::<RunId>(payload).ok().and_then(|run| self.engine.why(&run));
            self.replies.push((reply, encode(&candidates.unwrap_or_default())));
        } else if let Some((namespace, name)) =
            subject.strip_prefix(subjects::PUBLISHED).and_then(|it| it.split_once('.'))
        {
            match serde_json::from_slice(payload) {
                Ok(data) => self.emit(namespace, name, &data, uuid::Uuid::new_v4().to_string(), reply).await,
                Err(error) => self.reject(reply, format!("the event is not JSON: {error}")),
            }
        }
    }

    /// Handles a complete request from a worker's agent. Fails if the payload cannot be parsed.
    async fn handle_request(
        &mut self,
        worker: &WorkerId,
        request: Request,
        payload: &[u8],
        reply: Subject,
    ) -> serde_json::Result<()> {
        match request {
            Request::Heartbeat => {
                let response = self.engine.heartbeat(worker, serde_json::from_slice(payload)?, now());
                self.replies.push((reply, encode(&response)));
            }
            Request::Report => {
                let mut report: Report = serde_json::from_slice(payload)?;
                if let Some(telemetry) = report.telemetry.take() {
                    self.store_telemetry(worker, &telemetry, None).await;
                }
                self.engine.report(worker, report, now());
                // Deciding now makes a step's end and the next step's start adjacent entries, which share one record.
                self.engine.settle(now());
                self.replies.push((reply, encode(&Receipt::default())));
            }
            Request::Telemetry => self.store_telemetry(worker, &serde_json::from_slice(payload)?, Some(reply)).await,
            Request::Checkpoint => {
                let SaveCheckpoint { token, checkpoint } = serde_json::from_slice(payload)?;
                match self.engine.checkpoint_key(worker, &token) {
                    Some(key) if checkpoint.0.len() <= MAX_CHECKPOINT_BYTES => {
                        self.checkpoints.track(&token.run);
                        self.storage_ops.push(StorageOp::SaveCheckpoint { key, checkpoint, reply });
                    }
                    _ => self.reject(reply, "the attempt is over, or the checkpoint is too large".into()),
                }
            }
            Request::Emit => {
                let Emit { token, number, name, data } = serde_json::from_slice(payload)?;
                match self.engine.namespace_of(worker, &token).map(String::from) {
                    Some(namespace) => {
                        let id = format!("{}.{}.{number}", token.run, token.number);
                        self.emit(&namespace, &name, &data, id, reply).await;
                    }
                    None => self.reject(reply, "the attempt is over".into()),
                }
            }
        }
        Ok(())
    }

    /// Stores a batch of logs and streamed values, unless the worker no longer has the attempt.
    async fn store_telemetry(&mut self, worker: &WorkerId, telemetry: &Telemetry, reply: Option<Subject>) {
        if self.engine.namespace_of(worker, &telemetry.token).is_some() {
            self.storage.logs.append(telemetry, reply).await;
        } else if let Some(reply) = reply {
            self.reject(reply, "the attempt is over".into());
        }
    }

    /// Stores an event under the deduplication ID `id`, or rejects it if it is invalid or over the rate limit.
    async fn emit(&mut self, namespace: &str, name: &str, data: &serde_json::Value, id: String, reply: Subject) {
        match self.storage.events.admit(namespace, name, data) {
            Ok(subject) => self.storage.nats.publish_to_stream(subject, id, encode(data), Some(reply)).await,
            Err(error) => self.reject(reply, error.to_string()),
        }
    }

    /// Queues a reply that rejects the request. It is sent after the next commit.
    fn reject(&mut self, reply: Subject, cause: String) {
        self.replies.push((reply, encode(&Receipt { refused: Some(cause), error: None })));
    }
}
