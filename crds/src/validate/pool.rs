//! Validation and defaulting of a WorkerPool's spec.

use std::time;

use k8s_openapi::api::core::v1::{EmptyDirVolumeSource, PodTemplateSpec};

use super::{check_http_path, check_labels, require, require_in_range};
use crate::{Duration, FieldError, Quantity, RestartAfter, StatePolicy, WorkerPoolSpec, WorkerSettings, labels, read};

const DEFAULT_SETUP_TIMEOUT: time::Duration = time::Duration::from_mins(10);
const DEFAULT_IDLE_AFTER: time::Duration = time::Duration::from_mins(5);
const DEFAULT_DRAIN_TIMEOUT: time::Duration = time::Duration::from_hours(1);

impl WorkerPoolSpec {
    /// Validates the spec, parses its schemaless fields and applies the defaults.
    pub fn settings(&self) -> Result<WorkerSettings, FieldError> {
        self.validate()?;
        self.stored_settings()
    }

    fn validate(&self) -> Result<(), FieldError> {
        require_in_range(self.replicas, 0..=10_000, "spec.replicas")?;
        require_in_range(self.slots, 1..=1024, "spec.slots")?;
        require_in_range(self.max_runs.unwrap_or(1), 1..=10_000, "spec.maxRuns")?;
        require_in_range(self.cache.keys, 1..=1000, "spec.cache.keys")?;
        require_in_range(self.cache.runs, 1..=1000, "spec.cache.runs")?;
        let slots_fit_state_policy = self.state == StatePolicy::Keep || self.slots == 1;
        require(slots_fit_state_policy, "spec.slots", "must be 1 when state is reset or restart")?;

        check_labels(&self.labels, "spec.labels")?;
        let has_reserved_label = self.labels.keys().any(|key| key.starts_with(labels::PREFIX));
        require(
            !has_reserved_label,
            "spec.labels",
            format!("the prefix {} is reserved for the operator", labels::PREFIX),
        )?;

        let handler = self.handler.as_ref();
        require(self.allow_commands || handler.is_some(), "spec.handler", "is required when allowCommands is false")?;
        require(handler.is_none_or(|handler| !handler.command.is_empty()), "spec.handler.command", "is empty")?;
        if let Some(http) = handler.and_then(|handler| handler.http.as_ref()) {
            require_in_range(http.port, 1..=65_535, "spec.handler.http.port")?;
            if let Some(ready) = &http.ready {
                check_http_path(ready, "spec.handler.http.ready")?;
            }
            for (name, value) in &http.headers {
                check_header(name, value)?;
            }
        }
        if let Some(limits) = handler.and_then(|handler| handler.restart_after.as_ref()) {
            check_restart_after(limits, self.state)?;
        }
        if let Some(autoscale) = &self.autoscale {
            require_in_range(autoscale.max, 1..=10_000, "spec.autoscale.max")?;
            require_in_range(autoscale.min, 0..=autoscale.max, "spec.autoscale.min")?;
        }
        Duration::limit_at("spec.handler.setupTimeout", &handler.and_then(|handler| handler.setup_timeout.clone()))?;

        let workspace = self.workspace.clone().unwrap_or_default();
        let kinds =
            [workspace.empty_dir.is_some(), workspace.host_path.is_some(), workspace.volume_claim_template.is_some()];
        let at_most_one = kinds.iter().filter(|given| **given).count() <= 1;
        require(at_most_one, "spec.workspace", "at most one of emptyDir, hostPath and volumeClaimTemplate may be set")?;
        let has_node_name = self.template.pointer("/spec/nodeName").is_some_and(|name| !name.is_null());
        require(!has_node_name, "spec.template.spec.nodeName", "bypasses the scheduler; use nodeSelector")
    }

    /// Does the same as [`Self::settings`], but skips validation.
    ///
    /// This is for the copy of the spec in a Worker, which an earlier release may have admitted. Stricter rules must
    /// not end that worker's runs.
    pub fn stored_settings(&self) -> Result<WorkerSettings, FieldError> {
        let idle_after = self.autoscale.as_ref().and_then(|autoscale| autoscale.idle_after.clone());
        let setup_timeout = self.handler.as_ref().and_then(|handler| handler.setup_timeout.clone());
        let workspace = self.workspace.clone().unwrap_or_default();
        let mut workspace_limit = None;
        if let Some(empty_dir) = &workspace.empty_dir {
            let volume: EmptyDirVolumeSource = read("spec.workspace.emptyDir", empty_dir)?;
            workspace_limit = volume.size_limit.and_then(|limit| Quantity::new(limit.0).units().ok());
        }
        let claim = workspace.volume_claim_template.map(|claim| read("spec.workspace.volumeClaimTemplate", &claim));

        let template: PodTemplateSpec = read("spec.template", &self.template)?;
        let pod = template.spec.clone().unwrap_or_default();
        let Some(container) = pod.containers.into_iter().next() else {
            return Err(FieldError::new("spec.template.spec.containers", "needs a container"));
        };
        Ok(WorkerSettings {
            spec: self.clone(),
            container,
            template,
            claim: claim.transpose()?,
            workspace_limit,
            idle_after: Duration::at("spec.autoscale.idleAfter", &idle_after)?.unwrap_or(DEFAULT_IDLE_AFTER),
            setup_timeout: Duration::at("spec.handler.setupTimeout", &setup_timeout)?.unwrap_or(DEFAULT_SETUP_TIMEOUT),
            drain_timeout: Duration::at("spec.drainTimeout", &self.drain_timeout)?.unwrap_or(DEFAULT_DRAIN_TIMEOUT),
        })
    }
}

