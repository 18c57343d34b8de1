//! The agent's main loop, which carries out orders, and its heartbeat loop.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use limpet_protocol::{Incarnation, Order, Outcome, Report};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::timeout,
};

use crate::{agent::Agent, batch, executor, handler, operator_client::RETRY_DELAY, process::GRACE_PERIOD, reporter};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// Starts the agent, and handles orders until SIGTERM arrives or the agent shuts itself down.
pub async fn serve() -> anyhow::Result<()> {
    let mut sigterm = signal(SignalKind::terminate())?;
    let agent = Arc::new(Agent::from_env().await?);
    tracing::info!(worker = agent.config.worker_name, node = agent.node, "started");
    agent.task_tracker.spawn(handler::supervise(Arc::clone(&agent)));
    let discovering = Arc::clone(&agent);
    tokio::spawn(async move { discovering.discover_gpus().await });
    tokio::spawn(send_heartbeats(Arc::clone(&agent)));

    tokio::select! {
        () = agent.operator.receive_orders(|order| handle_order(&agent, order)) => {}
        () = agent.shutdown.cancelled() => {}
        _ = sigterm.recv() => {}
    }
    agent.shutdown.cancel();
    agent.trigger_heartbeat();
    agent.task_tracker.close();
    // The last reports are best effort, because the engine also learns of the worker's loss from Kubernetes.
    let _ = timeout(GRACE_PERIOD + Duration::from_secs(1), agent.task_tracker.wait()).await;
    Ok(())
}

/// Carries out an order without blocking. Orders may arrive more than once, so this is idempotent.
fn handle_order(agent: &Arc<Agent>, order: Order) {
    let shared = Arc::clone(agent);
    match order {
        // The order was for an earlier agent, which may have started it. The engine has counted it as lost.
        Order::Run(task) if task.incarnation.session != agent.session => {}
        Order::Run(task) => {
            let Some(stop) = agent.registry().admit(&task) else { return };
            agent.task_tracker.spawn(async move {
                let lease = Arc::default();
                let report = executor::run(&shared, *task, &stop, &lease, None).await;
                shared.registry().mark_finished(&report.token);
                shared.clean_up_released_bindings();
                reporter::send(&shared, report, lease).await;
            });
        }
        Order::Batch(order) => batch::start(agent, order),
        Order::Recall(batch) => agent.lanes.recall(batch),
        Order::Start(token, gpus) => agent.registry().start(&token, gpus),
        Order::Stop(token) => {
            let needs_report = agent.registry().stop(&token);
            if needs_report {
                let report = Report::from_outcome(token, Outcome::Stopped);
                agent.task_tracker.spawn(async move { reporter::send(&shared, report, Arc::default()).await });
            }
        }
        Order::Release(binding) => {
            agent.registry().release(binding);
            agent.clean_up_released_bindings();
            agent.request_restart_if_due();
        }
    }
}

/// Sends heartbeats, and carries out the orders in their replies. It never returns.
async fn send_heartbeats(agent: Arc<Agent>) {
    let mut handler = agent.handler.subscribe();
    for beat in 0.. {
        let sent_at = Instant::now();
        handler.mark_unchanged();
        let heartbeat = agent.build_heartbeat(beat);
        let reply = agent.operator.send_heartbeat(&heartbeat).await;
        for token in reply.stop {
            handle_order(&agent, Order::Stop(token));
        }
        for binding in reply.release {
            handle_order(&agent, Order::Release(binding));
        }
        if reply.restart_handler {
            restart_handler(&agent, heartbeat.incarnation);
        }
        if reply.accepted {
            agent.operator.renew_lease(sent_at);
        }
        let delay = if reply.accepted { HEARTBEAT_INTERVAL } else { RETRY_DELAY };
        let _ = timeout(delay, handler.changed()).await;
    }
}

/// Restarts the handler, if it is still the incarnation whose restart the engine has allowed.
fn restart_handler(agent: &Agent, allowed: Incarnation) {
    if allowed == agent.incarnation()
        && let Some(connection) = &agent.handler.borrow().connection
    {
        handler::restart_if_due(connection);
    }
}
