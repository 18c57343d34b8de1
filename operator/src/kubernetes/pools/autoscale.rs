//! Computes how many workers an autoscaled pool needs for the runs that it could serve.

use limpet_crds::{Autoscale, LastSeen, Quantity, Timestamp, WorkerKind, WorkerSettings, labels};
use limpet_engine::{Amounts, Backlog, Needs, WorkerFacts, WorkerStats};

use crate::projection::{self, gpu};

const HOSTNAME: &str = "kubernetes.io/hostname";
/// The most kinds of worker that a pool's `status.lastSeen` records.
const MAX_KINDS: usize = 8;

/// What a new worker of the pool is expected to offer, for deciding which queued work the pool could serve.
pub struct ExpectedWorker<'a> {
    pub settings: &'a WorkerSettings,
    /// The facts that follow from the pool's spec alone.
    pub facts: WorkerFacts,
    /// The kinds of worker that this revision has had. Until there is one, only the pod template is used.
    pub seen: &'a [WorkerKind],
}

/// Returns the number of workers that the pool should have, within `bounds`.
///
/// That is the busy workers, plus the larger of two numbers: the workers that the backlog needs, and the idle workers
/// to keep. `missing` counts the workers that are gone while hard runs are pinned to them.
pub fn desired_replicas(
    bounds: &Autoscale,
    expected: &ExpectedWorker,
    workers: &[WorkerStats],
    missing: usize,
    backlog: &[Backlog],
    now: Timestamp,
) -> u32 {
    let count = |is_match: &dyn Fn(&WorkerStats) -> bool| workers.iter().filter(|it| is_match(it)).count();
    let busy = missing + count(&|worker| worker.idle_since.is_none());
    let idle_to_keep = count(&|worker| {
        let is_recent = worker.idle_since.is_some_and(|since| now < since + expected.settings.idle_after);
        // An idle worker cannot replace a missing one, so none is scaled down while any is missing.
        (is_recent || (missing > 0 && worker.idle_since.is_some())) && worker.facts.drain_deadline.is_none()
    });
    let waiting = |is_hard| {
        let queues = backlog.iter().filter(|queue| queue.is_hard == is_hard && expected.may_serve(&queue.needs));
        queues.map(|queue| queue.count).sum::<usize>()
    };
    let WorkerFacts { slots, max_runs, .. } = expected.facts;
    let needed_for_backlog =
        waiting(true).div_ceil(max_runs.max(1) as usize) + waiting(false).div_ceil(slots.max(1) as usize);
    u32::try_from(busy + needed_for_backlog.max(idle_to_keep)).unwrap_or(u32::MAX).min(bounds.max).max(bounds.min)
}

impl ExpectedWorker<'_> {
    /// Returns whether a new worker might satisfy `needs`.
    fn may_serve(&self, needs: &Needs) -> bool {
        self.facts.check_pool(needs).is_ok()
            && self.template_allows(needs)
            && (self.seen.is_empty() || self.seen.iter().any(|kind| self.kind_fits(kind, needs)))
    }

    /// Returns whether the pod template is compatible with `needs`. Whatever it leaves unspecified is assumed to match.
    fn template_allows(&self, needs: &Needs) -> bool {
        let WorkerSettings { spec, container, template, .. } = self.settings;
        let may_have = |(key, wanted): (&String, &String)| match self.facts.labels.get(key) {
            Some(has) => has == wanted,
            None => key.starts_with(labels::PREFIX) || projection::is_projected(spec, key),
        };
        let unlimited = Amounts { cpu_millis: u64::MAX, memory: u64::MAX };
        let has_tasks = spec.handler.as_ref().is_some_and(|handler| handler.http.is_none());
        needs.labels.iter().all(may_have)
            && needs.amounts.fits(projection::capacity_or(container, template.spec.as_ref(), unlimited))
            && gpu::max_count(container) >= needs.devices()
            && (needs.tasks.is_empty() || has_tasks)
    }

    /// Returns whether a worker of a previously seen kind would satisfy `needs`, on whichever host they name.
    fn kind_fits(&self, kind: &WorkerKind, needs: &Needs) -> bool {
        let cpu_millis = Quantity::new(&kind.cpu).thousandths().unwrap_or(u64::MAX);
        let capacity = Amounts { cpu_millis, memory: Quantity::new(&kind.memory).units().unwrap_or(u64::MAX) };
        let mut facts =
            WorkerFacts { labels: kind.labels.clone(), gpu: kind.gpu.clone(), capacity, ..self.facts.clone() };
        if let Some(host) = needs.labels.get(HOSTNAME) {
            facts.labels.insert(HOSTNAME.into(), host.clone());
        }
        facts.check_hardware(needs).is_ok() && needs.tasks.iter().all(|task| kind.tasks.contains(task))
    }
}

