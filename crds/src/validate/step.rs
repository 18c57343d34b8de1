//! Validation of a single step.

use super::{check_labels, require, require_in_range};
use crate::{FieldError, Memoize, Step, StepKind, Sticky, labels};

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

impl Memoize {
    /// The problem of a sticky step that has no key.
    pub const STICKY_NEEDS_KEY: &str = "a sticky step can read local state, so it needs a key; or set sticky: none";
}

impl Step {
    /// Validates the step at `path`, in a run whose sticky mode is `run_sticky`.
    pub(super) fn validate(&self, path: &str, run_sticky: Sticky) -> Result<(), FieldError> {
        let field = |name| format!("{path}.{name}");
        // A name may not contain a dot, because dots separate the parts of the path of an item, round or child step.
        require(
            is_name(&self.name) && !self.name.contains('.'),
            field("name"),
            "use up to 63 letters, digits, '_' and '-'",
        )?;
        let kind = self.kind().map_err(FieldError::at(path))?;
        validate_kind(kind, path)?;
        self.reject_ineffective_fields(kind, path)?;

        for name in self.env.keys() {
            let is_valid = !name.is_empty() && !name.contains(['=', '\0']) && !name.contains("${");
            require(is_valid, field("env"), format!("{name:?} is not a variable name"))?;
        }
        let follows_run = self.sticky.is_none_or(|own| own == Sticky::None || own == run_sticky);
        require(follows_run, field("sticky"), "can only be none; set soft or hard on the Workflow")?;
        let is_replay = self.replay == Some(true);
        let uses_binding = self.sticky != Some(Sticky::None);
        require(!is_replay || uses_binding, field("replay"), "a step with sticky: none leaves no state to rebuild")?;
        require(!is_replay || self.repeat.is_none(), field("replay"), "the rounds of a repeat cannot be replayed")?;
        let has_at_most_one_loop = self.for_each.is_none() || self.repeat.is_none();
        require(
            has_at_most_one_loop,
            field("repeat"),
            "cannot be combined with forEach; use repeat inside a child workflow",
        )?;
        require(self.parallelism.is_none() || self.for_each.is_some(), field("parallelism"), "needs forEach")?;

        for (name, pattern) in &self.artifacts {
            let path = format!("{path}.artifacts.{name}");
            require(
                is_name(name) && !name.contains('.'),
                &path,
                "use up to 63 letters, digits, '_' and '-' in the name",
            )?;
            let is_inside =
                !pattern.is_empty() && !pattern.starts_with('/') && pattern.split('/').all(|part| part != "..");
            require(is_inside, &path, "must be a path within the workspace")?;
        }
        require(self.artifacts.len() <= 100, field("artifacts"), "may have at most 100 entries")?;
        if let Some(memoize) = &self.memoize {
            require(!is_replay, field("memoize"), "a replay step builds local state, so it must run")?;
            let is_sticky = run_sticky != Sticky::None && uses_binding;
            require(memoize.key.is_some() || !is_sticky, field("memoize.key"), Memoize::STICKY_NEEDS_KEY)?;
        }

        require_in_range(self.retry.as_ref().map_or(0, |retry| retry.limit), 0..=1000, &field("retry.limit"))?;
        require_in_range(self.parallelism.unwrap_or(1), 1..=10_000, &field("parallelism"))?;
        require_in_range(self.repeat.as_ref().map_or(1, |repeat| repeat.limit), 1..=10_000, &field("repeat.limit"))?;
        require_in_range(
            self.rate_limit.as_ref().map_or(1, |rate| rate.limit),
            1..=1_000_000,
            &field("rateLimit.limit"),
        )?;
        require_in_range(
            self.concurrency.as_ref().map_or(1, |concurrency| concurrency.limit),
            1..=1_000_000,
            &field("concurrency.limit"),
        )?;
        check_labels(&self.affinity, &field("affinity"))
    }

