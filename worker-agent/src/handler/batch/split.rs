//! Decides what the end of a call means for each of its items. An item fails only by a fault that is known to be its
//! own. Any other runs again within the same attempt, which uses no retry.

use std::time::Duration;

use limpet_protocol::{Outcome, Usage};

use super::call::{CallEnd, Raised, Reply};
use crate::{
    connection::wire::{FromHandler, ItemResult},
    seat::Member,
    truncate_chars,
};

const MAX_QUOTED_CHARS: usize = 200;

#[derive(Default)]
pub struct Verdict {
    /// The items that have ended, each with the message that tells it so.
    pub ended: Vec<(Member, FromHandler)>,
    /// The groups that get another call each.
    pub again: Vec<Vec<Member>>,
    /// A line for the logs that says why.
    pub notice: Option<String>,
}

/// Tracks the calls of one batch that have run out of memory or time.
#[derive(Default)]
pub struct Overload {
    smallest: Option<usize>,
}

impl Overload {
    fn record(&mut self, size: usize) {
        self.smallest = Some(self.smallest.map_or(size, |smallest| smallest.min(size)));
    }

    /// Returns the smallest such call, unless that had one item. Then the item was at fault, and not the size.
    pub fn oversized(&self) -> Option<u32> {
        u32::try_from(self.smallest?).ok().filter(|size| *size > 1)
    }
}

pub fn decide(group: Vec<Member>, CallEnd { reply, timed_out, loading }: CallEnd, overload: &mut Overload) -> Verdict {
    let size = group.len();
    let has_expired = |member: &Member| timed_out.is_some() && member.timeout == timed_out;
    let (mut results, failure) = match reply {
        Some(Reply::Results(results, usage)) => (messages_for(&group, results, usage).into_iter(), None),
        other => (Vec::new().into_iter(), other),
    };

    let mut verdict = Verdict::default();
    let mut expired = Vec::new();
    let mut unfinished = Vec::new();
    for mut member in group {
        let end = match (results.next(), &failure) {
            _ if member.has_given_up => FromHandler::Ended(Outcome::Stopped),
            // In a larger call, any item may be the slow one.
            _ if has_expired(&member) && size == 1 => {
                member.send(FromHandler::Loading { id: member.id, key: loading.clone() });
                FromHandler::Ended(Outcome::TimedOut)
            }
            (Some(result), _) => result,
            (None, Some(Reply::Lost(cause))) => FromHandler::Ended(Outcome::Lost(cause.clone())),
            (None, Some(Reply::Raised(Raised { message, fatal, retry_after, out_of_memory }))) if size == 1 => {
                let id = member.id;
                FromHandler::Error {
                    id,
                    message: message.clone(),
                    fatal: *fatal,
                    retry_after: *retry_after,
                    out_of_memory: *out_of_memory,
                }
            }
            (None, _) => {
                member.is_repeated = true;
                if has_expired(&member) { &mut expired } else { &mut unfinished }.push(member);
                continue;
            }
        };
        verdict.ended.push((member, end));
    }

    let raised = if let Some(Reply::Raised(raised)) = failure { Some(raised) } else { None };
    // One run's short timeout must not make the batches of all others smaller.
    let has_run_out_of_time = expired.len() == size || (size == 1 && timed_out.is_some());
    if has_run_out_of_time || raised.as_ref().is_some_and(|raised| raised.out_of_memory) {
        overload.record(size);
    }
    if !expired.is_empty() || !unfinished.is_empty() {
        verdict.notice = Some(describe(size, raised.as_ref(), timed_out));
    }
    let second_half = if raised.is_some() { unfinished.split_off(unfinished.len() / 2) } else { Vec::new() };
    verdict.again = expired.into_iter().map(|member| vec![member]).chain([unfinished, second_half]).collect();
    verdict
}

/// Returns the message that ends each item of a call that has returned.
fn messages_for(group: &[Member], results: Vec<ItemResult>, mut usage: Usage) -> Vec<FromHandler> {
    if results.len() != group.len() {
        let problem = format!(
            "the task must return one result for each item, but returned {} for {}",
            results.len(),
            group.len()
        );
        return group.iter().map(|_| FromHandler::Ended(Outcome::failed_permanently(problem.clone()))).collect();
    }
    let mut messages = Vec::with_capacity(results.len());
    for (member, mut result) in group.iter().zip(results) {
        if member.is_repeated {
            // The handler knows only what its last call has changed.
            result.state_changed = None;
        }
        let reports_usage = result.error.is_none() && !member.has_given_up;
        messages.push(result.into_message(member.id, usage));
        if reports_usage {
            // Every item has waited for a load, but the cache was used once.
            usage = Usage { load_ms: usage.load_ms, ..Usage::default() };
        }
    }
    messages
}

fn describe(size: usize, raised: Option<&Raised>, timed_out: Option<Duration>) -> String {
    let cause = match (raised, timed_out) {
        (Some(raised), _) => format!("it failed with {}", truncate_chars(&raised.message, MAX_QUOTED_CHARS)),
        (None, Some(timeout)) => format!("a timeout of {timeout:?} passed"),
        (None, None) => "it has not ended since one of them was stopped".into(),
    };
    format!("[limpet] a batch of {size} items is split and runs again, which uses no retry, because {cause}")
}