/// Returns the pool's `status.lastSeen` with the kinds of the ready `workers` added. The workers must be of `revision`,
/// and the kinds of any other revision are dropped.
pub fn update_last_seen<'a>(
    before: Option<&LastSeen>,
    revision: &str,
    workers: impl Iterator<Item = &'a WorkerStats>,
) -> Option<LastSeen> {
    let mut kinds = before.filter(|it| it.revision == revision).map(|it| it.workers.clone()).unwrap_or_default();
    for WorkerStats { facts, tasks, .. } in workers.filter(|worker| worker.is_ready) {
        let kind = WorkerKind {
            labels: facts.labels.clone().into_iter().filter(|(key, _)| key != HOSTNAME).collect(),
            cpu: format!("{}m", facts.capacity.cpu_millis),
            memory: format!("{}Ki", facts.capacity.memory.div_ceil(1024)),
            gpu: facts.gpu.clone(),
            tasks: tasks.iter().take(200).cloned().collect(),
        };
        if kinds.len() < MAX_KINDS && !kinds.contains(&kind) {
            kinds.push(kind);
        }
    }
    if kinds.is_empty() { None } else { Some(LastSeen { revision: revision.into(), workers: kinds }) }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use limpet_crds::WorkerPoolSpec;
    use limpet_engine::WorkerKey;

    use super::*;

    const POOL: &str = "{slots: 2, maxRuns: 1, autoscale: {max: 8, idleAfter: 1m}, labels: {role: embed}, template: {spec: \
        {containers: [{name: a, image: b, resources: {limits: {memory: 8Gi, nvidia.com/gpu: 1}}}]}}}";

    fn parse<T: serde::de::DeserializeOwned>(yaml: &str) -> T {
        serde_json::from_value(serde_saphyr::from_str(yaml).unwrap()).unwrap()
    }

    /// Returns the desired replicas. Each item of `idle` is a worker that is busy (`None`) or has been idle for that
    /// many seconds.
    fn size(seen: &[WorkerKind], idle: &[Option<i64>], needs: Needs, is_hard: bool, count: usize) -> u32 {
        let settings = parse::<WorkerPoolSpec>(POOL).settings().unwrap();
        let facts = projection::initial_facts(WorkerKey::new("n", "p-0"), "id".parse().unwrap(), "p", &settings.spec);
        let worker = |idle: &Option<i64>| WorkerStats {
            facts: facts.clone(),
            is_ready: true,
            tasks: vec![],
            idle_since: idle.map(|seconds| Timestamp::from_millis((1000 - seconds) * 1000)),
            cache: Default::default(),
            gpu_seconds: Default::default(),
        };
        let workers: Vec<_> = idle.iter().map(worker).collect();
        let backlog = [Backlog { needs: Arc::new(needs), is_hard, count }];
        let expected = ExpectedWorker { settings: &settings, facts: facts.clone(), seen };
        desired_replicas(
            settings.spec.autoscale.as_ref().unwrap(),
            &expected,
            &workers,
            0,
            &backlog,
            Timestamp::from_millis(1_000_000),
        )
    }

    #[test]
    fn a_pool_grows_with_its_queue_and_shrinks_after_a_rest() {
        assert_eq!(size(&[], &[None], Needs::default(), false, 5), 4);
        assert_eq!(size(&[], &[None], Needs::default(), true, 5), 6);
        assert_eq!(size(&[], &[], Needs::default(), true, 500), 8);
        assert_eq!(size(&[], &[None, Some(59), Some(61)], Needs::default(), false, 0), 2);
        assert_eq!(size(&[], &[Some(61)], Needs::default(), false, 0), 0);
    }

    #[test]
    fn a_pool_scales_from_zero_unless_its_template_or_past_workers_rule_the_run_out() {
        let scales_up = |seen: &[WorkerKind], needs| size(seen, &[], needs, false, 1) == 1;
        let label = |key: &str, value: &str| Needs { labels: [(key.into(), value.into())].into(), ..Needs::default() };
        let model = |name: &str| Needs { gpu_count: 1, gpu_models: [vec![name.into()]].into(), ..Needs::default() };
        for needs in [label("role", "embed"), label("topology.kubernetes.io/zone", "z"), model("A100")] {
            assert!(scales_up(&[], needs));
        }
        let memory = Amounts { cpu_millis: 0, memory: 9 << 30 };
        for needs in [
            label("role", "train"),
            label("rack", "r1"),
            Needs { gpu_count: 2, ..Needs::default() },
            Needs { amounts: memory, ..Needs::default() },
            Needs { tasks: ["embed".into()].into(), ..Needs::default() },
            Needs { pool: Some("other".into()), ..Needs::default() },
        ] {
            assert!(!scales_up(&[], needs.clone()), "{needs:?}");
        }
        let t4 = [parse(
            "{labels: {}, cpu: '1', memory: 8Gi, gpu: {count: 1, vendor: nvidia, product: Tesla-T4, summary: x}}",
        )];
        assert!(scales_up(&t4, model("T4")) && !scales_up(&t4, model("A100")));
    }
}
