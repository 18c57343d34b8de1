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

/// Returns when the attempt was queued, started, finished loading and ended. A running attempt ends at `now`.
fn timestamps(attempt: &AttemptRecord, now: Timestamp) -> [Timestamp; 4] {
    let ended = attempt.ended_at.unwrap_or(now).max(attempt.started_at);
    let loaded = ended.min(attempt.started_at + Duration::from_millis(attempt.load_ms.into()));
    [attempt.ready_at, attempt.started_at, loaded, ended]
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

/// Renders the timeline for a terminal that is `width` columns wide: a header, a bar for each attempt, and a legend.
pub fn draw(attempts: &[AttemptRecord], now: Timestamp, width: usize, is_wide: bool) -> Vec<String> {
    let all = || attempts.iter().flat_map(|attempt| timestamps(attempt, now));
    let start = all().min().unwrap_or(now);
    let end = all().max().unwrap_or(now);
    let label_width = attempts.iter().map(|attempt| attempt.path.len() + 2).fold(10, Ord::max).min(MAX_LABEL_WIDTH);
    let cells = width.saturating_sub(label_width + TIMES_WIDTH + 1).clamp(10, 100);
    let total = end.since(start).as_millis().max(1);
    let cell = |at: Timestamp| usize::try_from(at.since(start).as_millis() * cells as u128 / total).unwrap_or(cells);
    let row = |label: &str, bar: &str, times: [String; 3]| {
        let [queued, loading, running] = times;
        let label = format!("{:label_width$}", truncate_middle(label, label_width));
        format!("{label} {}{queued:>8}{loading:>8}{running:>8}", pad_str(bar, cells, Alignment::Left, None))
    };

    let scale = format!("0{:>rest$}", format_duration(end.since(start)), rest = cells - 1);
    let mut lines = vec![row("TIMELINE", &scale, ["QUEUED", "LOADING", "RUNNING"].map(Into::into))];
    let mut by_worker = BTreeMap::<_, Vec<_>>::new();
    for attempt in attempts {
        by_worker.entry(&attempt.worker).or_default().push(attempt);
    }
    for (worker, attempts) in by_worker {
        lines.push(worker.clone());
        let shown = if is_wide { attempts.len() } else { attempts.len().min(MAX_ROWS) };
        for attempt in &attempts[..shown] {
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
                &format!("  {}", attempt.path),
                &bar,
                times.map(|time| if time.is_zero() { "-".into() } else { format_duration(time) }),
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
        };
        let attempts = [attempt("load", [0, 2, 8], 4000, "Succeeded"), attempt("use", [8, 8, 10], 0, "Failed")];
        let lines = draw(&attempts, at(99), 55, false);
        assert_eq!(lines[2], "  load     ····░░░░░░░░████        2.0s    4.0s    2.0s");
        assert_eq!(lines[3], "  use                      xxxx       -       -    2.0s");
    }
}
