//! Gives an attempt's slot and GPUs back to the engine while a transfer lasts, so that other steps can use them.

use std::{pin::pin, time::Duration};

use limpet_protocol::{Gpus, Token, TransferStage};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::{agent::Agent, seat::Seat};

/// How long a transfer may keep the slot. Giving it up costs up to three entries in the history.
const GRACE_PERIOD: Duration = Duration::from_millis(100);
const HOLD_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Waits for the transfer that comes before a step, and then until the attempt has a slot.
///
/// `gpus` is changed if the engine has given the attempt other devices meanwhile. An item of a batch keeps its `seat`,
/// unless the batch starts without it.
pub async fn fetching<T, E>(
    agent: &Agent,
    token: &Token,
    gpus: &mut Option<Gpus>,
    seat: &mut Option<Seat>,
    fetch: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let mut fetch = pin!(fetch);
    let in_time = match seat {
        Some(seat) => seat.signals.left_behind.run_until_cancelled(&mut fetch).await,
        None => timeout(GRACE_PERIOD, &mut fetch).await.ok(),
    };
    if let Some(result) = in_time {
        return result;
    }
    *seat = None;
    let is_done = CancellationToken::new();
    let finish_fetch = async {
        let fetched = fetch.await;
        is_done.cancel();
        fetched
    };
    let tell_engine = async {
        agent.operator.send_transfer(token, TransferStage::Fetching).await;
        let is_held = is_done.run_until_cancelled(wait_until_held(agent, token)).await.is_some();
        if is_held {
            agent.operator.send_transfer(token, TransferStage::Held).await;
        }
    };
    let (fetched, ()) = tokio::join!(finish_fetch, tell_engine);
    let fetched = fetched?;
    // An order to start is believed only now that the engine knows of the fetch.
    let start = agent.registry().await_start(token);
    agent.operator.send_transfer(token, TransferStage::Fetched).await;
    if let Ok(given) = start.await {
        *gpus = given;
    }
    Ok(fetched)
}

async fn wait_until_held(agent: &Agent, token: &Token) {
    while !agent.store.held().iter().any(|(held, _)| held == token) {
        tokio::time::sleep(HOLD_POLL_INTERVAL).await;
    }
}

/// Waits for a transfer that comes after a step. The attempt must hold no permit for a slot or a GPU.
pub async fn saving<T>(agent: &Agent, token: &Token, save: impl Future<Output = T>) -> T {
    let give_up_slot = async {
        tokio::time::sleep(GRACE_PERIOD).await;
        agent.operator.send_transfer(token, TransferStage::Saving).await;
        std::future::pending::<std::convert::Infallible>().await
    };
    tokio::select! {
        biased;
        saved = save => saved,
        never = give_up_slot => match never {},
    }
}
