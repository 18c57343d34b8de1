//! Prometheus metrics.
//!
//! No label names a run, a step or a key, so the cardinality is bounded by the number of pools and workers.

mod stats;

use std::{collections::BTreeMap, sync::Mutex, time::Duration};

use limpet_engine::{Measurement, Stats};
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::lock;

type Labels = Vec<(&'static str, String)>;
type Counters = Family<Labels, Counter>;

/// The counters and histograms that accumulate from the engine's measurements.
pub struct Metrics {
    attempts: Counters,
    attempts_ended: Counters,
    hits: Counters,
    misses: Counters,
    evictions: Counters,
    moves: Counters,
    runs: Counters,
    memo_hits: Counters,
    memo_misses: Counters,
    moved_bytes: Counters,
    spared_bytes: Counters,
    /// Whether the artifact store answered when it was last asked. It is `None` on a replica that does not ask.
    is_store_up: Mutex<Option<bool>>,
    stored_bytes: Family<Labels, Gauge>,
    step_seconds: Family<Labels, Histogram, fn() -> Histogram>,
    batch_items: Family<Labels, Histogram, fn() -> Histogram>,
}

impl Default for Metrics {
    fn default() -> Self {
        let [attempts, attempts_ended, hits, misses, evictions, moves, runs] = Default::default();
        let [memo_hits, memo_misses, moved_bytes, spared_bytes] = Default::default();
        // The buckets range from a millisecond to 70 minutes.
        let step_seconds =
            Family::new_with_constructor((|| Histogram::new(exponential_buckets(0.001, 4.0, 12))) as fn() -> _);
        let batch_items =
            Family::new_with_constructor((|| Histogram::new(exponential_buckets(1.0, 2.0, 12))) as fn() -> _);
        Self {
            attempts,
            attempts_ended,
            hits,
            misses,
            evictions,
            moves,
            runs,
            memo_hits,
            memo_misses,
            moved_bytes,
            spared_bytes,
            is_store_up: Mutex::default(),
            stored_bytes: Family::default(),
            step_seconds,
            batch_items,
        }
    }
}

/// Returns the `namespace` and `pool` labels, followed by `extra`.
fn labels(namespace: &str, pool: &str, extra: &[(&'static str, &str)]) -> Labels {
    [("namespace", namespace), ("pool", pool)]
        .iter()
        .chain(extra)
        .map(|(name, value)| (*name, (*value).into()))
        .collect()
}

impl Metrics {
    /// Updates the metrics that a measurement affects.
    pub fn observe(&self, measurement: &Measurement) {
        let observe_stage = |namespace, pool, stage, duration: Duration| {
            self.step_seconds
                .get_or_create(&labels(namespace, pool, &[("stage", stage)]))
                .observe(duration.as_secs_f64());
        };
        match measurement {
            Measurement::AttemptStarted { run, pool, replay_mode, waited, was_bound } => {
                let namespace = &run.header.namespace;
                self.attempts.get_or_create(&labels(namespace, pool, &[("replay_mode", replay_mode.as_str())])).inc();
                let stage = if *was_bound { "waiting_for_owner" } else { "queued" };
                observe_stage(namespace, pool, stage, *waited);
            }
            Measurement::AttemptEnded { run, pool, outcome, usage, period: (start, end), .. } => {
                let namespace = &run.header.namespace;
                self.attempts_ended.get_or_create(&labels(namespace, pool, &[("outcome", outcome)])).inc();
                for (counters, count) in
                    [(&self.hits, usage.hits), (&self.misses, usage.misses), (&self.evictions, usage.evictions)]
                {
                    counters.get_or_create(&labels(namespace, pool, &[])).inc_by(count.into());
                }
                let loading = Duration::from_millis(usage.load_ms.into()).min(end.since(*start));
                if !loading.is_zero() {
                    observe_stage(namespace, pool, "loading", loading);
                }
                observe_stage(namespace, pool, "running", end.since(*start) - loading);
            }
            Measurement::BatchStarted { namespace, pool, size } => {
                self.batch_items.get_or_create(&labels(namespace, pool, &[])).observe((*size).into());
            }
            Measurement::Unbound { run, pool, reason } => {
                let reason = serde_json::to_value(reason).unwrap_or_default();
                let reason = [("reason", reason.as_str().unwrap_or_default())];
                self.moves.get_or_create(&labels(&run.header.namespace, pool, &reason)).inc();
            }
            Measurement::Memo { run, is_hit } => {
                let counters = if *is_hit { &self.memo_hits } else { &self.memo_misses };
                counters.get_or_create(&vec![("namespace", run.header.namespace.clone())]).inc();
            }
            Measurement::Transferred { namespace, pool, bytes } => {
                for (counters, direction, count) in [
                    (&self.moved_bytes, "upload", bytes.uploaded),
                    (&self.moved_bytes, "download", bytes.downloaded),
                    (&self.spared_bytes, "upload", bytes.spared_upload),
                    (&self.spared_bytes, "download", bytes.spared_download),
                ] {
                    counters.get_or_create(&labels(namespace, pool, &[("direction", direction)])).inc_by(count);
                }
            }
            Measurement::RunEnded { run, phase, .. } => {
                self.runs
                    .get_or_create(&vec![("namespace", run.header.namespace.clone()), ("phase", phase.to_string())])
                    .inc();
            }
        }
    }

    /// Records how many bytes each namespace has in the artifact store, or that the store does not answer.
    pub fn observe_store(&self, usage: Option<&BTreeMap<String, u64>>) {
        *lock(&self.is_store_up) = Some(usage.is_some());
        self.stored_bytes.clear();
        for (namespace, bytes) in usage.into_iter().flatten() {
            self.stored_bytes
                .get_or_create(&vec![("namespace", namespace.clone())])
                .set((*bytes).try_into().unwrap_or(i64::MAX));
        }
    }

    /// Encodes all metrics in the OpenMetrics text format.
    ///
    /// `stats` is `None` on a standby replica, and while the history cannot be written.
    pub fn render(&self, is_leader: bool, is_blocked: bool, stats: Option<&Stats>) -> String {
        let mut registry = Registry::with_prefix("limpet");
        registry.register("leader", "Whether this replica is the leader", ConstGauge::new(i64::from(is_leader)));
        registry.register(
            "history_blocked",
            "Whether writes to the history are blocked",
            ConstGauge::new(i64::from(is_blocked)),
        );
        for (name, help, counters) in [
            ("attempts", "Attempts that were started", &self.attempts),
            ("attempts_ended", "Attempts that succeeded, failed or were lost", &self.attempts_ended),
            ("warm_hits", "Times that a cached value or a sticky key was found warm", &self.hits),
            ("warm_misses", "Times that a cached value or a sticky key had to be loaded", &self.misses),
            ("cache_evictions", "Cached values that were evicted to make room", &self.evictions),
            ("moves", "Times that a soft run left its bound worker", &self.moves),
            ("runs_finished", "Runs that have ended", &self.runs),
            ("memo_hits", "Memoized steps and items that reused a result", &self.memo_hits),
            ("memo_misses", "Memoized steps and items that found no stored result", &self.memo_misses),
            (
                "artifact_moved_bytes",
                "Bytes that workers sent to the artifact store, or read from it",
                &self.moved_bytes,
            ),
            ("artifact_spared_bytes", "Bytes that did not move, because the other side had them", &self.spared_bytes),
        ] {
            registry.register(name, help, counters.clone());
        }
        if let Some(is_up) = *lock(&self.is_store_up) {
            registry.register(
                "artifact_store_up",
                "Whether the artifact store answers",
                ConstGauge::new(i64::from(is_up)),
            );
            registry.register("artifact_stored_bytes", "Bytes in the artifact store", self.stored_bytes.clone());
        }
        registry.register("step_seconds", "The time that attempts spent in each stage", self.step_seconds.clone());
        registry.register(
            "batch_size",
            "The number of items in the batches that were started",
            self.batch_items.clone(),
        );
        if let Some(stats) = stats {
            stats::register(&mut registry, stats);
        }
        let mut page = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode(&mut page, &registry);
        page
    }
}
