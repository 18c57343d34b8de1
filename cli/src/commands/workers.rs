//! Implements `kubectl limpet workers` and `kubectl limpet drain`.

use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams},
};
use limpet_crds::{Worker, labels};
use serde_json::json;

use crate::{
    cluster::{self, Selection, Target, describe_error},
    view::{self, Format, Table, print},
};

/// The arguments of `workers`.
#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    selection: Selection,
    /// Output format. The wide format adds all labels, and each worker's age and message
    #[arg(short, long, value_name = "FORMAT")]
    output: Option<Format>,
}

/// The arguments of `drain`.
#[derive(clap::Args)]
pub struct DrainArguments {
    /// The names of the workers to drain
    #[arg(value_name = "WORKER", required = true)]
    workers: Vec<String>,
}

/// Prints the selected workers.
pub async fn list(target: &Target, Arguments { selection, output }: Arguments) -> anyhow::Result<()> {
    let workers: Vec<Worker> = selection.list(&target.connect().await?).await?;
    if let Some(text) = output.and_then(|format| format.encode_list(&workers)) {
        return print(text?);
    }
    let is_wide = output == Some(Format::Wide);
    let mut table = Table::new(&[
        "NAMESPACE",
        "NAME",
        "STATUS",
        "NODE",
        "GPU",
        "SLOTS",
        "HITS",
        "WARM",
        "AGE",
        "MESSAGE",
        "LABELS",
    ]);
    for worker in &workers {
        let status = worker.status.clone().unwrap_or_default();
        let gpu = status.gpu.map(|gpu| format!("{} {}", gpu.summary, gpu.memory.unwrap_or_default()));
        let hit_percent = status
            .cache
            .and_then(|cache| cache.hits.saturating_mul(100).checked_div(cache.hits.saturating_add(cache.misses)));
        // The standard labels repeat other columns, or are on every worker.
        let is_standard = |key: &str| key.starts_with(labels::PREFIX) || key.contains("kubernetes.io/");
        let shown = worker.labels().iter().filter(|(key, _)| is_wide || !is_standard(key));
        let labels = shown.map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",");
        table.add_row([
            worker.namespace(),
            Some(worker.name_any()),
            status.summary,
            status.node,
            gpu,
            status.slots,
            hit_percent.map(|percent| format!("{percent}%")),
            status.warm,
            view::age(worker),
            status.message,
            Some(labels),
        ]);
    }
    table
        .keep_columns_if(selection.all_namespaces, &["NAMESPACE"])
        .keep_columns_if(is_wide, &["AGE", "MESSAGE"])
        .print("workers", is_wide)
}

/// Sets `spec.drain` on each of the workers.
pub async fn drain(target: &Target, DrainArguments { workers }: DrainArguments) -> anyhow::Result<()> {
    let api = Api::<Worker>::default_namespaced(target.connect().await?);
    for name in &workers {
        cluster::check_name(name)?;
        api.patch(name, &PatchParams::default(), &Patch::Merge(json!({"spec": {"drain": true}})))
            .await
            .map_err(describe_error)?;
        print(format!("worker/{name} draining"))?;
    }
    Ok(())
}
