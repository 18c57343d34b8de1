//! Splits a streamed response into its events: server-sent events, or JSON lines.

use std::{mem::take, string::FromUtf8Error};

use serde_json::Value;

/// OpenAI-compatible servers end a stream with this.
const END_MARK: &str = "[DONE]";

/// One event of a streamed response.
#[derive(Debug, PartialEq)]
pub struct Event {
    pub data: String,
    /// Whether the server has marked the event as an error.
    pub is_error: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the response is not UTF-8 text: {0}")]
pub struct NotUtf8(FromUtf8Error);

#[derive(Clone, Copy, PartialEq)]
enum Format {
    ServerSent,
    Lines,
    /// One JSON document over many lines, from a server that did not stream.
    Document,
}

/// An incremental parser for the body of a streamed response.
#[derive(Default)]
pub struct EventReader {
    /// Unless the content type is `text/event-stream`, the format is detected from the first line, because servers
    /// label their streams in many ways.
    format: Option<Format>,
    line: Vec<u8>,
    follows_carriage_return: bool,
    data: Vec<String>,
    is_error: bool,
    pub has_seen_end_mark: bool,
}

impl EventReader {
    pub fn new(content_type: Option<&str>) -> Self {
        let is_server_sent = content_type.is_some_and(|name| name.to_lowercase().starts_with("text/event-stream"));
        Self { format: is_server_sent.then_some(Format::ServerSent), ..Self::default() }
    }

    /// Parses the next chunk of the body, and returns the events that it completes.
    pub fn read(&mut self, bytes: &[u8]) -> Result<Vec<Event>, NotUtf8> {
        let mut events = Vec::new();
        for &byte in bytes {
            match byte {
                b'\n' if self.follows_carriage_return => {}
                b'\n' | b'\r' => events.extend(self.end_line()?),
                _ => self.line.push(byte),
            }
            self.follows_carriage_return = byte == b'\r';
        }
        Ok(events)
    }

    /// Returns the events that the end of the response completes.
    pub fn finish(&mut self) -> Result<Vec<Event>, NotUtf8> {
        let mut events = Vec::new();
        events.extend(self.end_line()?);
        events.extend(self.end_event());
        Ok(events)
    }

    fn end_line(&mut self) -> Result<Option<Event>, NotUtf8> {
        let line = String::from_utf8(take(&mut self.line)).map_err(NotUtf8)?;
        let line = line.trim_start_matches('\u{feff}');
        if line.trim().is_empty() {
            return Ok(if self.format == Some(Format::Document) { None } else { self.end_event() });
        }
        match *self.format.get_or_insert_with(|| detect_format(line)) {
            // Some servers label JSON lines as server-sent events, or end a stream with a bare error object.
            Format::ServerSent if !line.starts_with('{') => self.read_field(line),
            Format::ServerSent | Format::Lines => {
                self.data.push(line.into());
                return Ok(self.end_event());
            }
            Format::Document => self.data.push(line.into()),
        }
        Ok(None)
    }

    fn read_field(&mut self, line: &str) {
        let (name, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match name {
            "data" => self.data.push(value.into()),
            "event" => self.is_error = value == "error",
            // llama.cpp reports errors in a field of this name.
            "error" => {
                self.is_error = true;
                self.data.push(value.into());
            }
            _ => {}
        }
    }

    fn end_event(&mut self) -> Option<Event> {
        let event = Event { data: take(&mut self.data).join("\n"), is_error: take(&mut self.is_error) };
        if event.data.trim() == END_MARK {
            self.has_seen_end_mark = true;
            return None;
        }
        if event.is_error || !event.data.is_empty() { Some(event) } else { None }
    }
}

fn detect_format(first_line: &str) -> Format {
    if ["data:", "event:", "id:", "retry:", ":"].iter().any(|field| first_line.starts_with(field)) {
        Format::ServerSent
    } else if matches!(first_line.trim(), "{" | "[") {
        Format::Document
    } else {
        Format::Lines
    }
}

/// Returns whether the value is a server's error report. Once a stream has begun, errors arrive under status 200.
pub fn is_failure(value: &Value) -> bool {
    let has_error = match &value["error"] {
        Value::Null | Value::Bool(false) => false,
        error => error != "",
    };
    has_error || value["object"] == "error" || value["type"] == "error" || value["type"] == "response.failed"
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Parses byte by byte, since a server may split its response anywhere. An error is returned with a `!` before it.
    fn events(content_type: &str, response: &str) -> Vec<String> {
        let mut reader = EventReader::new(Some(content_type));
        let mut events: Vec<_> = response.bytes().flat_map(|byte| reader.read(&[byte]).unwrap()).collect();
        events.extend(reader.finish().unwrap());
        events.iter().map(|event| format!("{}{}", if event.is_error { "!" } else { "" }, event.data)).collect()
    }

    #[test]
    fn a_response_is_split_into_its_events() {
        let server_sent = "text/event-stream; charset=utf-8";
        for (content_type, response, expected) in [
            (
                server_sent,
                ": ping\r\n\r\ndata: \"é\"\r\n\r\nid: 2\ndata:a\ndata:  b\n\ndata: [DONE]\n\n",
                vec!["\"é\"", "a\n b"],
            ),
            (server_sent, "data: 1\n\nevent: error\ndata: no memory\n\nerror: {}", vec!["1", "!no memory", "!{}"]),
            (server_sent, "{\"a\":1}\n{\"a\":2}\n", vec!["{\"a\":1}", "{\"a\":2}"]),
            ("text/plain", "data: 1\n\ndata: 2", vec!["1", "2"]),
            ("application/x-ndjson", "{\"a\":1}\n\n[2]", vec!["{\"a\":1}", "[2]"]),
            ("application/json", "{\n  \"a\": 1\n\n}\n", vec!["{\n  \"a\": 1\n}"]),
            ("application/json", "", vec![]),
        ] {
            assert_eq!(events(content_type, response), expected);
        }
    }

    #[test]
    fn a_failure_is_told_from_a_value_that_mentions_errors() {
        let failures = [json!({"error": "gone"}), json!({"error": {"code": 500}}), json!({"object": "error"})];
        assert!(failures.iter().all(is_failure));
        let values = [json!({"error": null}), json!({"error": ""}), json!({"text": "error"}), json!("error")];
        assert!(!values.iter().any(is_failure));
    }
}
