//! Connects to the cluster that kubectl would use, and provides the API calls that several commands share.

use std::{fmt::Debug, path::PathBuf};

use anyhow::{Context, anyhow, ensure};
use kube::{
    Api, Client, Config, Resource,
    api::ListParams,
    config::{KubeConfigOptions, Kubeconfig},
};

use limpet_crds::{Workflow, labels::is_object_name};
use serde::de::DeserializeOwned;

use crate::proxy;

/// The field manager that the plugin's writes are recorded under.
pub const FIELD_MANAGER: &str = "kubectl-limpet";

/// The flags that select which objects a command lists.
#[derive(clap::Args)]
pub struct Selection {
    /// List the requested objects across all namespaces
    #[arg(short = 'A', long)]
    pub all_namespaces: bool,
    /// Selector (label query) to filter on, such as role=embed
    #[arg(short = 'l', long)]
    selector: Option<String>,
}

/// The global flags that select the cluster and the namespace.
#[derive(clap::Args)]
pub struct Target {
    /// The namespace scope for this request [default: the namespace of the current context]
    #[arg(short, long, global = true)]
    pub namespace: Option<String>,
    /// The name of the kubeconfig context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// Path to the kubeconfig file to use
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Target {
    /// Returns a client whose default namespace is the one that the command works in.
    pub async fn connect(&self) -> anyhow::Result<Client> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let config: anyhow::Result<_> = match (&self.kubeconfig, &self.context) {
            (Some(file), _) => Ok(Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?),
            (None, Some(_)) => Ok(Config::from_kubeconfig(&options).await?),
            (None, None) => Config::infer().await.map_err(|_| anyhow!("no kubeconfig was found")),
        };
        let mut config = config.context("cannot find a cluster (use `run --local` to run without one)")?;
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        proxy::apply_kubectl_rules(&mut config);
        // By default, kube retries an unavailable Service for minutes without printing anything.
        config.default_retry = false;
        Ok(Client::try_from(config)?)
    }
}

impl Selection {
    /// Lists the objects of kind `K` that the flags select.
    pub async fn list<K>(&self, client: &Client) -> anyhow::Result<Vec<K>>
    where
        K: Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
    {
        let api = if self.all_namespaces { Api::all(client.clone()) } else { Api::default_namespaced(client.clone()) };
        list(api, self.selector.as_deref()).await
    }
}

/// Lists all objects that match the label selector, one page at a time.
pub async fn list<K: Clone + Debug + DeserializeOwned>(api: Api<K>, selector: Option<&str>) -> anyhow::Result<Vec<K>> {
    let mut params = ListParams { label_selector: selector.map(Into::into), limit: Some(500), ..ListParams::default() };
    let mut all = Vec::new();
    loop {
        let page = api.list(&params).await.map_err(describe_error)?;
        all.extend(page.items);
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok(all);
        }
    }
}

/// Checks that `name` is a valid object name. Names become part of URL paths, where an invalid one could address
/// another resource.
pub fn check_name(name: &str) -> anyhow::Result<()> {
    ensure!(is_object_name(name), "{name:?} is not a valid name: use lower-case letters, digits, '-' and '.'");
    Ok(())
}

/// Fetches a Workflow from the client's default namespace.
pub async fn get_workflow(client: &Client, name: &str) -> anyhow::Result<Workflow> {
    check_name(name)?;
    Api::default_namespaced(client.clone()).get(name).await.map_err(describe_error)
}

/// Converts a kube error to a message for the user: the API server's own message, without kube's wrapping.
pub fn describe_error(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status)
            if status.code == 404 && status.details.as_ref().is_none_or(|details| details.name.is_empty()) =>
        {
            anyhow!("the server does not have this resource type; is the Limpet Helm chart installed?")
        }
        kube::Error::Api(status) => anyhow!(status.message),
        other => anyhow!("cannot reach the cluster: {other}"),
    }
}
