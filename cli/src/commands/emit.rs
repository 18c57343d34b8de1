//! Implements `kubectl limpet emit`, which sends an event to a namespace.

use std::time::Duration;

use anyhow::Context;
use kube::{Api, ResourceExt, api::PostParams};
use limpet_crds::{Emission, EmissionSpec};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::control::Mode;
use crate::{
    cluster::{Target, describe_error},
    local,
    view::print,
};

/// How long to wait for the operator to process an Emission.
const EMISSION_TIMEOUT: Duration = Duration::from_secs(30);

/// The arguments of `emit`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The name of the event: dot-separated words of letters, digits, '_' and '-'
    name: String,
    /// The event's data, as JSON or plain text
    #[arg(value_parser = super::parse_json_or_text)]
    data: Option<Value>,
    #[command(flatten)]
    mode: Mode,
}

/// Sends the event. On a cluster, this creates an Emission and waits until the operator has deleted it, which means
/// that the event is stored.
pub async fn execute(target: &Target, Arguments { name, data, mode }: Arguments) -> anyhow::Result<()> {
    limpet_protocol::check_event(&name, data.as_ref().unwrap_or(&Value::Null))?;
    if mode.local {
        local::client::emit(&name, data.unwrap_or_default()).await?;
    } else {
        let emissions = Api::<Emission>::default_namespaced(target.connect().await?);
        let mut emission = Emission::new("", EmissionSpec { event: name.clone(), data });
        emission.metadata.name = None;
        emission.metadata.generate_name = Some("event-".into());
        let created = emissions.create(&PostParams::default(), &emission).await.map_err(describe_error)?.name_any();
        let stored = async {
            while emissions.get_metadata_opt(&created).await.map_err(describe_error)?.is_some() {
                sleep(Duration::from_millis(50)).await;
            }
            anyhow::Ok(())
        };
        let timeout_message = || {
            format!(
                "the operator has not processed the Emission {created} yet, and will send the event when it does; run `kubectl limpet doctor`"
            )
        };
        timeout(EMISSION_TIMEOUT, stored).await.ok().with_context(timeout_message)??;
    }
    print(format!("event {name} sent"))
}
