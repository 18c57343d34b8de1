//! One step: what it does, how often, and under which limits.

use std::time;

use limpet_crds::{Duration, FieldError, Step, Sticky};
use limpet_protocol::check_event_name;
use serde_json::Value;

use super::{Needs, Work};
use crate::expression::{Condition, Sight, Template, Text};

const DEFAULT_BACKOFF: time::Duration = time::Duration::from_secs(1);
const MAX_BACKOFF: time::Duration = time::Duration::from_mins(5);
const DEFAULT_FINALLY_TIMEOUT: time::Duration = time::Duration::from_mins(5);
const DEFAULT_PARALLELISM: u32 = 256;

#[derive(Debug)]
pub struct StepPlan {
    pub name: String,
    /// Where it was written, as in `spec.steps[2]`.
    pub path: String,
    pub depends_on: Vec<usize>,
    pub kind: Kind,
    pub when: Option<Condition>,
    pub looping: Loop,
    /// It says `sticky: none`.
    pub opts_out: bool,
    pub replay: bool,
    pub continue_on_error: bool,
    pub timeout: Option<time::Duration>,
    pub retry_limit: u32,
    backoff: time::Duration,
    pub concurrency: Option<(Text, u32)>,
    pub rate_limit: Option<(Text, u32, time::Duration)>,
}

#[derive(Debug)]
pub enum Kind {
    Work(Work),
    Wait(Wait),
    Child { template: String, graph: usize, params: Template },
}

#[derive(Debug)]
pub enum Wait {
    Sleep(time::Duration),
    Event { name: String, condition: Option<Condition> },
    Signal(String),
    Approval(Option<Text>),
}

#[derive(Debug)]
pub enum Loop {
    Once,
    ForEach { items: Template, parallelism: u32 },
    Repeat { until: Condition, limit: u32, delay: time::Duration },
}

pub(super) struct Context<'a> {
    pub path: &'a str,
    pub inherited: &'a Needs,
    pub is_finally: bool,
    pub templates: &'a [&'a str],
}

impl StepPlan {
    pub(super) fn compile(
        step: &Step,
        depends_on: Vec<usize>,
        context: &Context<'_>,
        outer: &Sight<'_>,
    ) -> Result<Self, FieldError> {
        let field = |name: &str| format!("{}.{name}", context.path);
        let per_pass = step.for_each.iter().map(|_| "item").chain(step.repeat.iter().flat_map(|_| ["round", "output"]));
        let when = step.when.as_ref().map(|when| {
            let text = when.as_str().map_or_else(|| when.to_string(), Into::into);
            Condition::compile(field("when"), &text, &outer.with(step.for_each.as_ref().map(|_| "item")))
        });
        // A step that may be skipped may read a param that is missing.
        let outer = Sight { known: outer.known.filter(|_| when.is_none()), ..outer.clone() };
        let sight = outer.with(per_pass);

        let own_timeouts = [
            ("waitFor.timeout", step.wait_for.as_ref().and_then(|wait| wait.timeout.clone())),
            ("approval.timeout", step.approval.as_ref().and_then(|approval| approval.timeout.clone())),
            ("timeout", step.timeout.clone()),
        ];
        let timeouts = own_timeouts.iter().map(|(name, given)| sight.purpose.time_limit(&field(name), given));
        let timeout = timeouts.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().min();
        let concurrency = step.concurrency.as_ref().map(|given| {
            Ok::<_, FieldError>((Text::compile(field("concurrency.key"), &given.key, &sight)?, given.limit))
        });
        let rate_limit = step.rate_limit.as_ref().map(|given| {
            let per = sight.purpose.time_limit(&field("rateLimit.per"), &Some(given.per.clone()))?.unwrap_or_default();
            Ok::<_, FieldError>((Text::compile(field("rateLimit.key"), &given.key, &sight)?, given.limit, per))
        });
        let backoff = step.retry.as_ref().and_then(|retry| retry.backoff.clone());

        Ok(Self {
            name: step.name.clone(),
            path: context.path.into(),
            depends_on,
            when: when.transpose()?,
            looping: Loop::compile(step, context.path, &outer, &sight)?,
            kind: Kind::compile(step, context, &sight)?,
            opts_out: step.sticky == Some(Sticky::None),
            replay: step.replay == Some(true),
            continue_on_error: step.continue_on_error == Some(true),
            timeout: timeout.or((context.is_finally && step.sleep.is_none()).then_some(DEFAULT_FINALLY_TIMEOUT)),
            retry_limit: step.retry.as_ref().map_or(0, |retry| retry.limit),
            backoff: Duration::at(&field("retry.backoff"), &backoff)?.unwrap_or(DEFAULT_BACKOFF),
            concurrency: concurrency.transpose()?,
            rate_limit: rate_limit.transpose()?,
        })
    }

