//! Renders tables in the style of kubectl.

use console::{Alignment, measure_text_width, pad_str};

use super::{print, sanitize, style_of, width};

/// The only columns that may be truncated. Names stay whole, so that they can be copied.
const TRUNCATABLE_COLUMNS: [&str; 4] = ["DETAIL", "ERROR", "LABELS", "WARM"];
const MIN_TRUNCATED_WIDTH: usize = 10;

/// A table of text cells. The first row is the header.
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(heading: &[&str]) -> Self {
        Self(vec![heading.iter().map(ToString::to_string).collect()])
    }

    /// Adds a row. `None` is an empty cell.
    pub fn add_row(&mut self, cells: impl IntoIterator<Item = Option<String>>) {
        self.0.push(cells.into_iter().map(|cell| sanitize(&cell.unwrap_or_default())).collect());
    }

    /// Removes the named columns unless `is_wanted` is true.
    pub fn keep_columns_if(mut self, is_wanted: bool, columns: &[&str]) -> Self {
        if is_wanted {
            return self;
        }
        while let Some(index) = self.0[0].iter().position(|name| columns.contains(&name.as_str())) {
            for row in &mut self.0 {
                row.remove(index);
            }
        }
        self
    }

    /// Renders the table. It is no wider than `limit`, if shortening the truncatable columns can achieve that.
    pub fn render(&self, limit: Option<usize>) -> Vec<String> {
        let widest = |index: usize| self.0.iter().map(|row| measure_text_width(&row[index])).max().unwrap_or(0);
        let mut widths: Vec<_> = (0..self.0[0].len()).map(widest).collect();
        let total_width = widths.iter().sum::<usize>() + 2 * (widths.len() - 1);
        let excess = total_width.saturating_sub(limit.unwrap_or(usize::MAX));
        // Take one character at a time from the widest truncatable column.
        for _ in 0..excess {
            let truncatable =
                widths.iter_mut().zip(&self.0[0]).filter(|(_, column)| TRUNCATABLE_COLUMNS.contains(&column.as_str()));
            let Some(width) = truncatable.map(|(width, _)| width).max().filter(|width| **width > MIN_TRUNCATED_WIDTH)
            else {
                break;
            };
            *width -= 1;
        }
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).zip(&self.0[0]).map(|((cell, width), column)| {
                let is_state = column == "PHASE" || column == "STATUS";
                let cell = if is_state { style_of(cell).apply_to(cell).to_string() } else { cell.clone() };
                let ellipsis = if measure_text_width(&cell) > *width { Some("…") } else { None };
                pad_str(&cell, *width, Alignment::Left, ellipsis).into_owned()
            });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_string()
        };
        self.0.iter().map(line).collect()
    }

    /// Prints the table, or "No `resources` found." if it has no rows.
    pub fn print(&self, resources: &str, is_wide: bool) -> anyhow::Result<()> {
        if self.0.len() == 1 {
            eprintln!("No {resources} found.");
            return Ok(());
        }
        let max_width = if is_wide { None } else { width() };
        print(self.render(max_width).join("\n"))
    }
}
