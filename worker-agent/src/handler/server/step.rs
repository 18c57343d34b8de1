//! Runs an `http` step, which is one request to the handler's HTTP server.

use std::time::{Duration, Instant, SystemTime};

use http::{Request, StatusCode, header};
use limpet_protocol::{Outcome, Retry, encode};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{
    POLL_INTERVAL, check_health,
    events::{Event, EventReader, NotUtf8, is_failure},
};
use crate::{
    attempt::Attempt,
    connection::{
        Connection,
        http_client::{Client, Response, ResponseTooLarge},
    },
    handler::{RESPONSE_TIMEOUT, restart},
    json::LenientJson,
    process::Uptime,
    truncate_chars,
};

const MAX_QUOTED_CHARS: usize = 500;
const LOADING_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long to wait for the server to exit after a failed request. A server whose inference engine has crashed fails
/// its open requests first, and exits within about this time.
const CRASH_WINDOW: Duration = Duration::from_secs(1);

/// How a request ended.
enum RequestResult {
    /// The outcome stands, whatever happens to the server next.
    Final(Outcome),
    /// The outcome stands unless the server exits within this time, or then fails its health checks.
    Provisional(Outcome, Duration),
    /// The server is still loading. The request is repeated after this delay.
    StillLoading(Duration),
}

/// Sends the step's input to the server, and returns the outcome. With `stream`, the response is read as events.
pub async fn run_http_step(attempt: &Attempt<'_>, method: &str, path: &str, stream: bool) -> Outcome {
    let Some(connection) = attempt.agent.handler.borrow().connection.clone() else { return Outcome::Declined };
    let Some(client) = &connection.client else { return Outcome::Declined };
    let step = HttpStep { attempt, connection: &connection, client, method, path, stream, first_sent: Instant::now() };

    let started_at = Uptime::now();
    connection.begin_step(attempt.caller().logs, attempt.agent.config.slots).await;
    let outcome = tokio::select! {
        biased;
        outcome = step.run() => outcome,
        outcome = attempt.cancelled() => outcome,
        termination = connection.termination.wait() => Outcome::Lost(termination.message.clone()),
    };
    let outcome = connection.end_step(attempt.log, outcome).await;
    restart::apply_pool_policies(attempt.caller(), &connection, started_at).await;
    outcome
}

/// A running `http` step.
struct HttpStep<'a> {
    attempt: &'a Attempt<'a>,
    connection: &'a Connection,
    client: &'a Client,
    method: &'a str,
    path: &'a str,
    stream: bool,
    first_sent: Instant,
}

