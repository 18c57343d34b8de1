//! Counts each pool's cache hits, cache misses and cold replays over the last minute, for `status.lastMinute`.

use std::{
    collections::{HashMap, VecDeque},
    sync::Mutex,
    time::Duration,
};

use kube::runtime::reflector::ObjectRef;
use limpet_crds::{Warmth, WorkerPool};
use limpet_engine::Measurement;
use limpet_protocol::ReplayMode;

use crate::{lock, now};

/// The width of one bucket. The window slides one bucket at a time, so these counts change a busy pool's status no more
/// often than this.
pub const BUCKET_WIDTH: Duration = Duration::from_secs(5);
const BUCKET_COUNT: i64 = 12;

/// The counts of each bucket with its index, oldest first.
type Buckets = VecDeque<(i64, Warmth)>;

/// A sliding one-minute window of counts for each pool.
#[derive(Default)]
pub struct RecentWarmth(Mutex<HashMap<ObjectRef<WorkerPool>, Buckets>>);

/// Returns the index of the bucket that the current time falls in.
fn current_bucket() -> i64 {
    now().as_millis() / 1000 / BUCKET_WIDTH.as_secs().cast_signed()
}

fn add(sum: &mut Warmth, more: &Warmth) {
    sum.hits = sum.hits.saturating_add(more.hits);
    sum.misses = sum.misses.saturating_add(more.misses);
    sum.forced_cold_replays += more.forced_cold_replays;
    sum.cold_replays += more.cold_replays;
}

impl RecentWarmth {
    /// Adds a measurement to its pool's counts. Returns the pool if it had no counts before, and so needs a reconcile.
    pub fn observe(&self, measurement: &Measurement) -> Option<ObjectRef<WorkerPool>> {
        let zero = Warmth::default();
        let (run, pool, counts) = match measurement {
            Measurement::AttemptStarted { run, pool, replay_mode, .. } => {
                let one_if = |mode| u32::from(*replay_mode == mode);
                let forced_cold_replays = one_if(ReplayMode::ForcedColdReplay);
                let cold_replays = one_if(ReplayMode::ColdReplay);
                (run, pool, Warmth { forced_cold_replays, cold_replays, ..zero })
            }
            Measurement::AttemptEnded { run, pool, usage, .. } => {
                (run, pool, Warmth { hits: usage.hits, misses: usage.misses, ..zero })
            }
            _ => return None,
        };
        let pool = ObjectRef::new(pool).within(&run.header.namespace);
        let now = current_bucket();
        let mut pools = lock(&self.0);
        let buckets = pools.entry(pool.clone()).or_default();
        let was_empty = buckets.is_empty();
        match buckets.back_mut().filter(|(index, _)| *index == now) {
            Some((_, sum)) => add(sum, &counts),
            None => buckets.push_back((now, counts)),
        }
        was_empty.then_some(pool)
    }

    /// Drops the pool's expired buckets, and returns the sum of its completed ones. Returns `None` once the pool has
    /// had no activity for a minute.
    pub fn last_minute(&self, pool: &WorkerPool) -> Option<Warmth> {
        let mut pools = lock(&self.0);
        let now = current_bucket();
        let key = ObjectRef::from_obj(pool);
        let buckets = pools.get_mut(&key)?;
        buckets.retain(|(index, _)| *index >= now - BUCKET_COUNT);
        if buckets.is_empty() {
            pools.remove(&key);
            return None;
        }
        let mut sum = Warmth::default();
        for (_, counts) in buckets.iter().filter(|(index, _)| *index < now) {
            add(&mut sum, counts);
        }
        // The schema stores these as signed 32-bit integers.
        sum.hits = sum.hits.min(i32::MAX.cast_unsigned());
        sum.misses = sum.misses.min(i32::MAX.cast_unsigned());
        let rate = (100 * u64::from(sum.hits)).checked_div(u64::from(sum.hits) + u64::from(sum.misses));
        Some(Warmth { hit_rate: rate.map(|percent| format!("{percent}%")), ..sum })
    }
}
