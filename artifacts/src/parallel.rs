//! Runs the parts of a transfer side by side.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use crate::{Error, Result};

/// How many parts of one transfer are in progress at once.
const THREADS: usize = 4;

/// Applies `work` to each job, and returns the results in order. No new job starts after one has failed.
pub fn map<J: Sync, T: Send>(jobs: &[J], work: impl Fn(&J) -> Result<T> + Sync) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let take_jobs = || {
        let mut results = Vec::new();
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(job) = jobs.get(index) else { return Ok(results) };
            let result = work(job).inspect_err(|_| next.store(jobs.len(), Relaxed))?;
            results.push((index, result));
        }
    };
    let mut results = thread::scope(|scope| -> Result<_> {
        // If a thread cannot be started, the others take its share.
        let start = |_| thread::Builder::new().spawn_scoped(scope, take_jobs).ok();
        let helpers: Vec<_> = (1..THREADS.min(jobs.len())).filter_map(start).collect();
        let mut results = take_jobs()?;
        for helper in helpers {
            results.extend(helper.join().map_err(|_| Error::Invalid("a thread of the transfer crashed".into()))??);
        }
        Ok(results)
    })?;
    results.sort_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
