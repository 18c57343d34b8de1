//! The operator's command line, which the chart fills in.

use std::{net::SocketAddr, time::Duration};

use clap::{ArgAction, Args};

use super::Scope;

#[derive(Args)]
pub struct Options {
    /// The namespace of the operator, its Lease, its Secret and its Service
    #[arg(long, env = "LIMPET_NAMESPACE")]
    pub namespace: String,
    /// The name of that Lease, Secret and Service
    #[arg(long, env = "LIMPET_NAME")]
    pub name: String,
    /// Tells this operator from the others that want the Lease
    #[arg(long, env = "LIMPET_POD_NAME")]
    pub pod_name: String,
    #[command(flatten)]
    pub scope: Scope,

    /// The NATS servers, as the operator and the workers reach them
    #[arg(long, env = "LIMPET_NATS_URLS", value_delimiter = ',', required = true)]
    pub nats_urls: Vec<String>,
    /// In PEM, for servers that have a certificate of their own
    #[arg(long, env = "LIMPET_NATS_CA")]
    pub nats_ca: Option<String>,
    /// How many servers keep each stream
    #[arg(long, env = "LIMPET_NATS_REPLICAS", default_value_t = 1)]
    pub nats_replicas: usize,
    /// The room for step logs
    #[arg(long, env = "LIMPET_LOG_STORAGE", default_value = "1Gi", value_parser = bytes)]
    pub log_storage: i64,
    /// How long the certificate of NATS lasts. It is renewed after two thirds of that
    #[arg(long, env = "LIMPET_CERTIFICATE_LIFETIME", default_value = "8760h", value_parser = duration)]
    pub certificate_lifetime: Duration,

    /// The image that holds /limpet-agent
    #[arg(long, env = "LIMPET_AGENT_IMAGE")]
    pub agent_image: String,
    #[arg(long, env = "LIMPET_AGENT_PULL_POLICY", default_value = "IfNotPresent")]
    pub agent_pull_policy: String,
    /// With false, soft runs go to any matching worker, and sticky keys count for nothing
    #[arg(long, env = "LIMPET_SOFT_AFFINITY", default_value_t = true, action = ArgAction::Set)]
    pub soft_affinity: bool,
    /// How long a node may be down before its workers without pinned runs are replaced
    #[arg(long, env = "LIMPET_REPLACE_LOST_AFTER", default_value = "2m", value_parser = duration)]
    pub replace_lost_after: Duration,

    /// Where to POST traces, such as http://collector:4318/v1/traces
    #[arg(long, env = "LIMPET_TRACES_URL")]
    pub traces_url: Option<http::Uri>,
    /// For logs, outputs and webhooks
    #[arg(long, default_value = "[::]:8080")]
    pub api_address: SocketAddr,
    /// For the same, since some clusters let the API server reach only a few ports of a pod
    #[arg(long, default_value = "[::]:9443")]
    pub alternate_api_address: SocketAddr,
    /// For metrics and probes
    #[arg(long, default_value = "[::]:8081")]
    pub metrics_address: SocketAddr,
}

fn duration(text: &str) -> Result<Duration, String> {
    limpet_crds::Duration(text.into()).parse()
}

fn bytes(text: &str) -> Result<i64, String> {
    limpet_crds::Quantity::new(text).units()?.try_into().map_err(|_| "is too large".into())
}
