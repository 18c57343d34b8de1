//! Splits what a process prints into lines, as a terminal would show them.
//!
//! A progress bar redraws its line many times. Only its last state becomes a line, so that it cannot fill a log.

use std::mem::take;

const MAX_LINE_BYTES: usize = 16 * 1024;
const BACKSPACE: u8 = 8;
/// Nested bars move down a row with a newline, draw, and come back with this.
const CURSOR_UP: &[u8] = b"\x1b[A";

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stream {
    Stdout,
    Stderr,
}

#[derive(Default)]
pub struct LineBuffer {
    text: Vec<u8>,
    /// The cursor is back at the start, so the next text replaces this one.
    has_returned: bool,
    /// So many newlines only lead back down to a bar.
    rows_up: usize,
}

impl LineBuffer {
    /// Returns the lines that these bytes finish.
    pub fn write(&mut self, bytes: &[u8]) -> Vec<String> {
        let mut lines = Vec::new();
        for piece in bytes.split_inclusive(|byte| matches!(*byte, b'\n' | b'\r' | BACKSPACE)) {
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
                text => self.add(text, &mut lines),
            }
        }
        lines
    }

    /// The line that is being written, unless it is blank.
    pub fn unfinished(&self) -> Option<String> {
        Some(as_text(&self.text)).filter(|text| !text.is_empty())
    }

    /// Ends the line that is being written.
    pub fn finish(&mut self) -> Option<String> {
        take(self).unfinished()
    }

    fn add(&mut self, text: &[u8], lines: &mut Vec<String>) {
        if text.is_empty() {
            return;
        }
        let is_only_movement = text.chunks(CURSOR_UP.len()).all(|chunk| chunk == CURSOR_UP);
        if self.has_returned && !is_only_movement {
            *self = Self::default();
        }
        self.text.extend_from_slice(text);
        while self.text.ends_with(CURSOR_UP) {
            self.text.truncate(self.text.len() - CURSOR_UP.len());
            self.rows_up += 1;
            self.has_returned = true;
        }
        while self.text.len() > MAX_LINE_BYTES {
            let rest = self.text.split_off(start_of_character(&self.text, MAX_LINE_BYTES));
            lines.push(as_text(&self.text));
            self.text = rest;
        }
    }

    fn end_line(&mut self, lines: &mut Vec<String>) {
        if self.rows_up > 0 {
            self.rows_up -= 1;
        } else {
            lines.push(as_text(&take(self).text));
        }
    }
}

fn as_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.trim_ascii_end()).into()
}

/// Steps back over the bytes that continue a character in UTF-8.
fn start_of_character(bytes: &[u8], position: usize) -> usize {
    let is_start = |at: &usize| bytes.get(*at).is_none_or(|byte| byte & 0xc0 != 0x80);
    (position.saturating_sub(3)..=position).rev().find(is_start).unwrap_or(position)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The finished lines and the unfinished one, which must not depend on how the bytes are split into reads.
    fn shown(printed: &str) -> (Vec<String>, Option<String>) {
        let (mut whole, mut bytewise) = (LineBuffer::default(), LineBuffer::default());
        let lines = whole.write(printed.as_bytes());
        assert_eq!(printed.bytes().flat_map(|byte| bytewise.write(&[byte])).collect::<Vec<_>>(), lines);
        assert_eq!(bytewise.unfinished(), whole.unfinished());
        (lines, whole.finish())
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
        ] {
            assert_eq!(shown(printed), (lines.into_iter().map(Into::into).collect(), unfinished.map(Into::into)));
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
