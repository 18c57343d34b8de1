//! The operator's own use of the artifact store, whose client blocks.

use std::{sync::Arc, time::Duration};

use limpet_artifacts::{Client, Error, HttpConnection, Monitor, Transfer, read_value};
use limpet_engine::{Input, Load};
use limpet_store::{Right, StoreLink};
use tokio::sync::Semaphore;

use crate::handle::Handle;

/// How many calls to the store are in progress at once. Each has a thread, and may hold a large value.
const MAX_CALLS: usize = 8;
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// The artifact store, as the runtime reaches it.
#[derive(Clone)]
pub struct Artifacts {
    pub link: StoreLink,
    calls: Arc<Semaphore>,
}

impl Artifacts {
    pub fn new(link: StoreLink) -> Self {
        Self { link, calls: Arc::new(Semaphore::new(MAX_CALLS)) }
    }

    /// Runs `work` on a blocking thread. Its requests are not retried.
    pub async fn call<T: Send + 'static>(
        &self,
        right: Right,
        work: impl FnOnce(&Client, Transfer<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let _turn = self.calls.acquire().await;
        let access = self.link.access(right);
        let done = tokio::task::spawn_blocking(move || {
            let client = Client::new(HttpConnection::new(access));
            work(&client, client.transfer(&Monitor::with_patience(Duration::ZERO)))
        });
        done.await.unwrap_or(Err(Error::Stopped))
    }
}

/// Reads values for the engine, and gives them to it. It waits for the store for as long as the engine knows the run.
pub async fn load(artifacts: Option<Artifacts>, handle: Handle, Load { run, namespace, contents }: Load) {
    let Some(artifacts) = artifacts else {
        let failures = contents.iter().map(|content| (content.digest, Err("there is no artifact store".into())));
        return handle.send(Input::Values(run, failures.collect()));
    };
    loop {
        let contents = contents.clone();
        let read = artifacts.call(Right::Read(namespace.clone()), move |_, transfer| {
            let read_one = |content| match read_value(&transfer, content) {
                Err(held @ Error::Held(_)) => Err(held),
                value => Ok((content.digest, value.map_err(|error| error.to_string()))),
            };
            contents.iter().map(read_one).collect()
        });
        match read.await {
            Ok(values) => return handle.send(Input::Values(run, values)),
            Err(error) => tracing::debug!(%run, "cannot load a value yet: {error}"),
        }
        tokio::time::sleep(RETRY_DELAY).await;
        let id = run.clone();
        if handle.query(move |engine| engine.knows(&id)).await != Some(true) {
            return;
        }
    }
}