fn check_header(name: &str, value: &str) -> Result<(), FieldError> {
    let path = format!("spec.handler.http.headers.{name}");
    let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    require(is_name, &path, "a header name may contain only letters, digits, '-', '_' and '.'")?;
    let is_framing_header = ["content-length", "transfer-encoding"].contains(&name.to_lowercase().as_str());
    require(!is_framing_header, &path, "is set by the agent")?;
    require(
        !value.contains("${"),
        &path,
        "does not support expressions; write $(NAME) for an environment variable of the container",
    )?;
    require(!value.trim().contains(char::is_control), &path, "must be one line of text")
}

fn check_restart_after(limits: &RestartAfter, state: StatePolicy) -> Result<(), FieldError> {
    let path = "spec.handler.restartAfter";
    require(limits.tasks.is_some() || limits.memory.is_some(), path, "give tasks, memory or both")?;
    require(
        state != StatePolicy::Restart,
        path,
        "has no effect, because state: restart already restarts the handler after every task",
    )?;
    require_in_range(limits.tasks.unwrap_or(1), 1..=1_000_000_000, "spec.handler.restartAfter.tasks")?;
    if let Some(memory) = &limits.memory {
        let path = "spec.handler.restartAfter.memory";
        let bytes = memory.units().map_err(FieldError::at(path))?;
        require(bytes >= 1 << 20, path, "must be at least 1Mi")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEMPLATE: &str = "template: {spec: {containers: [{name: main, image: a}]}}";

    fn problem(yaml: &str) -> String {
        let spec = read::<WorkerPoolSpec>("spec", &serde_saphyr::from_str(yaml).unwrap());
        spec.and_then(|spec| spec.settings()).unwrap_err().to_string()
    }

    #[test]
    fn a_typo_inside_the_pod_template_is_named() {
        assert_eq!(
            problem("template: {spec: {containers: [{name: main, resources: {limts: {cpu: 1}}}]}}"),
            "spec.template.spec.containers[0].resources.limts: unknown field"
        );
    }

    #[test]
    fn a_pool_that_could_serve_nothing_is_rejected() {
        assert_eq!(problem("template: {}"), "spec.template.spec.containers: needs a container");
        assert_eq!(problem(&format!("slots: 0\n{TEMPLATE}")), "spec.slots: must be from 1 to 1024");
        assert!(problem(&format!("allowCommands: false\n{TEMPLATE}")).starts_with("spec.handler:"));
    }

    #[test]
    fn a_header_or_restart_limit_that_cannot_work_is_rejected() {
        for (fields, expected) in [
            ("restartAfter: {}", "restartAfter: give tasks, memory or both"),
            ("restartAfter: {memory: 500m}", "restartAfter.memory: must be at least 1Mi"),
            ("restartAfter: {tasks: 0}", "restartAfter.tasks: must be from 1"),
            ("http: {port: 1, headers: {'a b': c}}", "a header name may contain only"),
            ("http: {port: 1, headers: {Content-Length: '1'}}", "is set by the agent"),
            ("http: {port: 1, headers: {a: '${KEY}'}}", "write $(NAME)"),
            ("http: {port: 1, headers: {a: \"b\\nc: d\"}}", "must be one line"),
        ] {
            let problem = problem(&format!("handler: {{command: [serve], {fields}}}\n{TEMPLATE}"));
            assert!(problem.contains(expected), "{problem}");
        }
    }

    #[test]
    fn a_workers_copy_is_read_although_todays_rules_reject_it() {
        let spec =
            read::<WorkerPoolSpec>("spec", &serde_saphyr::from_str(&format!("slots: 2000\n{TEMPLATE}")).unwrap());
        let spec = spec.unwrap();
        assert!(spec.settings().is_err());
        assert_eq!(spec.stored_settings().unwrap().container.name, "main");
    }

    #[test]
    fn a_pool_cannot_claim_gpu_facts() {
        assert!(problem(&format!("labels: {{limpet.dev/gpu-model: H100}}\n{TEMPLATE}")).starts_with("spec.labels:"));
    }
}
