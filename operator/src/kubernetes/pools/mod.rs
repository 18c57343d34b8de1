//! The WorkerPool controller, which keeps the desired number of Workers at the current revision.
//!
//! Each reconcile does the following:
//!
//! 1. Updates the pool's PodDisruptionBudget ([`budget`]).
//! 2. Computes the desired number of replicas ([`autoscale`]).
//! 3. Creates, retires and reinstates Workers ([`plan`]). The Worker controller deletes a retired Worker once it has
//!    drained.
//! 4. Writes the pool's status ([`status`]).

mod autoscale;
mod budget;
mod capacity;
mod cordons;
mod plan;
mod status;

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::StreamExt;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::{
    Api, ResourceExt,
    api::ListParams,
    runtime::{Controller, controller, controller::Action},
};
use limpet_crds::{
    LastSeen, Timestamp, Worker, WorkerPool, WorkerPoolSpec, WorkerPoolStatus, WorkerSettings, WorkerSpec, labels,
};
use limpet_protocol::encode;
use serde_json::json;

use self::{
    autoscale::ExpectedWorker,
    budget::Budgets,
    cordons::Cordons,
    plan::{Change, Member},
};
use super::{
    Replica, api, backoff::Rejection, cache::key_of, pods::node_of, recent_warmth, shared::ReconcileRequests,
    shared::Shared,
};
use crate::{
    lock, now,
    projection::{self, digest, truncate_name},
};

const RETRY: Duration = Duration::from_secs(3);

/// How often an autoscaled pool polls the engine for its demand, which cannot be watched.
const AUTOSCALE_INTERVAL: Duration = Duration::from_secs(1);

/// The desired state of a pool, and the inputs for deciding how to reach it.
#[derive(Default)]
struct DesiredState {
    revision: String,
    replicas: u32,
    last_seen: Option<LastSeen>,
    /// When each idle Worker became idle, by name. It is filled in only for autoscaled pools.
    idle_since: HashMap<String, Timestamp>,
    /// The ordinals that hard runs are pinned to. It is filled in only when a Worker may have to be created.
    pinned: Vec<u32>,
    cordons: Cordons,
}

/// Whether a pool's Workers were already as desired.
#[derive(PartialEq, Eq)]
enum Convergence {
    Settled,
    Changing,
}

/// A pool's UID and generation.
type PoolVersion = (Option<String>, Option<i64>);

/// The state that `reconcile` keeps between calls.
struct Context {
    shared: Arc<Shared>,
    budgets: Budgets,
    rejections: Mutex<HashMap<PoolVersion, Rejection>>,
}

/// Runs the controller, which reconciles the pools named by `requests`.
pub async fn run(shared: Arc<Shared>, requests: ReconcileRequests<WorkerPool>) {
    let error_policy = |pool: Arc<WorkerPool>, error: &kube::Error, _| {
        tracing::warn!(namespace = pool.namespace(), pool = pool.name_any(), "{}", api::describe(error));
        Action::requeue(RETRY)
    };
    let store = shared.cache.pools.clone();
    let context = Context { shared, budgets: Budgets::default(), rejections: Mutex::default() };
    Controller::for_stream(futures::stream::pending(), store)
        .with_config(controller::Config::default().concurrency(8))
        .reconcile_on(requests)
        .run(reconcile, error_policy, Arc::new(context))
        .for_each(async |_| {})
        .await;
}

#[tracing::instrument(skip_all, fields(namespace = pool.namespace(), pool = pool.name_any()))]
async fn reconcile(pool: Arc<WorkerPool>, context: Arc<Context>) -> kube::Result<Action> {
    if pool.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let shared = &context.shared;
    let workers = shared.cache.workers.state_filter(|worker| is_owned_by(worker, &pool));
    let workers: Vec<&Worker> = workers.iter().map(|worker| &**worker).collect();
    let mut desired = DesiredState {
        revision: revision(&pool.spec, &shared.replica),
        replicas: pool.spec.replicas,
        cordons: Cordons::find(&workers, &shared.cache),
        ..DesiredState::default()
    };
    // This comes first, because busy pods need protection even if the spec is invalid or the engine does not answer.
    let budget_result = context.budgets.apply(shared, &pool, &workers).await;
    let budget_problem = budget_result.err().map(|error| api::describe(&error));

    // If the spec has become invalid, the existing workers are left as they are.
    let (problem, is_settled) = match pool.spec.settings() {
        Err(error) => (Some(("InvalidSpec", error.to_string())), true),
        Ok(_) => {
            let answered = context.query_demand(&pool, &workers, &mut desired).await;
            if answered.is_none() {
                return Ok(Action::requeue(RETRY));
            }
            match context.reconcile_workers_with_backoff(&pool, &desired, &workers).await {
                Ok(convergence) => (None, convergence == Convergence::Settled),
                Err(rejection) => (Some(("CreateFailed", rejection.message)), false),
            }
        }
    };
    // A change to a Node does not trigger a pool's reconcile, so a pool with cordoned workers must poll.
    let is_settled = is_settled && budget_problem.is_none() && desired.cordons.workers.is_empty();
    let problem = problem.or(budget_problem.map(|message| ("CreateFailed", message)));
    let status = status::build(&pool, &desired.revision, desired.replicas, &workers, problem);
    let status =
        WorkerPoolStatus { last_minute: shared.warmth.last_minute(&pool), last_seen: desired.last_seen, ..status };
    let requeue_delays = [
        (!is_settled).then_some(RETRY),
        pool.spec.autoscale.as_ref().map(|_| AUTOSCALE_INTERVAL),
        status.last_minute.as_ref().map(|_| recent_warmth::BUCKET_WIDTH / 2),
    ];
    if pool.status.as_ref() != Some(&status) {
        let pools: Api<WorkerPool> = api::in_namespace_of(&shared.client, &pool.metadata);
        api::replace_status(&pools, &pool.metadata, &status).await?;
    }
    Ok(requeue_delays.into_iter().flatten().min().map_or_else(Action::await_change, Action::requeue))
}

