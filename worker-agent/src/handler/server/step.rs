//! An `http` step: one request to the server.

use std::time::{Duration, Instant, SystemTime};

use http::{Request, StatusCode, header};
use limpet_protocol::{Outcome, Retry, encode};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{
    POLL, check_health,
    client::{Answer, Client, TooLong},
    events::{Event, EventReader, is_failure},
};
use crate::{
    attempt::Attempt,
    clip,
    handler::{PATIENCE, connection::Connection, restart},
    json::Lenient,
    process::Moment,
};

const MAX_QUOTED_CHARS: usize = 500;
const LOADING_POLL: Duration = Duration::from_millis(500);
/// A server whose engine has died fails its open requests first, and exits within about this time.
const DYING_TIME: Duration = Duration::from_secs(1);

/// How a request ended.
enum Verdict {
    Final(Outcome),
    /// It stands unless the server dies within this time, or then fails its checks.
    UnlessDying(Outcome, Duration),
    /// The server is still loading. Ask again after this time.
    TooEarly(Duration),
}

pub async fn call(attempt: &Attempt<'_>, method: &str, path: &str, stream: bool) -> Outcome {
    let Some(connection) = attempt.agent.handler.borrow().connection.clone() else { return Outcome::Declined };
    let Some(client) = &connection.client else { return Outcome::Declined };
    let step = Step { attempt, connection: &connection, client, method, path, stream, first_sent: Instant::now() };

    let began = Moment::now();
    connection.begin_step(attempt).await;
    let outcome = tokio::select! {
        biased;
        outcome = step.run() => outcome,
        outcome = attempt.abandonment() => outcome,
        death = connection.death.wait() => Outcome::Lost(death.account.clone()),
    };
    let outcome = connection.end_step(attempt, outcome).await;
    restart::after_step(attempt, &connection, began).await;
    outcome
}

struct Step<'a> {
    attempt: &'a Attempt<'a>,
    connection: &'a Connection,
    client: &'a Client,
    method: &'a str,
    path: &'a str,
    stream: bool,
    first_sent: Instant,
}

