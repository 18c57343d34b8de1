//! The flags and environment variables of `limpet-operator run`, which the Helm chart sets.

use std::{net::SocketAddr, time::Duration};

use anyhow::Context;
use clap::{ArgAction, Args};
use limpet_crds::{InvalidDuration, Quantity};

use super::Scope;

/// The configuration of an operator replica.
#[derive(Args)]
pub struct Options {
    /// The namespace of the operator, its Lease, its Secret and its Service
    #[arg(long, env = "LIMPET_NAMESPACE")]
    pub namespace: String,
    /// The name of the operator's Lease, Secret and Service
    #[arg(long, env = "LIMPET_NAME")]
    pub name: String,
    /// The identity of this replica in leader election
    #[arg(long, env = "LIMPET_POD_NAME")]
    pub pod_name: String,
    #[command(flatten)]
    pub scope: Scope,

    /// The URLs of the NATS servers, which both the operator and the workers connect to
    #[arg(long, env = "LIMPET_NATS_URLS", value_delimiter = ',', required = true)]
    pub nats_urls: Vec<String>,
    /// The CA certificate in PEM, for NATS servers that have their own certificate
    #[arg(long, env = "LIMPET_NATS_CA")]
    pub nats_ca: Option<String>,
    /// The number of replicas of each NATS stream
    #[arg(long, env = "LIMPET_NATS_REPLICAS", default_value_t = 1)]
    pub nats_replicas: usize,
    /// The storage limit for step logs
    #[arg(long, env = "LIMPET_LOG_STORAGE", default_value = "1Gi", value_parser = parse_bytes)]
    pub log_storage: i64,
    /// The name of the artifact store's Service, in the operator's namespace. Without one, no file leaves its worker
    #[arg(long, env = "LIMPET_STORE_SERVICE")]
    pub store_service: Option<String>,
    /// The lifetime of the certificates of NATS and the artifact store, which are renewed after two thirds of it
    #[arg(long, env = "LIMPET_CERTIFICATE_LIFETIME", default_value = "8760h", value_parser = parse_duration)]
    pub certificate_lifetime: Duration,

    /// The image that contains /limpet-agent
    #[arg(long, env = "LIMPET_AGENT_IMAGE")]
    pub agent_image: String,
    /// The pull policy of the agent image
    #[arg(long, env = "LIMPET_AGENT_PULL_POLICY", default_value = "IfNotPresent")]
    pub agent_pull_policy: String,
    /// If false, soft runs go to any matching worker, and sticky keys are ignored
    #[arg(long, env = "LIMPET_SOFT_AFFINITY", default_value_t = true, action = ArgAction::Set)]
    pub soft_affinity: bool,
    /// How long a node may be down before its workers without pinned runs are replaced
    #[arg(long, env = "LIMPET_REPLACE_LOST_AFTER", default_value = "2m", value_parser = parse_duration)]
    pub replace_lost_after: Duration,

    /// Where to POST traces, such as http://collector:4318/v1/traces
    #[arg(long, env = "LIMPET_TRACES_URL")]
    pub traces_url: Option<http::Uri>,
    /// The address that serves logs, outputs and webhooks
    #[arg(long, default_value = "[::]:8080")]
    pub api_address: SocketAddr,
    /// A second address for logs, outputs and webhooks, since some clusters let the API server reach only a few ports
    /// of a pod
    #[arg(long, default_value = "[::]:9443")]
    pub alternate_api_address: SocketAddr,
    /// The address that serves metrics and health probes
    #[arg(long, default_value = "[::]:8081")]
    pub metrics_address: SocketAddr,
}

impl Options {
    /// Returns the host name of the artifact store, which workers in other namespaces use too.
    pub fn store_host(&self) -> Option<String> {
        Some(format!("{}.{}.svc", self.store_service.as_ref()?, self.namespace))
    }

    /// Returns the `status.readService` of Workflows.
    pub fn read_service(&self) -> String {
        format!("{}/{}:api", self.namespace, self.name)
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, InvalidDuration> {
    limpet_crds::Duration(text.into()).parse()
}

fn parse_bytes(text: &str) -> anyhow::Result<i64> {
    Quantity::new(text).units()?.try_into().context("is too large")
}
