//! Exports one OpenTelemetry trace for each run, with a span for each attempt, as OTLP over HTTP.
//!
//! A span is built when it ends, from a [`Measurement`]. The SDK's tracer is not used, because a span may have started
//! in an earlier process of the operator.

use std::time::{Duration, SystemTime};

use anyhow::Context;
use async_nats::rustls::{ClientConfig, RootCertStore};
use http::Uri;
use hyper_rustls::HttpsConnectorBuilder;
use limpet_crds::{Phase, Timestamp};
use limpet_engine::Measurement;
use limpet_protocol::RunId;
use limpet_runtime::{tls_provider, trace_ids};
use opentelemetry::{
    InstrumentationScope, KeyValue,
    trace::{SpanContext, SpanId, SpanKind, Status, TraceFlags, TraceId, TraceState},
};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{Protocol, RetryPolicy, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::{
    Resource,
    trace::{SpanData, SpanExporter as _},
};
use tokio::{sync::mpsc, time::sleep};

/// Spans beyond this are dropped, so a collector that is down costs nothing else.
const QUEUE_CAPACITY: usize = 10_000;
const MAX_BATCH: usize = 1000;
const BATCH_INTERVAL: Duration = Duration::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one batch is retried.
const EXPORT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_RETRIES: usize = 20;

/// A queue of spans to export.
pub struct Traces(mpsc::Sender<SpanData>);

impl Traces {
    /// Returns the queue, and the future that exports its spans to `url`.
    ///
    /// The exporter reads its request headers from `OTEL_EXPORTER_OTLP_HEADERS`.
    pub fn new(url: Uri) -> anyhow::Result<(Self, impl Future<Output = ()>)> {
        let tls = if url.scheme_str() == Some("https") {
            let trusting = HttpsConnectorBuilder::new().with_provider_and_native_roots(tls_provider());
            trusting.context("the traces' URL is https, so SSL_CERT_FILE must name the collector's CA")?
        } else {
            let config = ClientConfig::builder_with_provider(tls_provider()).with_safe_default_protocol_versions()?;
            HttpsConnectorBuilder::new()
                .with_tls_config(config.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
        };
        let mut exporter = SpanExporter::builder()
            .with_http()
            .with_http_client(HyperClient::new(tls.https_or_http().enable_http1().build(), REQUEST_TIMEOUT, None))
            .with_protocol(Protocol::HttpJson)
            .with_endpoint(url.to_string())
            .with_timeout(EXPORT_TIMEOUT)
            .with_retry_policy(RetryPolicy::recommended().with_max_retries(MAX_RETRIES))
            .build()?;
        exporter.set_resource(&Resource::builder_empty().with_service_name("limpet").build());
        let (sender, spans) = mpsc::channel(QUEUE_CAPACITY);
        Ok((Self(sender), export(exporter, spans)))
    }

    /// Queues a span, if the measurement is the end of an attempt or of a run.
    pub fn observe(&self, measurement: &Measurement) {
        let span = match measurement {
            Measurement::AttemptEnded {
                run,
                pool,
                number,
                path,
                worker,
                replay_mode,
                outcome,
                problem,
                period,
                ..
            } => {
                let attributes = vec![
                    KeyValue::new("limpet.pool", pool.clone()),
                    KeyValue::new("limpet.worker", worker.clone()),
                    KeyValue::new("limpet.replay_mode", replay_mode.as_str()),
                    KeyValue::new("limpet.outcome", outcome.to_string()),
                ];
                let status = problem.clone().map_or(Status::Ok, Status::error);
                SpanData { attributes, status, ..span(&run.header.id, Some(*number), path, *period) }
            }
            Measurement::RunEnded { run, phase, problem, at } => {
                let header = &run.header;
                let attributes = vec![
                    KeyValue::new("k8s.namespace.name", header.namespace.clone()),
                    KeyValue::new("limpet.phase", phase.to_string()),
                ];
                let status = match phase {
                    Phase::Succeeded => Status::Ok,
                    _ => Status::error(problem.clone().unwrap_or_default()),
                };
                SpanData { attributes, status, ..span(&header.id, None, &header.name, (header.created_at, *at)) }
            }
            _ => return,
        };
        let _ = self.0.try_send(span);
    }
}

/// Returns the span of an attempt, or with no attempt that of the run, without attributes or status.
fn span(run: &RunId, attempt: Option<u32>, name: &str, (start, end): (Timestamp, Timestamp)) -> SpanData {
    let trace_id = TraceId::from_bytes(trace_ids::trace_id(run));
    let span_id = |attempt| SpanId::from_bytes(trace_ids::span_id(run, attempt));
    let system_time = |at: Timestamp| SystemTime::UNIX_EPOCH + at.since(Timestamp::default());
    SpanData {
        span_context: SpanContext::new(trace_id, span_id(attempt), TraceFlags::SAMPLED, false, TraceState::NONE),
        parent_span_id: if attempt.is_some() { span_id(None) } else { SpanId::INVALID },
        parent_span_is_remote: false,
        span_kind: SpanKind::Internal,
        name: name.to_string().into(),
        start_time: system_time(start),
        end_time: system_time(end),
        attributes: Vec::new(),
        dropped_attributes_count: 0,
        events: Default::default(),
        links: Default::default(),
        status: Status::Unset,
        instrumentation_scope: InstrumentationScope::builder("limpet").build(),
    }
}

/// Exports the queued spans in batches, until the queue is closed.
async fn export(exporter: SpanExporter, mut spans: mpsc::Receiver<SpanData>) {
    loop {
        let mut batch = Vec::new();
        let count = spans.recv_many(&mut batch, MAX_BATCH).await;
        if count == 0 {
            return;
        }
        if let Err(error) = exporter.export(batch).await {
            tracing::warn!("cannot send traces: {error}");
        }
        if count < MAX_BATCH {
            sleep(BATCH_INTERVAL).await;
        }
    }
}