impl Step<'_> {
    async fn run(&self) -> Outcome {
        // Each request has the whole timeout: the wait for a server to load is like the wait for a worker.
        let limit = self.attempt.task.timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        loop {
            let running = self.connection.count_as_running();
            let ended = timeout(limit, self.request()).await;
            drop(running);
            match ended {
                Err(_) => return Outcome::TimedOut,
                Ok(Ok(Verdict::TooEarly(pause))) => sleep(pause).await,
                Ok(Ok(Verdict::Final(outcome))) => return outcome,
                Ok(Ok(Verdict::UnlessDying(outcome, within))) => return self.unless_dying(outcome, within).await,
                Ok(Err(error)) if error.is::<TooLong>() => return Outcome::failed_for_good(error.to_string()),
                Ok(Err(error)) => {
                    let failure = Outcome::failed(format!("the request failed: {error:#}"));
                    return self.unless_dying(failure, DYING_TIME).await;
                }
            }
        }
    }

    async fn request(&self) -> anyhow::Result<Verdict> {
        let task = self.attempt.task;
        let mut request = Request::builder().method(self.method).uri(self.path);
        if let Some(parent) = &task.traceparent {
            request = request.header("traceparent", parent);
        }
        let body = if task.input.is_null() { Vec::new() } else { encode(&task.input) };
        if !body.is_empty() {
            request = request.header(header::CONTENT_TYPE, "application/json");
        }
        let mut answer = self.client.send(request, body).await?;

        if !answer.head.status.is_success() {
            return self.read_refusal(&mut answer).await;
        }
        // Already set by an earlier step, as a rule.
        let _ = self.connection.has_loaded.set(());
        if self.stream { self.read_stream(&mut answer).await } else { self.read_output(&mut answer).await }
    }

    /// Whether a 503 with these words means that the server is not done loading.
    fn is_loading(&self, words: &str) -> bool {
        let setup_timeout = self.attempt.agent.config.handler.as_ref().map_or(0, |handler| handler.setup_timeout_ms);
        let is_in_time = |since: Instant| since.elapsed() < Duration::from_millis(setup_timeout);
        let says_so = words.split(|c: char| !c.is_alphabetic()).any(|word| word.eq_ignore_ascii_case("loading"));
        // With no `ready` path, a worker is Ready as soon as the port is open, and some servers open it first.
        let is_untried = self.client.ready_path.is_none() && self.connection.has_loaded.get().is_none();
        (says_so && is_in_time(self.first_sent)) || (is_untried && is_in_time(self.connection.opened_at))
    }

    async fn read_refusal(&self, answer: &mut Answer) -> anyhow::Result<Verdict> {
        let status = answer.head.status;
        let body = answer.read_to_end().await?;
        let words = String::from_utf8_lossy(&body);
        if status == StatusCode::SERVICE_UNAVAILABLE && self.is_loading(&words) {
            return Ok(Verdict::TooEarly(retry_after(answer).unwrap_or_default().clamp(LOADING_POLL, PATIENCE)));
        }
        let message = self.quote(format!("the server answered {status}"), &words);
        let is_passing = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status);
        if !status.is_server_error() && !is_passing {
            return Ok(Verdict::Final(Outcome::failed_for_good(message)));
        }
        let retry = match retry_after(answer) {
            Some(wait) => Retry::AfterMs(wait.as_millis().try_into().unwrap_or(u64::MAX)),
            None => Retry::Allowed,
        };
        let failure = Outcome::Failed { message, retry };
        Ok(if is_passing { Verdict::Final(failure) } else { Verdict::UnlessDying(failure, DYING_TIME) })
    }

    async fn read_output(&self, answer: &mut Answer) -> anyhow::Result<Verdict> {
        let outcome = match String::from_utf8(answer.read_to_end().await?) {
            Ok(text) if text.is_empty() => self.attempt.success(Value::Null, None),
            Ok(text) => self.attempt.success(self.json_or_text(text, "output").await, None),
            Err(error) => Outcome::failed_for_good(format!("the answer is not UTF-8 text: {}", error.utf8_error())),
        };
        Ok(Verdict::Final(outcome))
    }

    async fn read_stream(&self, answer: &mut Answer) -> anyhow::Result<Verdict> {
        let mut reader = EventReader::new(answer.header(header::CONTENT_TYPE));
        let mut values = Vec::new();
        while let Some(bytes) = answer.read().await? {
            if let Err(failure) = self.pass_on(reader.read(&bytes), &mut values).await {
                return Ok(failure);
            }
        }
        let last_events = reader.finish();
        let is_half_an_object = |event: &Event| event.data.starts_with('{') && Lenient::parse(&event.data).is_err();
        anyhow::ensure!(
            !last_events.iter().flatten().any(is_half_an_object),
            "the answer ends in the middle of a value"
        );
        if let Err(failure) = self.pass_on(last_events, &mut values).await {
            return Ok(failure);
        }
        let success = self.attempt.success(Value::Array(values), None);
        let may_be_cut_short = answer.ends_with_connection() && !reader.has_seen_end_mark;
        Ok(if may_be_cut_short { Verdict::UnlessDying(success, POLL) } else { Verdict::Final(success) })
    }

    /// Streams each event, and adds it to the output.
    async fn pass_on(&self, events: Result<Vec<Event>, String>, values: &mut Vec<Value>) -> Result<(), Verdict> {
        let refuse = |problem| Verdict::Final(Outcome::failed_for_good(problem));
        for Event { data, is_error } in events.map_err(refuse)? {
            let mut value = self.json_or_text(data.clone(), &format!("output[{}]", values.len())).await;
            // A bare token such as `3.10` is text, which a number would change.
            if value.as_number().is_some_and(|number| number.to_string() != data) {
                value = data.as_str().into();
            }
            if is_error || is_failure(&value) {
                let message = self.quote("the server failed in the middle of its answer".into(), &data);
                return Err(Verdict::UnlessDying(Outcome::failed(message), DYING_TIME));
            }
            self.attempt.stream(value.clone()).await.map_err(refuse)?;
            values.push(value);
        }
        Ok(())
    }

    async fn json_or_text(&self, text: String, path: &str) -> Value {
        let Ok(json) = Lenient::parse(&text) else { return text.into() };
        self.attempt.notify(json.notices(path)).await;
        json.value
    }

    /// A request that failed because the server is on its way out was lost, and spends no retry.
    async fn unless_dying(&self, outcome: Outcome, within: Duration) -> Outcome {
        // The caller notices a death.
        sleep(within).await;
        match timeout(PATIENCE, check_health(self.client, self.connection)).await {
            Ok(Err(departure)) => Outcome::Lost(self.connection.dismiss(departure).await),
            Ok(Ok(())) => outcome,
            // It has passed no check, and only other open requests have kept it alive.
            Err(_) => match outcome {
                Outcome::Failed { message, .. } => Outcome::Lost(format!("the server fails its checks: {message}")),
                other => other,
            },
        }
    }

    fn quote(&self, message: String, words: &str) -> String {
        let quoted = clip(&self.client.redact(words.trim()), MAX_QUOTED_CHARS);
        if quoted.is_empty() { message } else { format!("{message}: {quoted}") }
    }
}

fn retry_after(answer: &Answer) -> Option<Duration> {
    let text = answer.header(header::RETRY_AFTER)?.trim();
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}
