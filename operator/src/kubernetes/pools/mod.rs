//! The WorkerPool controller: the right number of Workers, of the right revision.

mod autoscale;
mod budget;
mod cordons;
mod plan;
mod room;
mod status;
mod warmth;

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

pub use self::warmth::RecentWarmth;
use self::{
    autoscale::Prospect,
    budget::Budgets,
    cordons::Cordons,
    plan::{Member, Step},
};
use super::{Replica, api, backoff::Refusal, fleet::Wakes, leader::Shared, mirror::key_of, workers::node_of};
use crate::{
    lock, now,
    projection::{self, digest, shorten},
};

const RETRY: Duration = Duration::from_secs(3);

/// Demand is not watched, but asked for this often.
const AUTOSCALE_INTERVAL: Duration = Duration::from_secs(1);

/// What a pool should be.
#[derive(Default)]
struct Goal {
    revision: String,
    replicas: u32,
    last_seen: Option<LastSeen>,
    /// By Worker name, where autoscaling has asked.
    idle_since: HashMap<String, Timestamp>,
    /// The ordinals that hard runs are pinned to, where a Worker may have to be made.
    pinned: Vec<u32>,
    cordons: Cordons,
}

/// A UID and a generation.
type Version = (Option<String>, Option<i64>);

struct Pools {
    shared: Arc<Shared>,
    budgets: Budgets,
    refusals: Mutex<HashMap<Version, Refusal>>,
}

pub async fn control(shared: Arc<Shared>, wakes: Wakes<WorkerPool>) {
    let retry = |pool: Arc<WorkerPool>, error: &kube::Error, _| {
        tracing::warn!(namespace = pool.namespace(), pool = pool.name_any(), "{}", api::describe(error));
        Action::requeue(RETRY)
    };
    Controller::for_stream(futures::stream::pending(), shared.mirror.pools.clone())
        .with_config(controller::Config::default().concurrency(8))
        .reconcile_on(wakes)
        .run(reconcile, retry, Arc::new(Pools { shared, budgets: Budgets::default(), refusals: Mutex::default() }))
        .for_each(async |_| {})
        .await;
}

async fn reconcile(pool: Arc<WorkerPool>, pools: Arc<Pools>) -> kube::Result<Action> {
    if pool.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let shared = &pools.shared;
    let workers = shared.mirror.workers.state_filter(|worker| belongs(worker, &pool));
    let workers: Vec<&Worker> = workers.iter().map(|worker| &**worker).collect();
    let mut goal = Goal {
        revision: revision(&pool.spec, &shared.replica),
        replicas: pool.spec.replicas,
        cordons: Cordons::of(&workers, &shared.mirror),
        ..Goal::default()
    };
    // Busy pods need this also while the spec is bad, or the engine cannot answer.
    let budget_problem = pools.budgets.apply(shared, &pool, &workers).await.err().map(|error| api::describe(&error));

    // The workers of a spec that has turned bad stay as they are.
    let (problem, is_settled) = match pool.spec.settings() {
        Err(error) => (Some(("InvalidSpec", error.to_string())), true),
        Ok(_) if pools.follow_demand(&pool, &workers, &mut goal).await.is_none() => return Ok(Action::requeue(RETRY)),
        Ok(_) => match pools.staff_with_backoff(&pool, &goal, &workers).await {
            Ok(is_settled) => (None, is_settled),
            Err(refusal) => (Some(("CreateFailed", refusal.message)), false),
        },
    };
    // Nodes do not wake a pool.
    let is_settled = is_settled && budget_problem.is_none() && goal.cordons.workers.is_empty();
    let problem = problem.or(budget_problem.map(|message| ("CreateFailed", message)));
    let status = status::of(&pool, &goal.revision, goal.replicas, &workers, problem);
    let status = WorkerPoolStatus { last_minute: shared.warmth.of(&pool), last_seen: goal.last_seen, ..status };
    let looks = [
        (!is_settled).then_some(RETRY),
        pool.spec.autoscale.as_ref().map(|_| AUTOSCALE_INTERVAL),
        status.last_minute.as_ref().map(|_| warmth::TICK / 2),
    ];
    if pool.status.as_ref() != Some(&status) {
        api::replace_status(&api::beside::<WorkerPool>(&shared.client, &pool.metadata), &pool.metadata, &status)
            .await?;
    }
    Ok(looks.into_iter().flatten().min().map_or_else(Action::await_change, Action::requeue))
}

