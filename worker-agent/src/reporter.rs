//! Sends an attempt's report, and keeps what it refers to in the artifact store until the engine has recorded it.

use std::sync::Arc;

use limpet_artifacts::{Error, Lease, Result};
use limpet_protocol::{Outcome, Report, Token};

use crate::{
    agent::Agent,
    files::{results, slot},
};

/// Sends the report of an attempt that is marked as finished, and waits until the engine has recorded it.
pub async fn send(agent: &Agent, mut report: Report, lease: Arc<Lease>) {
    let token = report.token.clone();
    let mut receipt = while_leased(agent, &token, &lease, agent.operator.send_report(&report)).await;
    if receipt.as_ref().is_ok_and(|receipt| receipt.must_store) {
        receipt = match store_values(agent, &mut report, &lease).await {
            Ok(()) => while_leased(agent, &token, &lease, agent.operator.send_report(&report)).await,
            Err(error) => Err(error),
        };
    }
    if let Err(error) = receipt {
        agent.operator.send_report(&Report::from_outcome(token.clone(), outcome_of_failed_save(error))).await;
    }
    agent.registry().mark_recorded(token);
    agent.request_restart_if_due();
}

/// Moves a report's large values to the store. Meanwhile the attempt counts as running again, so it can be stopped.
async fn store_values(agent: &Agent, report: &mut Report, lease: &Arc<Lease>) -> Result<()> {
    let Report { token, outcome: Outcome::Succeeded { output, .. }, stored, can_store, .. } = report else {
        return Ok(());
    };
    *can_store = false;
    let stop = agent.registry().resume(token);
    let storing = slot::saving(agent, token, results::store_values(agent, token, lease, output, stored));
    let result = stop.run_until_cancelled(storing).await.unwrap_or(Err(Error::Stopped));
    agent.registry().mark_finished(token);
    agent.store.trim_cache();
    result
}

/// Waits for a request to the operator, and renews the lease meanwhile. Fails if some of its content has been removed.
pub async fn while_leased<T>(
    agent: &Agent,
    token: &Token,
    lease: &Arc<Lease>,
    request: impl Future<Output = T>,
) -> Result<T> {
    let renewing = async {
        while let Some(time_left) = lease.time_left() {
            tokio::time::sleep(time_left).await;
            let lease = Arc::clone(lease);
            agent.store.run(token, move |transfer, _| lease.renew_if_due(transfer)).await?;
        }
        Ok(())
    };
    tokio::select! {
        biased;
        reply = request => Ok(reply),
        Err(error) = renewing => Err(error),
    }
}

/// Returns the outcome of an attempt whose step succeeded, but whose files or values could not be stored.
pub fn outcome_of_failed_save(error: Error) -> Outcome {
    match error.cause() {
        Error::Stopped => Outcome::Stopped,
        Error::Missing | Error::Corrupt => {
            Outcome::Lost("its files left the artifact store before they were recorded".into())
        }
        // Running the step again would only repeat its work.
        Error::Invalid(_) => Outcome::failed_permanently(format!("cannot store {error}")),
        _ => Outcome::failed(format!("cannot store {error}")),
    }
}