impl Context {
    /// Asks the engine for pinned workers and for demand, and updates `desired` with them. Returns `None` if the engine
    /// is too busy to answer in time.
    async fn query_demand(&self, pool: &WorkerPool, workers: &[&Worker], desired: &mut DesiredState) -> Option<()> {
        if pool.spec.autoscale.is_some() || workers.len() < desired.replicas as usize {
            let namespace = pool.namespace()?;
            let pinned = self.shared.runtime.query(move |engine| engine.pinned_workers(&namespace));
            let ordinal = |name: &String| parse_ordinal(name).filter(|ordinal| *name == worker_name(pool, *ordinal));
            let pinned_names = tokio::time::timeout(RETRY, pinned).await.ok()??;
            desired.pinned = pinned_names.iter().filter_map(ordinal).collect();
        }
        let Some(bounds) = &pool.spec.autoscale else { return Some(()) };
        let key = key_of(pool);
        let settings: WorkerSettings = pool.spec.settings().ok()?;
        let namespace = key.namespace.clone();
        let demand = self.shared.runtime.query(move |engine| engine.demand(&namespace, now()));
        let (mut members, backlog) = tokio::time::timeout(RETRY, demand).await.ok()??;
        members.retain(|member| member.facts.pool == key.name);

        let current: HashSet<_> =
            workers.iter().filter(|it| it.spec.revision == desired.revision).map(|it| it.name_any()).collect();
        let before = pool.status.as_ref().and_then(|status| status.last_seen.as_ref());
        desired.last_seen = autoscale::update_last_seen(
            before,
            &desired.revision,
            members.iter().filter(|it| current.contains(&it.facts.key.name)),
        );
        let facts = projection::initial_facts(key, pool.uid()?.parse().ok()?, &pool.name_any(), &pool.spec);
        let seen = desired.last_seen.as_ref().map_or(&[][..], |seen| &seen.workers);
        let is_missing = |ordinal: &&u32| members.iter().all(|it| parse_ordinal(&it.facts.key.name) != Some(**ordinal));
        let missing = desired.pinned.iter().filter(is_missing).count();
        let expected = ExpectedWorker { settings: &settings, facts, seen };
        desired.replicas = autoscale::desired_replicas(bounds, &expected, &members, missing, &backlog, now());
        desired.idle_since = members.into_iter().filter_map(|it| Some((it.facts.key.name, it.idle_since?))).collect();
        Some(())
    }

    /// Adopts, creates, retires and reinstates the pool's Workers.
    async fn reconcile_workers(
        &self,
        pool: &WorkerPool,
        desired: &DesiredState,
        cached: &[&Worker],
    ) -> kube::Result<Convergence> {
        self.adopt_orphans(pool).await?;
        if self.plan(desired, cached.iter().copied()).is_empty() {
            return Ok(Convergence::Settled);
        }
        // Plan again from a live list. The cache may not show the last change yet, and repeating that change would
        // retire a second worker.
        let api: Api<Worker> = api::in_namespace_of(&self.shared.client, &pool.metadata);
        let mut live = api::with_timeout(api.list(&ListParams::default().labels(&selector(pool)))).await?.items;
        live.retain(|worker| is_owned_by(worker, pool));
        for change in self.plan(desired, live.iter()) {
            let (ordinal, cause) = match change {
                Change::Create(ordinal) => {
                    api::create(&api, &new_worker(pool, &desired.revision, ordinal)).await?;
                    continue;
                }
                Change::Retire(ordinal, cause) => (ordinal, Some(cause)),
                Change::Reinstate(ordinal) => (ordinal, None),
            };
            if let Some(worker) = live.iter().find(|worker| ordinal_of(worker) == Some(ordinal)) {
                api::patch_metadata(&api, &worker.metadata, json!({"annotations": {labels::RETIRING: cause}})).await?;
            }
        }
        // Check again later, since a Worker of a deleted pool may still hold a name that this pool needs.
        Ok(Convergence::Changing)
    }

