//! Carries out a batch order: runs each of its attempts, and reports those that end together in one message.

use std::sync::{Arc, OnceLock};

use futures::{StreamExt, stream::FuturesUnordered};
use limpet_protocol::{Action, Batch, Task};
use tokio::task::unconstrained;
use tokio_util::sync::CancellationToken;

use crate::{agent::Agent, executor, handler::BatchRunner, lanes::Place, reporter};

/// Starts those attempts of a batch that the agent does not have yet.
pub fn start(agent: &Arc<Agent>, Batch { id, lane, tasks }: Batch) {
    // An order for an earlier agent is dropped, as the engine has counted its attempts as lost.
    let current = tasks.into_iter().filter(|task| task.incarnation.session == agent.session);
    let admitted: Vec<_> = current.filter_map(|task| Some((agent.registry().admit(&task)?, task))).collect();
    if !admitted.is_empty() {
        agent.task_tracker.spawn(run(Arc::clone(agent), agent.lanes.enter(id, lane), admitted));
    }
}

async fn run(agent: Arc<Agent>, place: Place, items: Vec<(CancellationToken, Task)>) {
    let Some((_, first @ Task { action: Action::Task(name), .. })) = items.first() else { return };
    let count = items.len();
    let gpus = first.gpus.clone();
    let (runner, seats) = BatchRunner::new(&agent, name, first, count);
    let turn = async {
        let lane = place.wait_for_turn().await?;
        Some((agent.acquire(gpus.as_ref()).await, lane))
    };
    let oversized = OnceLock::new();

    let lease = Arc::default();
    let run_item = async |((stop, task), seat)| {
        // Tokio's budget would make the items yield in groups, which would then be reported apart.
        unconstrained(executor::run(&agent, task, &stop, &lease, Some(seat))).await
    };
    let mut ended = items.into_iter().zip(seats).map(run_item).collect::<FuturesUnordered<_>>().ready_chunks(count);
    let report_all = async {
        while let Some(mut reports) = ended.next().await {
            for report in &mut reports {
                report.oversized_batch = oversized.get().copied();
                agent.registry().mark_finished(&report.token);
            }
            agent.clean_up_released_bindings();
            let shared = Arc::clone(&agent);
            let lease = Arc::clone(&lease);
            agent.task_tracker.spawn(async move { reporter::send_all(&shared, reports, lease).await });
        }
    };
    tokio::join!(runner.run(turn, &oversized), report_all);
}