    pub fn work(&self) -> Option<&Work> {
        if let Kind::Work(work) = &self.kind { Some(work) } else { None }
    }

    pub fn event(&self) -> Option<&str> {
        if let Kind::Wait(Wait::Event { name, .. }) = &self.kind { Some(name) } else { None }
    }

    /// Whether something must be evaluated before its first unit can begin.
    pub fn needs_opening(&self) -> bool {
        self.when.is_some() || matches!(self.looping, Loop::ForEach { .. })
    }

    /// The wait after the given number of failures.
    pub fn backoff(&self, failures: u32) -> time::Duration {
        let doubled = self.backoff.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
        doubled.min(MAX_BACKOFF.max(self.backoff))
    }
}

impl Kind {
    fn compile(step: &Step, context: &Context<'_>, sight: &Sight<'_>) -> Result<Self, FieldError> {
        let field = |name: &str| format!("{}.{name}", context.path);
        if let Some(child) = &step.workflow {
            // A template that is checked by itself is never run, so its children need not be known.
            let graph = context.templates.iter().position(|name| *name == child.template).map_or(0, |index| index + 1);
            let params = Template::compile(field("workflow.params"), &Value::Object(child.params.clone()), sight)?;
            return Ok(Self::Child { template: child.template.clone(), graph, params });
        }
        let wait_for = step.wait_for.as_ref();
        let wait = if let Some(length) = Duration::at(&field("sleep"), &step.sleep)? {
            Wait::Sleep(length)
        } else if let Some(approval) = &step.approval {
            let message = approval.message.as_ref().map(|text| Text::compile(field("approval.message"), text, sight));
            Wait::Approval(message.transpose()?)
        } else if let Some(signal) = wait_for.and_then(|wait| wait.signal.clone()) {
            Wait::Signal(signal)
        } else if let Some(name) = wait_for.and_then(|wait| wait.event.clone()) {
            sight.purpose.check(|| check_event_name(&name)).map_err(FieldError::at(field("waitFor.event")))?;
            let condition = wait_for.and_then(|wait| wait.condition.as_ref());
            let condition =
                condition.map(|text| Condition::compile(field("waitFor.match"), text, &sight.with(["event"])));
            Wait::Event { name, condition: condition.transpose()? }
        } else {
            return Work::compile(step, context, sight).map(Self::Work);
        };
        Ok(Self::Wait(wait))
    }
}

impl Loop {
    fn compile(step: &Step, path: &str, outer: &Sight<'_>, inner: &Sight<'_>) -> Result<Self, FieldError> {
        if let Some(list) = &step.for_each {
            let path = format!("{path}.forEach");
            let items = Template::compile(path.clone(), list, outer)?;
            if !list.is_array() && !list.as_str().is_some_and(|text| text.contains("${")) {
                outer.purpose.check(|| items.render_list(&path, &Default::default()).map(drop))?;
            }
            return Ok(Self::ForEach { items, parallelism: step.parallelism.unwrap_or(DEFAULT_PARALLELISM) });
        }
        let Some(repeat) = &step.repeat else { return Ok(Self::Once) };
        Ok(Self::Repeat {
            until: Condition::compile(format!("{path}.repeat.until"), &repeat.until, inner)?,
            limit: repeat.limit,
            delay: Duration::at(&format!("{path}.repeat.delay"), &repeat.delay)?.unwrap_or_default(),
        })
    }
}
