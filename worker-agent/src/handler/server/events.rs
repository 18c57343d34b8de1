//! Splits a streamed answer into its events: server-sent events, or JSON lines.

use std::mem::take;

use serde_json::Value;

/// OpenAI-compatible servers end a stream with this.
const END_MARK: &str = "[DONE]";

#[derive(Debug, PartialEq)]
pub struct Event {
    pub data: String,
    /// The server has named it `error`.
    pub is_error: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    ServerSent,
    Lines,
    /// One JSON document over many lines, from a server that did not stream.
    Document,
}

#[derive(Default)]
pub struct EventReader {
    /// The first line decides, since servers label their streams in many ways.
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

    /// Returns the events that these bytes complete.
    pub fn read(&mut self, bytes: &[u8]) -> Result<Vec<Event>, String> {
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

    /// Returns the events that the end of the answer completes.
    pub fn finish(&mut self) -> Result<Vec<Event>, String> {
        Ok(self.end_line()?.into_iter().chain(self.end_event()).collect())
    }

    fn end_line(&mut self) -> Result<Option<Event>, String> {
        let line = String::from_utf8(take(&mut self.line));
        let line = line.map_err(|error| format!("the answer is not UTF-8 text: {error}"))?;
        let line = line.trim_start_matches('\u{feff}');
        if line.trim().is_empty() {
            return Ok(if self.format == Some(Format::Document) { None } else { self.end_event() });
        }
        match *self.format.get_or_insert_with(|| format_of(line)) {
            // Some servers give this label to JSON lines, or end a stream with a bare error object.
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
            // llama.cpp's way.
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
        Some(event).filter(|event| event.is_error || !event.data.is_empty())
    }
}

fn format_of(first_line: &str) -> Format {
    if ["data:", "event:", "id:", "retry:", ":"].iter().any(|field| first_line.starts_with(field)) {
        Format::ServerSent
    } else if matches!(first_line.trim(), "{" | "[") {
        Format::Document
    } else {
        Format::Lines
    }
}

/// Whether the value is a server's report of a failure, which comes under status 200 once a stream has begun.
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

    /// Byte by byte, since a server may split its answer anywhere. An error has a `!` before it.
    fn events(content_type: &str, answer: &str) -> Vec<String> {
        let mut reader = EventReader::new(Some(content_type));
        let mut events: Vec<_> = answer.bytes().flat_map(|byte| reader.read(&[byte]).unwrap()).collect();
        events.extend(reader.finish().unwrap());
        events.iter().map(|event| format!("{}{}", if event.is_error { "!" } else { "" }, event.data)).collect()
    }

    #[test]
    fn an_answer_is_split_into_its_events() {
        let server_sent = "text/event-stream; charset=utf-8";
        for (content_type, answer, expected) in [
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
            assert_eq!(events(content_type, answer), expected);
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
