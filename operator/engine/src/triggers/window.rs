//! `debounce` and `batch`: collects events in windows, each of which fires once.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::encode;

use crate::history::{ExternalEvent, Window};

/// The most that one Trigger holds in its windows. Beyond it the oldest fires early, so that no event is lost.
const MAX_BYTES: usize = 512 << 10;
/// What a window costs besides its key and its events.
const OVERHEAD_BYTES: usize = 160;

/// The open windows of a Trigger, by key.
type Windows = BTreeMap<String, Window>;

/// Which events a window keeps, and when it closes.
#[derive(Debug)]
pub enum WindowPolicy {
    /// Keeps the last event. Closes after `period` without another, or `max` after the first.
    Debounce { period: Duration, max: Option<Duration> },
    /// Keeps all events. Closes with `size` of them, or `timeout` after the first.
    Batch { size: usize, timeout: Duration },
}

/// Adds an event to the window with this key, which is opened if need be.
pub fn add(windows: &mut Windows, key: String, event: &ExternalEvent, policy: &WindowPolicy) {
    let empty_bytes = OVERHEAD_BYTES + encode(&key).len();
    let window = windows.entry(key).or_insert_with(|| Window {
        first_sequence: event.sequence,
        events: Vec::new(),
        opened_at: event.at,
        closes_at: event.at,
        bytes: empty_bytes,
    });
    match *policy {
        WindowPolicy::Debounce { period, max } => {
            window.events.clear();
            window.bytes = empty_bytes;
            window.closes_at = event.at + period;
            if let Some(max) = max {
                window.closes_at = window.closes_at.min(window.opened_at + max);
            }
        }
        WindowPolicy::Batch { size, .. } if window.events.len() + 1 >= size => window.closes_at = event.at,
        WindowPolicy::Batch { timeout, .. } => window.closes_at = window.opened_at + timeout,
    }
    window.events.push(Arc::clone(&event.data));
    window.bytes += encode(&event.data).len() + 1;
}

pub fn next_close(windows: &Windows) -> Option<Timestamp> {
    windows.values().map(|window| window.closes_at).min()
}

/// Removes and returns the oldest window that must fire.
pub fn take_closed(windows: &mut Windows, now: Timestamp) -> Option<Window> {
    let is_full = windows.values().map(|window| window.bytes).sum::<usize>() > MAX_BYTES;
    let closed = windows.iter().filter(|(_, window)| is_full || window.closes_at <= now);
    let (key, _) = closed.min_by_key(|(_, window)| window.first_sequence)?;
    windows.remove(&key.clone())
}
