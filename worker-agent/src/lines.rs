//! Splits what a process prints into lines, as a terminal would show them.
//!
//! A progress bar redraws its line many times. Only its last state becomes a line, so that it cannot fill a log.

use std::{collections::VecDeque, mem::take};

const MAX_LINE_BYTES: usize = 16 * 1024;
/// The most rows that the cursor can move up, and so the most progress bars that are tracked at once.
const MAX_BARS: usize = 64;
const BACKSPACE: u8 = 8;
const SEQUENCE_START: &[u8] = b"\x1b[";

/// One of the two output streams of a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stream {
    Stdout,
    Stderr,
}

/// A minimal terminal emulator that turns the bytes of one stream into lines.
#[derive(Default)]
pub struct LineBuffer {
    /// The row that the cursor is on.
    text: Vec<u8>,
    /// Whether the cursor is back at the start of the row, so that the next text replaces `text`.
    has_returned: bool,
    /// Whether `text` has replaced other text or follows a carriage return, as a progress bar does.
    is_redrawn: bool,
    /// Rows that the cursor has left, and may come back to. Several bars are drawn by moving down and up again.
    rows_above: VecDeque<Vec<u8>>,
    /// How far the cursor is above the lowest row.
    rows_below: usize,
    /// The highest value that `rows_below` has had.
    height: usize,
    /// What was last drawn on another row.
    drawn_elsewhere: Vec<u8>,
}

impl LineBuffer {
    /// Adds bytes to the buffer, and returns the lines that they finish.
    pub fn write(&mut self, bytes: &[u8]) -> Vec<String> {
        let mut lines = Vec::new();
        // The letters are the last bytes of the escape sequences that `apply_escape_sequence` handles.
        let may_end_control = |byte: &u8| matches!(*byte, b'\n' | b'\r' | BACKSPACE | b'A' | b'F' | b'G' | b'K');
        for piece in bytes.split_inclusive(may_end_control) {
            match piece {
                [text @ .., b'\n'] => {
                    self.add(text, &mut lines);
                    self.end_line(&mut lines);
                }
                [text @ .., b'\r'] => {
                    self.add(text, &mut lines);
                    self.has_returned = true;
                }
                [text @ .., BACKSPACE] => {
                    self.add(text, &mut lines);
                    self.text.truncate(start_of_character(&self.text, self.text.len().saturating_sub(1)));
                }
                text => {
                    self.add(text, &mut lines);
                    self.apply_escape_sequence();
                }
            }
        }
        lines
    }

    /// Returns the line that is being written, or else the progress bar that was drawn last, unless it is blank.
    pub fn unfinished(&self) -> Option<String> {
        let latest = if self.drawn_elsewhere.is_empty() { &self.text } else { &self.drawn_elsewhere };
        Some(as_text(latest)).filter(|text| !text.is_empty())
    }

    /// Empties the buffer, and returns its unfinished lines.
    pub fn finish(&mut self) -> Vec<String> {
        let Self { mut rows_above, text, drawn_elsewhere, rows_below, .. } = take(self);
        rows_above.push_back(text);
        if rows_below > 0 {
            rows_above.push_back(drawn_elsewhere);
        }
        let mut lines: Vec<_> = rows_above.iter().map(|row| as_text(row)).filter(|line| !line.is_empty()).collect();
        lines.dedup();
        lines
    }

    /// Writes text at the cursor. A row that grows too long is split, and its start goes to `lines`.
    fn add(&mut self, text: &[u8], lines: &mut Vec<String>) {
        if text.is_empty() {
            return;
        }
        if self.has_returned {
            self.has_returned = false;
            self.text.clear();
            self.is_redrawn = true;
        }
        self.text.extend_from_slice(text);
        if !is_one_escape_sequence(&self.text) {
            self.drawn_elsewhere.clear();
        }
        while self.text.len() > MAX_LINE_BYTES {
            let rest = self.text.split_off(start_of_character(&self.text, MAX_LINE_BYTES));
            lines.push(as_text(&self.text));
            self.text = rest;
        }
    }

    /// Applies an escape sequence at the end of the text that moves the cursor or erases. Colours stay in the text.
    fn apply_escape_sequence(&mut self) {
        let Some((&command, before)) = self.text.split_last() else { return };
        let digits = before.iter().rev().take(3).take_while(|byte| byte.is_ascii_digit()).count();
        let (before, digits) = before.split_at(before.len() - digits);
        if !b"AFGK".contains(&command) {
            return;
        }
        let Some(text) = before.strip_suffix(SEQUENCE_START) else { return };
        let number = digits.iter().fold(0, |number, digit| number * 10 + usize::from(digit - b'0'));
        self.text.truncate(text.len());
        match command {
            b'A' | b'F' => self.move_up(number.clamp(1, MAX_BARS)),
            b'G' if number <= 1 => self.has_returned = true,
            b'K' if number == 2 => self.text.clear(),
            _ => {}
        }
    }