impl Pools {
    /// Adds to the goal what only the engine knows. Absent while that is too busy to say.
    async fn follow_demand(&self, pool: &WorkerPool, workers: &[&Worker], goal: &mut Goal) -> Option<()> {
        if pool.spec.autoscale.is_some() || workers.len() < goal.replicas as usize {
            let namespace = pool.namespace()?;
            let pinned = self.shared.runtime.ask(move |engine| engine.pinned_workers(&namespace));
            let ordinal = |name: &String| ordinal_in(name).filter(|ordinal| *name == worker_name(pool, *ordinal));
            goal.pinned = tokio::time::timeout(RETRY, pinned).await.ok()??.iter().filter_map(ordinal).collect();
        }
        let Some(bounds) = &pool.spec.autoscale else { return Some(()) };
        let (key, settings): (_, WorkerSettings) = (key_of(pool), pool.spec.settings().ok()?);
        let namespace = key.namespace.clone();
        let demand = self.shared.runtime.ask(move |engine| engine.demand(&namespace, now()));
        let (mut members, backlog) = tokio::time::timeout(RETRY, demand).await.ok()??;
        members.retain(|member| member.facts.pool == key.name);

        let current: HashSet<_> =
            workers.iter().filter(|it| it.spec.revision == goal.revision).map(|it| it.name_any()).collect();
        let before = pool.status.as_ref().and_then(|status| status.last_seen.as_ref());
        goal.last_seen = autoscale::remember(
            before,
            &goal.revision,
            members.iter().filter(|it| current.contains(&it.facts.key.name)),
        );
        let facts = projection::bare_facts(key, pool.uid()?.parse().ok()?, &pool.name_any(), &pool.spec);
        let seen = goal.last_seen.as_ref().map_or(&[][..], |seen| &seen.workers);
        let is_missing = |ordinal: &&u32| members.iter().all(|it| ordinal_in(&it.facts.key.name) != Some(**ordinal));
        let (prospect, missing) =
            (Prospect { settings: &settings, facts, seen }, goal.pinned.iter().filter(is_missing).count());
        goal.replicas = autoscale::desired(bounds, &prospect, &members, missing, &backlog, now());
        goal.idle_since = members.into_iter().filter_map(|it| Some((it.facts.key.name, it.idle_since?))).collect();
        Some(())
    }

    /// Returns whether there was nothing to do.
    async fn staff(&self, pool: &WorkerPool, goal: &Goal, cached: &[&Worker]) -> kube::Result<bool> {
        self.adopt_orphans(pool).await?;
        if self.plan(goal, cached.iter().copied()).is_empty() {
            return Ok(true);
        }
        // The cache may not show the last step yet, and taking one twice would retire a second worker.
        let api: Api<Worker> = api::beside(&self.shared.client, &pool.metadata);
        let mut live = api::in_time(api.list(&ListParams::default().labels(&selector(pool)))).await?.items;
        live.retain(|worker| belongs(worker, pool));
        for step in self.plan(goal, live.iter()) {
            let (ordinal, cause) = match step {
                Step::Create(ordinal) => {
                    api::create(&api, &new_worker(pool, &goal.revision, ordinal)).await?;
                    continue;
                }
                Step::Retire(ordinal, cause) => (ordinal, Some(cause)),
                Step::Reinstate(ordinal) => (ordinal, None),
            };
            if let Some(worker) = live.iter().find(|worker| ordinal_of(worker) == Some(ordinal)) {
                api::patch_metadata(&api, &worker.metadata, json!({"annotations": {labels::RETIRING: cause}})).await?;
            }
        }
        // A name may still be held by the Worker of a deleted pool.
        Ok(false)
    }

