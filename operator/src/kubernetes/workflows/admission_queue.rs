//! Compiles new Workflows concurrently, and returns the admission decisions in the order in which the Workflows
//! arrived.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::BoxFuture,
    stream::{FuturesOrdered, FuturesUnordered},
};
use limpet_crds::Reason;
use limpet_protocol::RunId;

use super::admission::{Admission, Candidate, CompileError};
use crate::kubernetes::shared::Shared;

const MAX_CONCURRENT: usize = 32;
/// The delay before a Workflow is compiled again. A missing template gets one retry, because `kubectl apply` may create
/// a Workflow just before its template.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// A Workflow and its admission decision, which is `None` if it must be retried.
type Outcome = (Candidate, Option<Admission>);

/// The Workflows that await an admission decision.
pub struct AdmissionQueue {
    shared: Arc<Shared>,
    waiting: VecDeque<Candidate>,
    in_order: FuturesOrdered<BoxFuture<'static, Outcome>>,
    /// The retries, which are kept apart so that they do not block other Workflows.
    retries: FuturesUnordered<BoxFuture<'static, Outcome>>,
}

impl AdmissionQueue {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, waiting: VecDeque::new(), in_order: FuturesOrdered::new(), retries: FuturesUnordered::new() }
    }

    pub fn add(&mut self, candidate: Candidate) {
        self.waiting.push_back(candidate);
    }

    /// Returns the next admission decision, or `None` if the queue is empty.
    pub async fn next(&mut self) -> Option<(RunId, Admission)> {
        loop {
            while self.in_order.len() < MAX_CONCURRENT
                && let Some(candidate) = self.waiting.pop_front()
            {
                self.in_order.push_back(try_admit(Arc::clone(&self.shared), candidate, true).boxed());
            }
            let outcome = tokio::select! {
                Some(outcome) = self.in_order.next() => outcome,
                Some(outcome) = self.retries.next() => outcome,
                else => return None,
            };
            match outcome {
                (candidate, Some(admission)) => return Some((candidate.id, admission)),
                (candidate, None) => self.retries.push(try_admit(Arc::clone(&self.shared), candidate, false).boxed()),
            }
        }
    }
}

/// Tries once to compile a Workflow and decide on its admission.
#[tracing::instrument(
    name = "admit",
    skip_all,
    fields(namespace = candidate.metadata.namespace, workflow = candidate.metadata.name)
)]
async fn try_admit(shared: Arc<Shared>, mut candidate: Candidate, is_first_try: bool) -> Outcome {
    if !is_first_try {
        tokio::time::sleep(RETRY_DELAY).await;
    }
    let admission = match candidate.compile(&shared).await {
        Ok(submission) => Some(Admission::Start(submission)),
        Err(CompileError::Rejected(error)) if is_first_try && error.reason == Reason::TemplateNotFound => None,
        Err(CompileError::Rejected(error)) => Some(candidate.reject(error)),
        Err(CompileError::Unavailable(error)) => {
            tracing::warn!("cannot start a run yet: {error:#}");
            None
        }
    };
    (candidate, admission)
}
