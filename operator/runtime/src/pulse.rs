//! The pulse: a message that the operator sends itself through NATS each second, to measure heartbeat timeouts.
//!
//! Pulses arrive only while NATS delivers messages to this operator, so an outage of NATS times out no worker.

use std::time::{Duration, Instant};

use limpet_engine::Engine;
use limpet_protocol::subjects;

const INTERVAL: Duration = Duration::from_secs(1);

/// Sends pulses, and reports those that arrive to the engine.
#[derive(Default)]
pub struct Pulse {
    /// When the last pulse that counted arrived.
    last: Option<Instant>,
}

impl Pulse {
    /// Publishes a pulse each second while the client is connected. Never returns.
    pub async fn publish_periodically(client: async_nats::Client) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            if client.connection_state() == async_nats::connection::State::Connected {
                // A lost pulse counts towards no worker's heartbeat timeout.
                let _ = client.publish(subjects::PULSE, Default::default()).await;
            }
        }
    }

    /// Advances the heartbeat timeouts by one pulse, or restarts them if several pulses have gone missing.
    pub fn on_pulse(&mut self, engine: &mut Engine) {
        match self.last.map(|last| last.elapsed()) {
            // Pulses that queued up during a stall are no proof of passing time.
            Some(gap) if gap < INTERVAL / 2 => return,
            Some(gap) if gap > INTERVAL * 3 => engine.reset_heartbeat_timeouts(),
            _ => engine.pulse(),
        }
        self.last = Some(Instant::now());
    }
}
