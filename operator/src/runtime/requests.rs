//! What arrives over NATS: mostly from agents, which are not trusted.

use std::{collections::HashMap, time::Instant};

use async_nats::{Message, Subject};
use limpet_protocol::{
    Emit, MAX_CHECKPOINT_BYTES, Receipt, Report, RunId, SaveCheckpoint, Telemetry, WorkerId, encode,
    parts::{self, Assembly},
    subjects::{self, Request},
};

use super::{Budget, Runtime, archive::Chore};
use crate::now;

/// What one worker may send. Beyond it, its messages are dropped unread.
const BYTES_PER_SECOND: f64 = (32 << 20) as f64;
const MIN_MESSAGE_COST: usize = 2 << 10;
/// The longest pause between two parts of a report.
const MAX_ASSEMBLY_SECONDS: u64 = 60;

pub struct Senders {
    budget: Budget<WorkerId>,
    assemblies: HashMap<WorkerId, (Instant, Assembly)>,
}

impl Default for Senders {
    fn default() -> Self {
        Self { budget: Budget::new(BYTES_PER_SECOND, 2.0 * BYTES_PER_SECOND), assemblies: HashMap::new() }
    }
}

impl Senders {
    /// The whole payload, or else the receipt for this part.
    fn assemble(&mut self, worker: &WorkerId, header: &str, part: &[u8]) -> Result<Vec<u8>, Receipt> {
        self.assemblies.retain(|_, (touched, _)| touched.elapsed().as_secs() < MAX_ASSEMBLY_SECONDS);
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
    pub(super) async fn hear(&mut self, message: Message) {
        let Message { subject, reply, payload, headers, .. } = message;
        let Some((worker, request)) = Request::parse(&subject) else {
            return self.hear_other(&subject, &payload, reply).await;
        };
        let part = headers.as_ref().and_then(|headers| headers.get(parts::HEADER));
        // A worker can aim an answer at another's subject, but such a message has no reply subject of its own.
        let is_from_worker = reply.is_some() || part.is_some();
        if !is_from_worker || !self.senders.budget.spend(&worker, payload.len().max(MIN_MESSAGE_COST) as f64) {
            return;
        }
        let assembled = match part {
            Some(header) => self.senders.assemble(&worker, header.as_str(), &payload).map(Into::into),
            None => Ok(payload),
        };
        // An agent need not ask for a receipt until the last part.
        let Some(reply) = reply else { return };
        let payload = match assembled {
            Ok(payload) => payload,
            // An agent takes any answer to the last part to mean that the whole is recorded.
            Err(_) if part.is_some_and(|header| parts::is_last(header.as_str())) => return,
            Err(receipt) => return self.storage.nats.tell(reply, encode(&receipt)).await,
        };
        if let Err(error) = self.answer(&worker, request, &payload, reply).await {
            tracing::debug!(%worker, ?request, %error, "cannot read a request");
        }
    }

    async fn hear_other(&mut self, subject: &str, payload: &[u8], reply: Option<Subject>) {
        if subject == subjects::PULSE {
            return self.pulse.hear(&mut self.engine);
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
                Err(error) => self.refuse(reply, format!("the event is not JSON: {error}")),
            }
        }
    }

    async fn answer(
        &mut self,
        worker: &WorkerId,
        request: Request,
        payload: &[u8],
        reply: Subject,
    ) -> serde_json::Result<()> {
        match request {
            Request::Heartbeat => {
                let answer = self.engine.heartbeat(worker, serde_json::from_slice(payload)?, now());
                self.replies.push((reply, encode(&answer)));
            }
            Request::Report => {
                let mut report: Report = serde_json::from_slice(payload)?;
                if let Some(telemetry) = report.telemetry.take() {
                    self.keep_telemetry(worker, &telemetry, None).await;
                }
                self.engine.report(worker, report, now());
                // So a step's end and the next one's start are neighbours, and become one record.
                self.engine.settle(now());
                self.replies.push((reply, encode(&Receipt::default())));
            }
            Request::Telemetry => self.keep_telemetry(worker, &serde_json::from_slice(payload)?, Some(reply)).await,
            Request::Checkpoint => {
                let SaveCheckpoint { token, checkpoint } = serde_json::from_slice(payload)?;
                match self.engine.checkpoint_key(worker, &token).filter(|_| checkpoint.0.len() <= MAX_CHECKPOINT_BYTES)
                {
                    Some(key) => {
                        self.checkpoints.may_exist(&token.run);
                        self.chores.push(Chore::SaveCheckpoint { key, checkpoint, reply });
                    }
                    None => self.refuse(reply, "the attempt is over, or the checkpoint is too large".into()),
                }
            }
            Request::Emit => {
                let Emit { token, number, name, data } = serde_json::from_slice(payload)?;
                match self.engine.namespace_of(worker, &token).map(String::from) {
                    Some(namespace) => {
                        self.emit(&namespace, &name, &data, format!("{}.{}.{number}", token.run, token.number), reply)
                            .await;
                    }
                    None => self.refuse(reply, "the attempt is over".into()),
                }
            }
        }
        Ok(())
    }

    async fn keep_telemetry(&mut self, worker: &WorkerId, telemetry: &Telemetry, reply: Option<Subject>) {
        if self.engine.namespace_of(worker, &telemetry.token).is_some() {
            self.storage.logs.append(telemetry, reply).await;
        } else if let Some(reply) = reply {
            self.refuse(reply, "the attempt is over".into());
        }
    }

    async fn emit(&mut self, namespace: &str, name: &str, data: &serde_json::Value, id: String, reply: Subject) {
        match self.storage.events.admit(namespace, name, data) {
            Ok(subject) => self.storage.nats.store(subject, id, encode(data), Some(reply)).await,
            Err(unsent) => self.refuse(reply, unsent.to_string()),
        }
    }

    fn refuse(&mut self, reply: Subject, cause: String) {
        self.replies.push((reply, encode(&Receipt { refused: Some(cause), error: None })));
    }
}
