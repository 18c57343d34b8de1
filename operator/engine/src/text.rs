//! Limits the length of text that goes into a status or into history.

/// Returns the text on one line, cut to at most `bytes`. An ellipsis marks a cut.
pub fn clip(text: &str, bytes: usize) -> String {
    let line = text.trim().replace(char::is_control, " ");
    if line.len() <= bytes {
        return line;
    }
    let end = line.floor_char_boundary(bytes.saturating_sub('…'.len_utf8()));
    format!("{}…", &line[..end])
}
