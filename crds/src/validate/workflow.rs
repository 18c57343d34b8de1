//! Validation of a Workflow's spec and of the dependencies between its steps.

use std::collections::{BTreeMap, BTreeSet};

use super::{check_labels, require, require_in_range};
use crate::{FieldError, Step, WorkflowSpec, did_you_mean};

const MAX_STEPS: usize = 1000;
const MAX_FINALLY: usize = 100;

impl WorkflowSpec {
    /// Returns the steps followed by the finally steps, each with its field path.
    pub fn all_steps(&self) -> impl Iterator<Item = (String, &Step)> {
        [("steps", &self.steps), ("finally", &self.finally)].into_iter().flat_map(|(field, steps)| {
            steps.iter().enumerate().map(move |(index, step)| (format!("spec.{field}[{index}]"), step))
        })
    }

    /// Validates the structure of the spec. The engine checks the expressions.
    pub fn validate(&self) -> Result<(), FieldError> {
        require((1..=MAX_STEPS).contains(&self.steps.len()), "spec.steps", format!("needs 1 to {MAX_STEPS} steps"))?;
        require(self.finally.len() <= MAX_FINALLY, "spec.finally", format!("may have at most {MAX_FINALLY} steps"))?;
        check_labels(&self.affinity, "spec.affinity")?;
        require_in_range(
            self.concurrency.as_ref().map_or(1, |concurrency| concurrency.limit),
            1..=1_000_000,
            "spec.concurrency.limit",
        )?;
        let is_weight_valid = self.fairness_weight.is_none_or(|weight| (0.001..=1000.0).contains(&weight));
        require(is_weight_valid, "spec.fairnessWeight", "must be from 0.001 to 1000")?;

        if let Some(index) = self.finally.iter().position(|step| step.memoize.is_some()) {
            return Err(FieldError::new(format!("spec.finally[{index}].memoize"), "a finally step always runs"));
        }

        let mut names = BTreeSet::new();
        for (path, step) in self.all_steps() {
            step.validate(&path, self.sticky.unwrap_or_default())?;
            let is_new = names.insert(step.name.as_str());
            require(is_new, format!("{path}.name"), format!("two steps are named {:?}", step.name))?;
        }

        match find_cycle(&self.dependencies()?).as_deref() {
            Some(cycle @ [first, ..]) => {
                let names: Vec<_> = cycle.iter().map(|&index| self.steps[index].name.as_str()).collect();
                let problem = format!("the dependencies form a cycle: {}", names.join(" -> "));
                Err(FieldError::new(format!("spec.steps[{first}].dependsOn"), problem))
            }
            _ => Ok(()),
        }
    }

    /// Returns the dependencies of each step, as positions in [`Self::all_steps`].
    pub fn dependencies(&self) -> Result<Vec<Vec<usize>>, FieldError> {
        let positions: BTreeMap<_, _> = self.all_steps().map(|(_, step)| step.name.as_str()).zip(0..).collect();
        let mut dependencies = Vec::new();
        for (index, (path, step)) in self.all_steps().enumerate() {
            // Finally steps run in order after all other steps, so a step may depend only on positions before `end`.
            let end = if index < self.steps.len() { self.steps.len() } else { index };
            let resolve = |(entry, name): (usize, &String)| {
                let problem = match positions.get(name.as_str()) {
                    Some(&position) if position < end => return Ok(position),
                    Some(_) => format!("{name:?} is a finally step that comes later"),
                    None => format!("no step is named {name:?}{}", did_you_mean(name, positions.keys().copied())),
                };
                Err(FieldError::new(format!("{path}.dependsOn[{entry}]"), problem))
            };
            dependencies.push(step.depends_on.iter().enumerate().map(resolve).collect::<Result<Vec<_>, _>>()?);
        }
        Ok(dependencies)
    }
}

