//! The streams in NATS. Any replica may read them and add events, but only the leader writes the history.

use crate::{
    events::EventLog,
    history::History,
    logs::Logs,
    nats::{Nats, NatsOptions},
    retry::retry_with_deadline,
};

/// A NATS connection, and the streams of histories, events and logs.
#[derive(Clone)]
pub struct Storage {
    pub nats: Nats,
    pub history: History,
    pub events: EventLog,
    pub logs: Logs,
}

impl Storage {
    /// Connects to NATS, and creates the streams or brings them up to date.
    pub async fn open(options: &NatsOptions) -> anyhow::Result<Self> {
        let nats = Nats::connect(options).await?;
        let open =
            || async { Ok((History::open(&nats).await?, EventLog::open(&nats).await?, Logs::open(&nats).await?)) };
        let (history, events, logs) = retry_with_deadline("set up JetStream", open).await?;
        Ok(Self { nats, history, events, logs })
    }

    /// Deletes a run's logs and history.
    ///
    /// The history is deleted last, because a partly deleted run is found again through its history.
    pub async fn delete_run(&self, run: &limpet_protocol::RunId) -> anyhow::Result<()> {
        self.logs.delete_run(run).await?;
        self.history.delete_run(run).await
    }
}