    /// Rejects fields that have no effect on this kind of step. Such a field shows a misunderstanding, which is better
    /// reported than ignored.
    fn reject_ineffective_fields(&self, kind: StepKind<'_>, path: &str) -> Result<(), FieldError> {
        let field = |name| format!("{path}.{name}");
        let runner = Runner::of(kind);
        let advice = "a task runs in the pool's handler; pass values through input";
        require(self.env.is_empty() || runner != Runner::Handler, field("env"), advice)?;
        let has_effect = self.output_format.is_none() || runner == Runner::Process;
        require(has_effect, field("outputFormat"), "has an effect only on a command or script")?;

        let has_effect = self.artifacts.is_empty() || !matches!(kind, StepKind::Http(_));
        require(has_effect, field("artifacts"), "a model server does not write to the workspace")?;

        let for_workers = [
            ("artifacts", !self.artifacts.is_empty()),
            ("memoize", self.memoize.is_some()),
            ("input", self.input.is_some()),
            ("env", !self.env.is_empty()),
            ("replay", self.replay.is_some()),
            ("pool", self.pool.is_some()),
            ("affinity", !self.affinity.is_empty()),
            ("resources", self.resources.is_some()),
        ];
        let for_attempts = [
            ("retry", self.retry.is_some()),
            ("rateLimit", self.rate_limit.is_some()),
            ("concurrency", self.concurrency.is_some()),
        ];
        let timeout = [("timeout", self.timeout.is_some())];
        let ineffective = match runner {
            Runner::Process | Runner::Handler => Vec::new(),
            Runner::Child => for_workers.to_vec(),
            Runner::Wait => [&for_workers[..], &for_attempts].concat(),
            Runner::Timer => [&for_workers[..], &for_attempts, &timeout].concat(),
        };
        for (name, is_set) in ineffective {
            require(!is_set, field(name), "has no effect on this kind of step")?;
        }
        Ok(())
    }
}

/// What carries out a kind of step, which decides the optional fields that apply to it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Runner {
    Process,
    Handler,
    Child,
    Wait,
    Timer,
}

impl Runner {
    fn of(kind: StepKind<'_>) -> Self {
        match kind {
            StepKind::Command(_) | StepKind::Script(_) => Self::Process,
            StepKind::Task(_) | StepKind::Http(_) => Self::Handler,
            StepKind::Workflow(_) => Self::Child,
            StepKind::WaitFor(_) | StepKind::Approval(_) => Self::Wait,
            StepKind::Sleep(_) => Self::Timer,
        }
    }
}

/// Validates the field that gives the step at `path` its kind.
fn validate_kind(kind: StepKind<'_>, path: &str) -> Result<(), FieldError> {
    let field = |name| format!("{path}.{name}");
    match kind {
        StepKind::Command(words) => require(!words.is_empty(), field("command"), "is empty"),
        StepKind::Task(name) => require(!name.is_empty(), field("task"), "is empty"),
        StepKind::Http(http) => {
            super::check_http_path(&http.path, &field("http.path"))?;
            let is_known = http.method.as_ref().is_none_or(|method| METHODS.contains(&method.to_uppercase().as_str()));
            require(is_known, field("http.method"), format!("must be one of {}", METHODS.join(", ")))
        }
        StepKind::WaitFor(wait) => {
            require(wait.event.is_some() != wait.signal.is_some(), field("waitFor"), "give one of event and signal")?;
            require(wait.condition.is_none() || wait.event.is_some(), field("waitFor.match"), "needs event")?;
            let is_valid_name = wait.signal.as_deref().is_none_or(is_name);
            require(is_valid_name, field("waitFor.signal"), "use up to 63 letters, digits, '_', '-' and '.'")
        }
        StepKind::Workflow(child) => {
            let is_valid_name = labels::is_object_name(&child.template);
            require(is_valid_name, field("workflow.template"), "is not the name of a WorkflowTemplate")
        }
        StepKind::Script(_) | StepKind::Sleep(_) | StepKind::Approval(_) => Ok(()),
    }
}

/// Returns whether `name` is a valid signal name. A step's name must also contain no dot.
fn is_name(name: &str) -> bool {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    name.len() <= 63 && name.starts_with(is_word) && name.chars().all(|c| is_word(c) || c == '-' || c == '.')
}
