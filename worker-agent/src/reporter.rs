//! Sends an attempt's report, and keeps what it refers to in the artifact store until the engine has recorded it.

use std::sync::Arc;

use futures::future::{join_all, select_all};
use limpet_artifacts::{Error, Lease, Result};
use limpet_protocol::{Outcome, Report, Token, encode};

use crate::{
    agent::Agent,
    files::{results, slot},
};

/// The most bytes of reports that go into one message. A larger report has one to itself.
const MAX_LIST_BYTES: usize = 900 << 10;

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

/// The same for the items of a batch, with as few messages and uploads as can be. If that fails, each goes by itself.
pub async fn send_all(agent: &Agent, reports: Vec<Report>, lease: Arc<Lease>) {
    let mut unrecorded = send_together(agent, reports, &lease).await;
    if !unrecorded.is_empty() {
        let stored = store_together(agent, &mut unrecorded, &lease).await;
        if stored.is_ok() {
            unrecorded = send_together(agent, unrecorded, &lease).await;
        }
    }
    join_all(unrecorded.into_iter().map(|report| send(agent, report, Arc::clone(&lease)))).await;
    agent.request_restart_if_due();
}

/// Sends reports in lists, and returns those that the engine has not recorded.
async fn send_together(agent: &Agent, reports: Vec<Report>, lease: &Arc<Lease>) -> Vec<Report> {
    let mut unrecorded = Vec::new();
    let mut reports = reports.into_iter().map(|report| (encode(&report), report)).peekable();
    while let Some((first, report)) = reports.next() {
        let token = report.token.clone();
        let mut list = [b"[", &first[..]].concat();
        let mut listed = vec![report];
        while let Some((next, report)) = reports.next_if(|(next, _)| list.len() + next.len() < MAX_LIST_BYTES) {
            list.push(b',');
            list.extend(next);
            listed.push(report);
        }
        list.push(b']');
        let receipt = while_leased(agent, &token, lease, agent.operator.send_reports(&list)).await;
        for report in listed {
            if receipt.as_ref().is_ok_and(|receipt| !receipt.to_store.contains(&report.token)) {
                agent.registry().mark_recorded(report.token);
            } else {
                unrecorded.push(report);
            }
        }
    }
    unrecorded
}

/// Moves the large values of several reports to the store in one upload. It leaves them as they are if it fails, or if
/// any of the attempts is stopped meanwhile.
async fn store_together(agent: &Agent, reports: &mut [Report], lease: &Arc<Lease>) -> Result<()> {
    let tokens: Vec<_> = reports.iter().map(|report| report.token.clone()).collect();
    let Some(first) = tokens.first() else { return Ok(()) };
    let mut places = Vec::new();
    for Report { outcome, stored, .. } in reports.iter_mut() {
        if let Outcome::Succeeded { output, .. } = outcome {
            places.extend(stored.artifacts.values_mut().chain([output]));
        }
    }
    let values = places.iter().map(|place| (**place).clone()).collect();
    let stops: Vec<_> = tokens.iter().map(|token| Box::pin(agent.registry().resume(token).cancelled_owned())).collect();
    let giving_up_slot = join_all(tokens.iter().map(|token| slot::saving(agent, token, std::future::pending::<()>())));
    let uploaded = tokio::select! {
        uploaded = results::upload_values(agent, first, lease, values) => uploaded,
        _ = select_all(stops) => Err(Error::Stopped),
        _ = giving_up_slot => Err(Error::Stopped),
    };
    for token in &tokens {
        agent.registry().mark_finished(token);
    }
    agent.store.trim_cache();
    for (place, value) in places.into_iter().zip(uploaded?) {
        *place = value;
    }
    for report in reports {
        report.can_store = false;
    }
    Ok(())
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