    /// Returns the changes that bring `workers` closer to the desired state.
    fn plan<'a>(&self, desired: &DesiredState, workers: impl Iterator<Item = &'a Worker>) -> Vec<Change> {
        let member = |worker: &Worker| {
            let status = worker.status.clone().unwrap_or_default();
            let retiring = worker.annotations().get(labels::RETIRING).cloned();
            Some(Member {
                ordinal: ordinal_of(worker)?,
                is_current: worker.spec.revision == desired.revision,
                idle_since: desired.idle_since.get(&worker.name_any()).copied(),
                phase: status.phase.unwrap_or_default(),
                is_busy: self.shared.cache.view(worker).map_or(status.runs, |view| view.runs) > 0,
                is_draining: retiring.is_some() || status.draining_since.is_some(),
                is_cordoned: desired.cordons.workers.contains(&worker.name_any()),
                is_scheduled: self.shared.cache.pod_of(worker).is_some_and(|pod| node_of(&pod).is_some()),
                retiring,
            })
        };
        plan::next_changes(
            desired.replicas,
            &workers.filter_map(member).collect::<Vec<_>>(),
            &desired.pinned,
            desired.cordons.spare_capacity,
        )
    }

    /// Adopts the Workers that name this pool but have no controller.
    ///
    /// A restore from a backup strips owner references, and so does deleting a pool with `--cascade=orphan`.
    async fn adopt_orphans(&self, pool: &WorkerPool) -> kube::Result<()> {
        let is_its_orphan = |worker: &Worker| {
            let is_named = Some(&worker.spec.pool) == pool.metadata.name.as_ref();
            is_named && worker.metadata.namespace == pool.metadata.namespace && api::is_orphan(&worker.metadata)
        };
        for orphan in self.shared.cache.workers.state_filter(is_its_orphan) {
            api::adopt::<Worker, _>(&self.shared.client, &orphan.metadata, pool).await?;
        }
        Ok(())
    }

    /// Calls `reconcile_workers`, unless the pool is in backoff. The error is the API server's last rejection.
    async fn reconcile_workers_with_backoff(
        &self,
        pool: &WorkerPool,
        desired: &DesiredState,
        workers: &[&Worker],
    ) -> Result<Convergence, Rejection> {
        // The key includes the generation, so that a new spec, which may fix the cause, is tried at once.
        let key = (pool.uid(), pool.metadata.generation);
        let mut rejection = lock(&self.rejections).get(&key).cloned().unwrap_or_default();
        if rejection.backoff.remaining().is_some() {
            return Err(rejection);
        }
        let result = self.reconcile_workers(pool, desired, workers).await;
        lock(&self.rejections).retain(|(uid, _), _| *uid != key.0);
        let error = match result {
            Ok(is_settled) => return Ok(is_settled),
            Err(error) => error,
        };
        rejection.message = api::describe(&error);
        // An unreachable API server has rejected nothing, so it starts no backoff.
        if api::status_code(&error).is_some() {
            rejection.backoff.record_failure();
            lock(&self.rejections).insert(key, rejection.clone());
        }
        Err(rejection)
    }
}

fn is_owned_by(worker: &Worker, pool: &WorkerPool) -> bool {
    worker.owner_references().iter().any(|owner| Some(&owner.uid) == pool.metadata.uid.as_ref())
}

/// Returns the label selector for the pool's Workers and pods.
fn selector(pool: &WorkerPool) -> String {
    format!("{}={}", labels::POOL, truncate_name(&pool.name_any(), 63))
}

fn ordinal_of(worker: &Worker) -> Option<u32> {
    parse_ordinal(worker.metadata.name.as_ref()?)
}

fn parse_ordinal(name: &str) -> Option<u32> {
    name.rsplit_once('-')?.1.parse().ok()
}

/// Returns the name of the pool's Worker with this ordinal. It is short enough to be a label value on the pod.
fn worker_name(pool: &WorkerPool, ordinal: u32) -> String {
    format!("{}-{ordinal}", truncate_name(&pool.name_any(), 57))
}

/// Returns a hash of everything that goes into a worker's pod. A Worker with a different revision is replaced.
pub fn revision(spec: &WorkerPoolSpec, Replica { options, credentials, .. }: &Replica) -> String {
    let pod_inputs = WorkerPoolSpec { replicas: 0, autoscale: None, drain_timeout: None, ..spec.clone() };
    digest(&encode(&(pod_inputs, &options.agent_image, &options.nats_urls, &options.nats_ca, &credentials.ca_digest)))
}

fn new_worker(pool: &WorkerPool, revision: &str, ordinal: u32) -> Worker {
    let name = pool.name_any();
    Worker {
        metadata: ObjectMeta {
            name: Some(worker_name(pool, ordinal)),
            namespace: pool.namespace(),
            labels: Some(projection::worker_labels(&name, &pool.spec, &projection::Labels::new(), None)),
            owner_references: api::owned_by(pool),
            ..ObjectMeta::default()
        },
        spec: WorkerSpec { pool: name, revision: revision.into(), pool_spec: pool.spec.clone(), drain: None },
        status: None,
    }
}
