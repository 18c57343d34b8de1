//! The tasks that may still be on their way to one worker, so that copies of a large one do not pile up on a slow link.

use std::{collections::BTreeMap, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::Token;

/// The bandwidth that is assumed for a worker's link.
const SLOW_BYTES_PER_SECOND: f64 = 1e6;

/// The tasks that were sent to a worker, and are not known to have arrived.
#[derive(Debug, Default)]
pub struct InTransit {
    tasks: BTreeMap<Token, Transit>,
    /// The sum of their durations.
    backlog: Duration,
}

#[derive(Debug)]
struct Transit {
    duration: Duration,
    /// When the task has arrived at the latest, behind those that were in transit before it.
    due_at: Timestamp,
}

impl InTransit {
    pub fn add(&mut self, token: Token, bytes: usize, now: Timestamp) {
        self.remove(&token);
        let duration = Duration::from_secs_f64(bytes as f64 / SLOW_BYTES_PER_SECOND);
        self.backlog += duration;
        self.tasks.insert(token, Transit { duration, due_at: now + self.backlog });
    }

    pub fn remove(&mut self, token: &Token) {
        if let Some(transit) = self.tasks.remove(token) {
            self.backlog -= transit.duration;
        }
    }

    /// Removes the tasks that would have arrived by now.
    pub fn remove_overdue(&mut self, now: Timestamp) {
        for (_, transit) in self.tasks.extract_if(.., |_, transit| transit.due_at <= now) {
            self.backlog -= transit.duration;
        }
    }

    pub fn contains(&self, token: &Token) -> bool {
        self.tasks.contains_key(token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEGABYTE: usize = 1_000_000;

    fn token(number: u32) -> Token {
        Token { run: "run".parse().unwrap(), number }
    }

    fn at(seconds: u64) -> Timestamp {
        Timestamp::default() + Duration::from_secs(seconds)
    }

    #[test]
    fn a_task_has_time_for_those_before_it() {
        let mut in_transit = InTransit::default();
        in_transit.add(token(1), 10 * MEGABYTE, at(0));
        in_transit.add(token(2), MEGABYTE, at(0));
        in_transit.remove_overdue(at(10));
        assert!(!in_transit.contains(&token(1)) && in_transit.contains(&token(2)));
        in_transit.remove_overdue(at(11));
        assert!(!in_transit.contains(&token(2)));
    }

    #[test]
    fn a_steady_stream_of_large_tasks_does_not_hide_a_lost_one() {
        let mut in_transit = InTransit::default();
        for second in 1..600 {
            in_transit.add(token(second), 5 * MEGABYTE, at(second.into()));
            in_transit.remove(&token(second - 1));
        }
        in_transit.add(token(1000), MEGABYTE, at(600));
        in_transit.add(token(1001), 50 * MEGABYTE, at(601));
        in_transit.remove_overdue(at(606));
        assert!(!in_transit.contains(&token(1000)));
    }
}