    fn plan<'a>(&self, goal: &Goal, workers: impl Iterator<Item = &'a Worker>) -> Vec<Step> {
        let member = |worker: &Worker| {
            let status = worker.status.clone().unwrap_or_default();
            let retiring = worker.annotations().get(labels::RETIRING).cloned();
            Some(Member {
                ordinal: ordinal_of(worker)?,
                is_current: worker.spec.revision == goal.revision,
                idle_since: goal.idle_since.get(&worker.name_any()).copied(),
                phase: status.phase.unwrap_or_default(),
                is_busy: self.shared.mirror.view(worker).map_or(status.runs, |view| view.runs) > 0,
                is_draining: retiring.is_some() || status.draining_since.is_some(),
                is_cordoned: goal.cordons.workers.contains(&worker.name_any()),
                is_scheduled: self.shared.mirror.pod_of(worker).is_some_and(|pod| node_of(&pod).is_some()),
                retiring,
            })
        };
        plan::next_steps(
            goal.replicas,
            &workers.filter_map(member).collect::<Vec<_>>(),
            &goal.pinned,
            goal.cordons.room,
        )
    }

    /// A restore from a backup strips owner references, and so does deleting a pool with `--cascade=orphan`.
    async fn adopt_orphans(&self, pool: &WorkerPool) -> kube::Result<()> {
        let is_its_orphan = |worker: &Worker| {
            let is_named = Some(&worker.spec.pool) == pool.metadata.name.as_ref();
            is_named && worker.metadata.namespace == pool.metadata.namespace && api::is_orphan(&worker.metadata)
        };
        for orphan in self.shared.mirror.workers.state_filter(is_its_orphan) {
            api::adopt::<Worker, _>(&self.shared.client, &orphan.metadata, pool).await?;
        }
        Ok(())
    }

    /// Returns whether there was nothing to do, or else what the API server has refused and when to ask again.
    async fn staff_with_backoff(&self, pool: &WorkerPool, goal: &Goal, workers: &[&Worker]) -> Result<bool, Refusal> {
        // A new spec may mend it.
        let key = (pool.uid(), pool.metadata.generation);
        let mut refusal = lock(&self.refusals).get(&key).cloned().unwrap_or_default();
        if refusal.backoff.remaining().is_some() {
            return Err(refusal);
        }
        let result = self.staff(pool, goal, workers).await;
        lock(&self.refusals).retain(|(uid, _), _| *uid != key.0);
        let error = match result {
            Ok(is_settled) => return Ok(is_settled),
            Err(error) => error,
        };
        refusal.message = api::describe(&error);
        // An API server that is away has refused nothing.
        if api::code(&error).is_some() {
            refusal.backoff.fail();
            lock(&self.refusals).insert(key, refusal.clone());
        }
        Err(refusal)
    }
}

fn belongs(worker: &Worker, pool: &WorkerPool) -> bool {
    worker.owner_references().iter().any(|owner| Some(&owner.uid) == pool.metadata.uid.as_ref())
}

fn selector(pool: &WorkerPool) -> String {
    format!("{}={}", labels::POOL, shorten(&pool.name_any(), 63))
}

fn ordinal_of(worker: &Worker) -> Option<u32> {
    ordinal_in(worker.metadata.name.as_ref()?)
}

fn ordinal_in(name: &str) -> Option<u32> {
    name.rsplit_once('-')?.1.parse().ok()
}

/// Short enough to be a label of its pod.
fn worker_name(pool: &WorkerPool, ordinal: u32) -> String {
    format!("{}-{ordinal}", shorten(&pool.name_any(), 57))
}

/// Covers all that goes into a pod.
fn revision(spec: &WorkerPoolSpec, Replica { options, credentials, .. }: &Replica) -> String {
    let lasting = WorkerPoolSpec { replicas: 0, autoscale: None, drain_timeout: None, ..spec.clone() };
    digest(&encode(&(lasting, &options.agent_image, &options.nats_urls, &options.nats_ca, &credentials.ca_digest)))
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