impl HttpStep<'_> {
    /// Sends the request, and repeats it for as long as the server is still loading.
    async fn run(&self) -> Outcome {
        // Each request has the whole timeout: the wait for a server to load is like the wait for a worker.
        let limit = self.attempt.task.timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        loop {
            let running = self.connection.count_as_running();
            let ended = timeout(limit, self.request()).await;
            drop(running);
            match ended {
                Err(_) => return Outcome::TimedOut,
                Ok(Ok(RequestResult::StillLoading(delay))) => sleep(delay).await,
                Ok(Ok(RequestResult::Final(outcome))) => return outcome,
                Ok(Ok(RequestResult::Provisional(outcome, within))) => {
                    return self.confirm_with_health_check(outcome, within).await;
                }
                Ok(Err(error)) if error.is::<ResponseTooLarge>() => {
                    return Outcome::failed_permanently(error.to_string());
                }
                Ok(Err(error)) => {
                    let failure = Outcome::failed(format!("the request failed: {error:#}"));
                    return self.confirm_with_health_check(failure, CRASH_WINDOW).await;
                }
            }
        }
    }

    async fn request(&self) -> anyhow::Result<RequestResult> {
        let task = self.attempt.task;
        let mut request = Request::builder().method(self.method).uri(self.path);
        if let Some(parent) = &task.traceparent {
            request = request.header("traceparent", parent);
        }
        let body = if task.input.is_null() { Vec::new() } else { encode(&task.input) };
        if !body.is_empty() {
            request = request.header(header::CONTENT_TYPE, "application/json");
        }
        let mut response = self.client.send(request, body).await?;

        if !response.head.status.is_success() {
            return self.read_error_response(&mut response).await;
        }
        // An earlier step has usually set this already.
        let _ = self.connection.has_loaded.set(());
        if self.stream { self.read_stream(&mut response).await } else { self.read_output(&mut response).await }
    }

    /// Returns whether a 503 response with this body means that the server is still loading.
    fn is_loading(&self, body: &str) -> bool {
        let setup_timeout = self.attempt.agent.config.handler.as_ref().map_or(0, |handler| handler.setup_timeout_ms);
        let is_in_time = |since: Instant| since.elapsed() < Duration::from_millis(setup_timeout);
        let mentions_loading =
            body.split(|c: char| !c.is_alphabetic()).any(|word| word.eq_ignore_ascii_case("loading"));
        // With no `ready` path, a worker is Ready as soon as the port is open, and some servers open it first.
        let is_untried = self.client.ready_path.is_none() && self.connection.has_loaded.get().is_none();
        (mentions_loading && is_in_time(self.first_sent)) || (is_untried && is_in_time(self.connection.opened_at))
    }

    /// Reads a response with an error status, and decides whether the step may be retried.
    async fn read_error_response(&self, response: &mut Response) -> anyhow::Result<RequestResult> {
        let status = response.head.status;
        let body = response.read_to_end().await?;
        let text = String::from_utf8_lossy(&body);
        if status == StatusCode::SERVICE_UNAVAILABLE && self.is_loading(&text) {
            let delay = retry_after(response).unwrap_or_default().clamp(LOADING_POLL_INTERVAL, RESPONSE_TIMEOUT);
            return Ok(RequestResult::StillLoading(delay));
        }
        let message = self.append_server_text(format!("the server returned {status}"), &text);
        let is_transient = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status);
        if !status.is_server_error() && !is_transient {
            return Ok(RequestResult::Final(Outcome::failed_permanently(message)));
        }
        let retry = match retry_after(response) {
            Some(wait) => Retry::AfterMs(wait.as_millis().try_into().unwrap_or(u64::MAX)),
            None => Retry::Allowed,
        };
        let failure = Outcome::Failed { message, retry };
        Ok(if is_transient { RequestResult::Final(failure) } else { RequestResult::Provisional(failure, CRASH_WINDOW) })
    }

    /// Reads the whole body as the step's output.
    async fn read_output(&self, response: &mut Response) -> anyhow::Result<RequestResult> {
        let outcome = match String::from_utf8(response.read_to_end().await?) {
            Ok(text) if text.is_empty() => self.attempt.outcome_for_output(Value::Null, None),
            Ok(text) => {
                let output = self.json_or_text(text, "output").await;
                self.attempt.outcome_for_output(output, None)
            }
            Err(error) => {
                Outcome::failed_permanently(format!("the response is not UTF-8 text: {}", error.utf8_error()))
            }
        };
        Ok(RequestResult::Final(outcome))
    }

    /// Streams the events of the body as they arrive. The step's output is the list of their values.
    async fn read_stream(&self, response: &mut Response) -> anyhow::Result<RequestResult> {
        let mut reader = EventReader::new(response.header(header::CONTENT_TYPE));
        let mut values = Vec::new();
        while let Some(bytes) = response.read().await? {
            if let Err(failure) = self.stream_events(reader.read(&bytes), &mut values).await {
                return Ok(failure);
            }
        }
        let last_events = reader.finish();
        let is_truncated_object =
            |event: &Event| event.data.starts_with('{') && LenientJson::parse(&event.data).is_err();
        anyhow::ensure!(
            !last_events.iter().flatten().any(is_truncated_object),
            "the response ends in the middle of a value"
        );
        if let Err(failure) = self.stream_events(last_events, &mut values).await {
            return Ok(failure);
        }
        let success = self.attempt.outcome_for_output(Value::Array(values), None);
        let may_be_truncated = response.ends_with_connection() && !reader.has_seen_end_mark;
        Ok(if may_be_truncated {
            RequestResult::Provisional(success, POLL_INTERVAL)
        } else {
            RequestResult::Final(success)
        })
    }

    /// Streams the value of each event, and adds it to `values`. An error ends the request.
    async fn stream_events(
        &self,
        events: Result<Vec<Event>, NotUtf8>,
        values: &mut Vec<Value>,
    ) -> Result<(), RequestResult> {
        for Event { data, is_error } in events.map_err(fail_permanently)? {
            let mut value = self.json_or_text(data.clone(), &format!("output[{}]", values.len())).await;
            // A bare token such as `3.10` is text, which a number would change.
            if value.as_number().is_some_and(|number| number.to_string() != data) {
                value = data.as_str().into();
            }
            if is_error || is_failure(&value) {
                let message = self.append_server_text("the server failed in the middle of its response".into(), &data);
                return Err(RequestResult::Provisional(Outcome::failed(message), CRASH_WINDOW));
            }
            self.attempt.stream(value.clone()).await.map_err(fail_permanently)?;
            values.push(value);
        }
        Ok(())
    }

    /// Parses the text as JSON, or else returns it as a string. `path` names the value in notices.
    async fn json_or_text(&self, text: String, path: &str) -> Value {
        let Ok(json) = LenientJson::parse(&text) else { return text.into() };
        self.attempt.log_notices(json.notices(path)).await;
        json.value
    }

    /// Returns `outcome` if the server is still healthy after the time `within`.
    ///
    /// An attempt that failed because the server is crashing is reported as lost, so that it uses up no retry.
    async fn confirm_with_health_check(&self, outcome: Outcome, within: Duration) -> Outcome {
        // If the server exits during this wait, `run_http_step` notices it.
        sleep(within).await;
        match timeout(RESPONSE_TIMEOUT, check_health(self.client, self.connection)).await {
            Ok(Err(reason)) => Outcome::Lost(self.connection.terminate(reason).await),
            Ok(Ok(())) => outcome,
            // The server has passed no check, and only other open requests have kept it from being restarted.
            Err(_) => match outcome {
                Outcome::Failed { message, .. } => {
                    Outcome::Lost(format!("the server is failing its health checks: {message}"))
                }
                other => other,
            },
        }
    }

    /// Appends the server's text to a message, redacted and truncated.
    fn append_server_text(&self, message: String, text: &str) -> String {
        let quoted = truncate_chars(&self.client.redact(text.trim()), MAX_QUOTED_CHARS);
        if quoted.is_empty() { message } else { format!("{message}: {quoted}") }
    }
}

fn fail_permanently(error: impl std::error::Error) -> RequestResult {
    RequestResult::Final(Outcome::failed_permanently(error.to_string()))
}

/// Parses the `Retry-After` header, which is a number of seconds or a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.header(header::RETRY_AFTER)?.trim();
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = httpdate::parse_http_date(text).ok()?;
    date.duration_since(SystemTime::now()).ok()
}