/// Returns a dependency cycle, if there is one, as a path that starts and ends at the same step.
fn find_cycle(dependencies: &[Vec<usize>]) -> Option<Vec<usize>> {
    let mut can_finish = vec![false; dependencies.len()];
    while let Some(step) = next_unblocked(dependencies, &can_finish) {
        can_finish[step] = true;
    }
    // Each remaining step depends on another remaining step, so following those dependencies must reach a cycle.
    let mut path = vec![can_finish.iter().position(|can| !can)?];
    loop {
        let next = *dependencies[*path.last()?].iter().find(|&&other| !can_finish[other])?;
        let seen = path.iter().position(|&step| step == next);
        path.push(next);
        if let Some(start) = seen {
            return Some(path.split_off(start));
        }
    }
}

/// Returns a step that is not yet marked in `can_finish`, but whose dependencies all are.
fn next_unblocked(dependencies: &[Vec<usize>], can_finish: &[bool]) -> Option<usize> {
    (0..dependencies.len()).find(|&step| !can_finish[step] && dependencies[step].iter().all(|&other| can_finish[other]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read;

    fn validate(yaml: &str) -> Result<Vec<Vec<usize>>, String> {
        let spec = read::<WorkflowSpec>("spec", &serde_saphyr::from_str(yaml).unwrap());
        spec.and_then(|spec| spec.validate().and_then(|()| spec.dependencies())).map_err(|error| error.to_string())
    }

    #[test]
    fn a_step_may_depend_on_a_later_one() {
        let steps = "steps: [{name: a, task: t, dependsOn: [b]}, {name: b, task: t}]";
        assert_eq!(validate(steps), Ok(vec![vec![1], vec![]]));
    }

    #[test]
    fn each_mistake_is_reported_with_its_field() {
        for (yaml, expected) in [
            ("steps: [{name: a, sleep: 1s, retry: {limit: 1}}]", "spec.steps[0].retry: has no effect"),
            ("steps: [{name: a, waitFor: {}}]", "spec.steps[0].waitFor: give one of event and signal"),
            ("steps: [{name: a, http: {path: 'http://other/'}}]", "spec.steps[0].http.path: must start with /"),
            (
                "{steps: [{name: a, task: t, dependsOn: [z]}], finally: [{name: z, task: t}]}",
                "spec.steps[0].dependsOn[0]: \"z\" is a finally",
            ),
            ("steps: []", "spec.steps: needs 1 to 1000 steps"),
            ("steps: [{name: a, task: t}, {name: a, task: t}]", "spec.steps[1].name: two steps are named \"a\""),
            ("steps: [{name: a, task: t, dependsOn: [z]}]", "spec.steps[0].dependsOn[0]: no step is named \"z\""),
            ("steps: [{name: a, task: t, script: s}]", "spec.steps[0]: a step needs exactly one"),
            ("steps: [{name: a/b, task: t}]", "spec.steps[0].name:"),
            ("steps: [{name: a, task: t, sticky: hard}]", "spec.steps[0].sticky: can only be none"),
            ("steps: [{name: a, task: t, env: {A: b}}]", "spec.steps[0].env: a task runs in"),
            ("steps: [{name: a, script: s, env: {'${params.a}': b}}]", "spec.steps[0].env: \"${params.a}\" is not"),
            ("steps: [{name: a, task: t, dependOn: [b]}]", "spec.steps[0].dependOn: unknown field"),
            (
                "steps: [{name: a, task: t, retry: {limit: -1}}]",
                "spec.steps[0].retry.limit: must be a whole number of 0",
            ),
        ] {
            let problem = validate(yaml).unwrap_err();
            assert!(problem.starts_with(expected), "{yaml} gave {problem}");
        }
    }

    #[test]
    fn a_cycle_is_spelt_out_without_the_steps_that_only_lead_to_it() {
        let yaml = "steps:
            - {name: a, task: t, dependsOn: [b]}
            - {name: b, task: t, dependsOn: [c]}
            - {name: c, task: t, dependsOn: [b]}";
        assert_eq!(validate(yaml).unwrap_err(), "spec.steps[1].dependsOn: the dependencies form a cycle: b -> c -> b");
    }
}
