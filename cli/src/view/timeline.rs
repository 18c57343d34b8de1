//! Draws a run's timeline: how long each attempt was queued, loading and running, grouped by worker.

use std::{collections::BTreeMap, time::Duration};

use console::{Alignment, pad_str, style};
use limpet_crds::Timestamp;
use limpet_engine::details::AttemptRecord;

use super::format_duration;

const MAX_LABEL_WIDTH: usize = 22;
/// How many attempts of each worker are shown without `-o wide`.
const MAX_ROWS: usize = 20;
/// The total width of the QUEUED, LOADING and RUNNING columns.
const TIMES_WIDTH: usize = 3 * 8;
const BATCH_WIDTH: usize = 6;

/// Returns when the attempt was queued, started, finished loading and ended. A running attempt ends at `now`.
fn timestamps(attempt: &AttemptRecord, now: Timestamp) -> [Timestamp; 4] {
    let ended = attempt.ended_at.unwrap_or(now).max(attempt.started_at);
    let loaded = ended.min(attempt.started_at + Duration::from_millis(attempt.load_ms.into()));
    [attempt.ready_at, attempt.started_at, loaded, ended]
}

/// Returns the label of a row: the path of its first attempt, and how many more it stands for.
fn label_of(items: &[&AttemptRecord]) -> String {
    match items {
        [] => String::new(),
        [only] => format!("  {}", only.path),
        [first, rest @ ..] => format!("  {} +{}", first.path, rest.len()),
    }
}

/// Shortens a label to `width` by replacing its middle with an ellipsis. The end of a step's path is kept because it
/// has the index of the item or round.
fn truncate_middle(label: &str, width: usize) -> String {
    let letters: Vec<_> = label.chars().collect();
    if letters.len() <= width {
        return label.into();
    }
    let head = &letters[..width / 2];
    let tail = &letters[letters.len() + width / 2 + 1 - width..];
    head.iter().chain(&['…']).chain(tail).collect()
}

/// Returns whether two attempts are items of one batch that can share a row.
fn are_alike(one: &&AttemptRecord, other: &&AttemptRecord) -> bool {
    one.batch.is_some() && one.batch == other.batch && one.outcome == other.outcome
}

/// Renders the timeline for a terminal that is `width` columns wide: a header, a bar for each attempt, and a legend.
/// The items of a batch share a bar, unless `is_wide` is set.
pub fn draw(attempts: &[AttemptRecord], now: Timestamp, width: usize, is_wide: bool) -> Vec<String> {
    let all = || attempts.iter().flat_map(|attempt| timestamps(attempt, now));
    let start = all().min().unwrap_or(now);
    let end = all().max().unwrap_or(now);
    let mut by_worker = BTreeMap::<_, Vec<_>>::new();
    for attempt in attempts {
        by_worker.entry(&attempt.worker).or_default().push(attempt);
    }
    let shares_row = |one: &_, other: &_| !is_wide && are_alike(one, other);
    let labels = by_worker.values().flat_map(|attempts| attempts.chunk_by(shares_row)).map(label_of);
    let label_width = labels.map(|label| label.len()).fold(10, Ord::max).min(MAX_LABEL_WIDTH);
    let batch_width = if attempts.iter().any(|attempt| attempt.batch.is_some()) { BATCH_WIDTH } else { 0 };
    let cells = width.saturating_sub(label_width + TIMES_WIDTH + batch_width + 1).clamp(10, 100);
    let total = end.since(start).as_millis().max(1);
    let cell = |at: Timestamp| usize::try_from(at.since(start).as_millis() * cells as u128 / total).unwrap_or(cells);
    let row = |label: &str, bar: &str, times: [String; 3], batch: &str| {
        let [queued, loading, running] = times;
        let label = format!("{:label_width$}", truncate_middle(label, label_width));
        let bar = pad_str(bar, cells, Alignment::Left, None);
        let batch = if batch_width > 0 { batch } else { "" };
        format!("{label} {bar}{queued:>8}{loading:>8}{running:>8}{batch:>batch_width$}")
    };

    let scale = format!("0{:>rest$}", format_duration(end.since(start)), rest = cells - 1);
    let mut lines = vec![row("TIMELINE", &scale, ["QUEUED", "LOADING", "RUNNING"].map(Into::into), "BATCH")];
    for (worker, attempts) in &by_worker {
        lines.push(worker.to_string());
        let mut shown = 0;
        for items in attempts.chunk_by(shares_row).take(if is_wide { usize::MAX } else { MAX_ROWS }) {
            let Some(attempt) = items.first() else { continue };
            shown += items.len();
            let [queued, started, loaded, ended] = timestamps(attempt, now);
            // Even the shortest attempt gets one cell.
            let [from, load, run] = [queued, started, loaded].map(|at| cell(at).min(cells - 1));
            let running = cell(ended).saturating_sub(run).max(1);
            let running = match attempt.outcome.as_str() {
                "Succeeded" | "Running" => style("█".repeat(running)).green(),
                _ => style("x".repeat(running)).red(),
            };
            let waiting = "·".repeat(load.saturating_sub(from));
            let loading = style("░".repeat(run.saturating_sub(load))).yellow();
            let bar = format!("{:from$}{waiting}{loading}{running}", "");
            let times = [started.since(queued), loaded.since(started), ended.since(loaded)];
            lines.push(row(
                &label_of(items),
                &bar,
                times.map(|time| if time.is_zero() { "-".into() } else { format_duration(time) }),
                &attempt.batch.map_or("-".into(), |batch| batch.size.to_string()),
            ));
        }
        if shown < attempts.len() {
            lines.push(format!("  and {} more (use -o wide to show all)", attempts.len() - shown));
        }
    }
    lines.push("· queued  ░ loading  █ running  x failed, lost or cancelled".into());
    lines
}

