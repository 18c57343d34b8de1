use super::{check_labels, require, within};
use crate::{FieldError, Step, Sticky, labels, step::ONE_ACTION};

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

impl Step {
    pub(super) fn validate(&self, path: &str, run: Sticky) -> Result<(), FieldError> {
        let field = |name| format!("{path}.{name}");
        // A dot joins the names in the path of an item, a round or a child's step.
        require(
            is_name(&self.name) && !self.name.contains('.'),
            field("name"),
            "use up to 63 letters, digits, '_' and '-'",
        )?;
        self.validate_action(path)?;
        self.refuse_idle_fields(path)?;

        for name in self.env.keys() {
            let usable = !name.is_empty() && !name.contains(['=', '\0']) && !name.contains("${");
            require(usable, field("env"), format!("{name:?} is not a variable name"))?;
        }
        let follows_run = self.sticky.is_none_or(|own| own == Sticky::None || own == run);
        require(follows_run, field("sticky"), "can only be none; set soft or hard on the Workflow")?;
        let replays = self.replay == Some(true);
        let stays = self.sticky != Some(Sticky::None);
        require(!replays || stays, field("replay"), "a step with sticky: none leaves no state to rebuild")?;
        require(!replays || self.repeat.is_none(), field("replay"), "the rounds of a repeat cannot be replayed")?;
        let one_loop = self.for_each.is_none() || self.repeat.is_none();
        require(one_loop, field("repeat"), "cannot go with forEach; repeat inside a child workflow")?;
        require(self.parallelism.is_none() || self.for_each.is_some(), field("parallelism"), "needs forEach")?;

        within(self.retry.as_ref().map_or(0, |retry| retry.limit), 0..=1000, &field("retry.limit"))?;
        within(self.parallelism.unwrap_or(1), 1..=10_000, &field("parallelism"))?;
        within(self.repeat.as_ref().map_or(1, |repeat| repeat.limit), 1..=10_000, &field("repeat.limit"))?;
        within(self.rate_limit.as_ref().map_or(1, |rate| rate.limit), 1..=1_000_000, &field("rateLimit.limit"))?;
        within(self.concurrency.as_ref().map_or(1, |it| it.limit), 1..=1_000_000, &field("concurrency.limit"))?;
        check_labels(&self.affinity, &field("affinity"))
    }

    fn validate_action(&self, path: &str) -> Result<(), FieldError> {
        let field = |name| format!("{path}.{name}");
        let on_workers = [self.command.is_some(), self.script.is_some(), self.task.is_some(), self.http.is_some()];
        let others = [self.sleep.is_some(), self.wait_for.is_some(), self.approval.is_some(), self.workflow.is_some()];
        require(on_workers.iter().chain(&others).filter(|given| **given).count() == 1, path, ONE_ACTION)?;
        require(self.command.as_ref().is_none_or(|words| !words.is_empty()), field("command"), "is empty")?;
        require(self.task.as_ref().is_none_or(|task| !task.is_empty()), field("task"), "is empty")?;
        if let Some(http) = &self.http {
            super::check_http_path(&http.path, &field("http.path"))?;
            let is_known = http.method.as_ref().is_none_or(|it| METHODS.contains(&it.to_uppercase().as_str()));
            require(is_known, field("http.method"), format!("must be one of {}", METHODS.join(", ")))?;
        }
        if let Some(wait) = &self.wait_for {
            require(wait.event.is_some() != wait.signal.is_some(), field("waitFor"), "give one of event and signal")?;
            require(wait.condition.is_none() || wait.event.is_some(), field("waitFor.match"), "needs event")?;
            let is_named = wait.signal.as_deref().is_none_or(is_name);
            require(is_named, field("waitFor.signal"), "use up to 63 letters, digits, '_', '-' and '.'")?;
        }
        let is_named = self.workflow.as_ref().is_none_or(|child| labels::is_object_name(&child.template));
        require(is_named, field("workflow.template"), "is not the name of a WorkflowTemplate")
    }

    /// A field that would do nothing is a misunderstanding, which is better told than ignored.
    fn refuse_idle_fields(&self, path: &str) -> Result<(), FieldError> {
        let field = |name| format!("{path}.{name}");
        let runs_in_handler = self.task.is_some() || self.http.is_some();
        let advice = "a task runs in the pool's handler; pass values through input";
        require(self.env.is_empty() || !runs_in_handler, field("env"), advice)?;
        let runs_a_process = self.command.is_some() || self.script.is_some();
        let is_idle = self.output_format.is_some() && !runs_a_process;
        require(!is_idle, field("outputFormat"), "has an effect only on a command or script")?;
        if self.needs_worker() {
            return Ok(());
        }
        let of_workers = [
            ("input", self.input.is_some()),
            ("env", !self.env.is_empty()),
            ("replay", self.replay.is_some()),
            ("pool", self.pool.is_some()),
            ("affinity", !self.affinity.is_empty()),
            ("resources", self.resources.is_some()),
        ];
        let of_work = [
            ("retry", self.retry.is_some()),
            ("rateLimit", self.rate_limit.is_some()),
            ("concurrency", self.concurrency.is_some()),
        ];
        let of_work = of_work.into_iter().filter(|_| self.workflow.is_none());
        let timeout = ("timeout", self.timeout.is_some() && self.sleep.is_some());
        match of_workers.into_iter().chain(of_work).chain([timeout]).find(|(_, given)| *given) {
            Some((name, _)) => Err(FieldError::new(field(name), "has no effect on this kind of step")),
            None => Ok(()),
        }
    }
}

fn is_name(name: &str) -> bool {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    name.len() <= 63 && name.starts_with(is_word) && name.chars().all(|c| is_word(c) || c == '-' || c == '.')
}
