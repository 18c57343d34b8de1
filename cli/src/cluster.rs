//! The connection to a cluster, chosen as kubectl would.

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

pub const MANAGER: &str = "kubectl-limpet";

#[derive(clap::Args)]
pub struct Selection {
    /// In every namespace
    #[arg(short = 'A', long)]
    pub all_namespaces: bool,
    /// Only those with these labels, such as role=embed
    #[arg(short = 'l', long)]
    selector: Option<String>,
}

#[derive(clap::Args)]
pub struct Target {
    /// The namespace [default: that of the context]
    #[arg(short, long, global = true)]
    pub namespace: Option<String>,
    /// The kubeconfig context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file to use
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Target {
    /// The client's default namespace is the one to work in.
    pub async fn connect(&self) -> anyhow::Result<Client> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let config: anyhow::Result<_> = match (&self.kubeconfig, &self.context) {
            (Some(file), _) => Ok(Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?),
            (None, Some(_)) => Ok(Config::from_kubeconfig(&options).await?),
            (None, None) => Config::infer().await.map_err(|_| anyhow!("there is no kubeconfig")),
        };
        let mut config = config.context("cannot find a cluster (`run --local` needs none)")?;
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        proxy::follow_kubectl(&mut config);
        // It would try a Service that is down for minutes, and say nothing meanwhile.
        config.default_retry = false;
        Ok(Client::try_from(config)?)
    }
}

impl Selection {
    pub async fn list<K>(&self, client: &Client) -> anyhow::Result<Vec<K>>
    where
        K: Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
    {
        let api = if self.all_namespaces { Api::all(client.clone()) } else { Api::default_namespaced(client.clone()) };
        list(api, self.selector.as_deref()).await
    }
}

pub async fn list<K: Clone + Debug + DeserializeOwned>(api: Api<K>, selector: Option<&str>) -> anyhow::Result<Vec<K>> {
    let mut params = ListParams { label_selector: selector.map(Into::into), limit: Some(500), ..ListParams::default() };
    let mut all = Vec::new();
    loop {
        let page = api.list(&params).await.map_err(explain)?;
        all.extend(page.items);
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok(all);
        }
    }
}

/// A name goes into a path, so it must not be able to name anything else.
pub fn check_name(name: &str) -> anyhow::Result<()> {
    ensure!(is_object_name(name), "{name:?} is not a name: use lower-case letters, digits, '-' and '.'");
    Ok(())
}

pub async fn workflow(client: &Client, name: &str) -> anyhow::Result<Workflow> {
    check_name(name)?;
    Api::default_namespaced(client.clone()).get(name).await.map_err(explain)
}

/// The server's own words, without the client's wrapping.
pub fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status)
            if status.code == 404 && status.details.as_ref().is_none_or(|it| it.name.is_empty()) =>
        {
            anyhow!("the cluster does not know this kind; is Limpet's chart installed?")
        }
        kube::Error::Api(status) => anyhow!(status.message),
        other => anyhow!("cannot reach the cluster: {other}"),
    }
}