#[cfg(test)]
mod tests {
    use limpet_engine::details::BatchRecord;
    use limpet_protocol::BatchId;

    use super::*;

    #[test]
    fn a_timeline_is_to_scale_and_fits_its_width() {
        console::set_colors_enabled(false);
        let at = |seconds: i64| Timestamp::from_millis(seconds * 1000);
        let attempt = |path: &str, [ready, start, end]: [i64; 3], load_ms, outcome: &str| AttemptRecord {
            path: path.into(),
            worker: "w-0".into(),
            ready_at: at(ready),
            started_at: at(start),
            ended_at: Some(at(end)),
            load_ms,
            outcome: outcome.into(),
            batch: None,
        };
        let attempts = [attempt("load", [0, 2, 8], 4000, "Succeeded"), attempt("use", [8, 8, 10], 0, "Failed")];
        let lines = draw(&attempts, at(99), 55, false);
        assert_eq!(lines[2], "  load     ····░░░░░░░░████        2.0s    4.0s    2.0s");
        assert_eq!(lines[3], "  use                      xxxx       -       -    2.0s");
    }

    #[test]
    fn the_items_of_a_batch_share_a_row_that_gives_its_size() {
        console::set_colors_enabled(false);
        let item = |index, outcome: &str| AttemptRecord {
            path: format!("embed.{index}"),
            worker: "w-0".into(),
            ready_at: Timestamp::from_millis(0),
            started_at: Timestamp::from_millis(0),
            ended_at: Some(Timestamp::from_millis(2000)),
            load_ms: 0,
            outcome: outcome.into(),
            batch: Some(BatchRecord { id: BatchId(1), size: 64 }),
        };
        let attempts = [item(0, "Succeeded"), item(1, "Succeeded"), item(2, "Succeeded"), item(3, "Failed")];
        let lines = draw(&attempts, Timestamp::from_millis(2000), 53, false);
        assert_eq!(lines[0], "TIMELINE     0     2.0s  QUEUED LOADING RUNNING BATCH");
        assert_eq!(lines[2], "  embed.0 +2 ██████████       -       -    2.0s    64");
        assert_eq!(lines[3], "  embed.3    xxxxxxxxxx       -       -    2.0s    64");
        assert_eq!(draw(&attempts, Timestamp::from_millis(2000), 53, true).len(), lines.len() + 2);
    }
}