    fn move_up(&mut self, rows: usize) {
        if !self.text.is_empty() {
            self.drawn_elsewhere = take(&mut self.text);
        }
        for _ in 0..rows {
            self.text = self.rows_above.pop_back().unwrap_or_default();
        }
        self.rows_below = MAX_BARS.min(self.rows_below + rows);
        self.height = self.height.max(self.rows_below);
        self.has_returned = true;
    }

    /// Handles a newline. Rows that the cursor may come back to stay in the buffer, and the others go to `lines`.
    fn end_line(&mut self, lines: &mut Vec<String>) {
        let may_come_back = self.is_redrawn || self.rows_below > 0 || self.text.is_empty();
        self.is_redrawn = false;
        let kept_rows = if may_come_back { self.height } else { 0 };
        if kept_rows == 0 {
            self.drawn_elsewhere.clear();
        } else if !self.text.is_empty() && !self.has_returned {
            self.drawn_elsewhere.clone_from(&self.text);
        }
        self.rows_above.push_back(take(&mut self.text));
        self.rows_below = self.rows_below.saturating_sub(1);
        self.has_returned = false;
        let finished = self.rows_above.len().saturating_sub(kept_rows);
        lines.extend(self.rows_above.drain(..finished).map(|row| as_text(&row)));
    }
}

/// Returns whether the text is at most one short escape sequence, such as a cursor move, or the start of one.
fn is_one_escape_sequence(text: &[u8]) -> bool {
    text.first() == SEQUENCE_START.first() && text.len() <= SEQUENCE_START.len() + 4
}

fn as_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.trim_ascii_end()).into()
}

/// Returns the position at which the UTF-8 character that contains `position` starts.
fn start_of_character(bytes: &[u8], position: usize) -> usize {
    let is_start = |at: &usize| bytes.get(*at).is_none_or(|byte| byte & 0xc0 != 0x80);
    (position.saturating_sub(3)..=position).rev().find(is_start).unwrap_or(position)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the finished lines and the unfinished one. Checks that they do not depend on how the reads are split.
    fn shown(printed: &str) -> (Vec<String>, Option<String>) {
        let mut whole = LineBuffer::default();
        let mut bytewise = LineBuffer::default();
        let lines = whole.write(printed.as_bytes());
        assert_eq!(printed.bytes().flat_map(|byte| bytewise.write(&[byte])).collect::<Vec<_>>(), lines);
        assert_eq!(bytewise.unfinished(), whole.unfinished());
        (lines, whole.unfinished())
    }

    #[test]
    fn only_the_last_state_of_a_bar_is_a_line() {
        for (printed, lines, unfinished) in [
            ("one\r\n\ntwo\r\r\nthr", vec!["one", "", "two"], Some("thr")),
            ("\r 10%\r 50%\r100%\n", vec!["100%"], None),
            ("frame=1\rframe=2\r", vec![], Some("frame=2")),
            ("\r 50%\r    \rdone\n", vec!["done"], None),
            ("wait ▏\x08▌\x08█", vec![], Some("wait █")),
            ("\repoch 0\n\rbatch 1\x1b[A\n\rbatch 2\x1b[A\n\rbatch 3\x1b[A", vec!["epoch 0"], Some("batch 3")),
            ("\n\rbatch 1\x1b[A\repoch 1\nloss 0.3\n", vec!["", "epoch 1", "loss 0.3"], None),
            ("\x1b[1Gpull 1%\x1b[K\x1b[1GA pull 2%\x1b[K", vec![], Some("A pull 2%")),
            ("\x1b[32mOK\x1b[0m\n", vec!["\x1b[32mOK\x1b[0m"], None),
        ] {
            assert_eq!(shown(printed), (lines.into_iter().map(Into::into).collect(), unfinished.map(Into::into)));
        }
    }

    #[test]
    fn several_bars_leave_few_lines_and_hide_no_message_between_them() {
        let like_tqdm = |at| format!("\ra {at}\n\rb {at}\x1b[A\n\n\rc {at}\x1b[A\x1b[A");
        let like_rich = |at| format!("\r\x1b[2K\x1b[1A\x1b[2Ka {at}\nc {at}");
        let like_print = |at| format!("\x1b[2Aa {at}\nc {at}\n");
        for redraw in [&like_tqdm as &dyn Fn(u32) -> String, &like_rich, &like_print] {
            let half: String = (0..100).map(redraw).collect();
            let (lines, unfinished) = shown(&format!("{half} a warning\n{half}"));
            assert!(lines.len() < 10, "{lines:?}");
            assert!(lines.iter().any(|line| line.ends_with("a warning")), "{lines:?}");
            assert_eq!(unfinished.as_deref(), Some("c 99"));
        }
    }

    #[test]
    fn a_long_line_is_split_between_characters() {
        let printed = "€".repeat(MAX_LINE_BYTES);
        let (mut lines, rest) = shown(&printed);
        assert!(lines.iter().all(|line| line.len() <= MAX_LINE_BYTES));
        lines.extend(rest);
        assert_eq!(lines.concat(), printed);
    }
}
