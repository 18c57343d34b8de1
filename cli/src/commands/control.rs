//! Implements the commands that change an unfinished run: `cancel`, `pause`, `resume`, `approve`, `reject` and
//! `signal`. Each one patches the Workflow's spec, which plain kubectl can also do.

use anyhow::{bail, ensure};
use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams},
};
use limpet_crds::Workflow;
use serde_json::{Value, json};

use crate::{
    answers::check_answers,
    cluster::{self, FIELD_MANAGER, Target, describe_error},
    local,
    view::print,
};

/// The flag that directs a command to the local mode.
#[derive(clap::Args)]
pub struct Mode {
    /// Send the request to a `run --local` on this machine instead of a cluster
    #[arg(long)]
    pub local: bool,
}

/// The arguments of `cancel`, `pause` and `resume`.
#[derive(clap::Args)]
pub struct RunSelection {
    /// The names of the runs
    #[arg(value_name = "RUN", required_unless_present = "selector")]
    runs: Vec<String>,
    /// Selector (label query) to filter on. Selects all unfinished runs that match
    #[arg(short = 'l', long, conflicts_with_all = ["runs", "local"])]
    selector: Option<String>,
    #[command(flatten)]
    mode: Mode,
}

/// The arguments of `approve` and `reject`.
#[derive(clap::Args)]
pub struct ApprovalArguments {
    /// The name of the run
    run: String,
    /// The name of the step, or NAME.INDEX for one item or round
    step: String,
    /// A comment to record with the decision
    #[arg(short = 'm', long)]
    comment: Option<String>,
    #[command(flatten)]
    mode: Mode,
}

/// The arguments of `signal`.
#[derive(clap::Args)]
pub struct SignalArguments {
    /// The name of the run
    run: String,
    /// The name of the signal, or NAME.INDEX for one item or round
    name: String,
    /// The signal's data, as JSON or plain text. It becomes the output of the waiting step
    #[arg(value_parser = super::parse_json_or_text)]
    data: Option<Value>,
    #[command(flatten)]
    mode: Mode,
}

impl RunSelection {
    /// Sets a boolean field in the spec of each selected run. `verb` is printed after each run's name, as in "paused".
    pub async fn set_field(mut self, target: &Target, field: &str, value: bool, verb: &str) -> anyhow::Result<()> {
        if let Some(selector) = &self.selector {
            let unfinished = format!("{selector},!{}", limpet_crds::labels::FINISHED);
            let found =
                cluster::list(Api::<Workflow>::default_namespaced(target.connect().await?), Some(&unfinished)).await?;
            self.runs = found.iter().map(ResourceExt::name_any).collect();
            ensure!(!self.runs.is_empty(), "no unfinished run matches the selector {selector}");
        }
        // A failure to update one run does not stop the others from being updated.
        let mut problems = Vec::new();
        for run in &self.runs {
            if let Err(error) = patch_spec(target, &self.mode, run, json!({field: value}), verb).await {
                problems.push(format!("{error:#}"));
            }
        }
        ensure!(problems.is_empty(), problems.join("\nerror: "));
        Ok(())
    }
}

impl ApprovalArguments {
    /// Approves or rejects the step.
    pub async fn answer(self, target: &Target, approved: bool) -> anyhow::Result<()> {
        let patch = json!({"approvals": {&self.step: {"approved": approved, "comment": self.comment}}});
        patch_spec(target, &self.mode, &self.run, patch, if approved { "approved" } else { "rejected" }).await
    }
}

impl SignalArguments {
    /// Sends the signal to the run.
    pub async fn send(self, target: &Target) -> anyhow::Result<()> {
        let patch = json!({"signals": {&self.name: {"data": self.data}}});
        patch_spec(target, &self.mode, &self.run, patch, "signalled").await
    }
}

/// Adds the fields of `spec` to a run's spec, on the cluster or in the local mode, and prints a confirmation.
async fn patch_spec(target: &Target, mode: &Mode, run: &str, spec: Value, verb: &str) -> anyhow::Result<()> {
    if mode.local {
        local::client::control(run, serde_json::from_value(spec)?).await?;
    } else {
        let client = target.connect().await?;
        let workflow = cluster::get_workflow(&client, run).await?;
        if let Some(phase) = workflow.status.as_ref().and_then(|status| status.phase).filter(|phase| phase.is_final()) {
            bail!("{run} has already finished with phase {phase}");
        }
        check_answers(&workflow, &serde_json::from_value(spec.clone())?)?;
        let params = PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() };
        let patch = Patch::Json::<()>(serde_json::from_value(json_patch(&workflow, spec))?);
        Api::<Workflow>::default_namespaced(client).patch(run, &params, &patch).await.map_err(describe_error)?;
    }
    print(format!("workflow/{run} {verb}"))
}

/// Builds the JSON Patch that adds the fields of `spec` to the Workflow. A merge patch would drop the nulls in a
/// signal's data.
fn json_patch(workflow: &Workflow, spec: Value) -> Value {
    let current = json!(workflow.spec);
    let mut operations = vec![json!({"op": "test", "path": "/metadata/uid", "value": workflow.uid()})];
    for (field, value) in spec.as_object().into_iter().flatten() {
        if let Some(entries) = value.as_object()
            && current.get(field).is_some()
        {
            for (key, entry) in entries {
                let path = format!("/spec/{field}/{}", key.replace('~', "~0").replace('/', "~1"));
                operations.push(json!({"op": "add", "path": path, "value": entry}));
            }
        } else {
            operations.push(json!({"op": "add", "path": format!("/spec/{field}"), "value": value}));
        }
    }
    operations.into()
}
