//! The namespaces that the operator watches, and a watch that spans several of them.

use std::{fmt::Debug, future::ready, time::Duration};

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use kube::{
    Api, Client, Resource,
    api::ListParams,
    core::{ApiResource, DynamicObject},
    runtime::{
        WatchStreamExt,
        utils::Backoff,
        watcher::{self, Event},
    },
};
use limpet_crds::Workflow;
use serde::de::DeserializeOwned;

use super::api;

const RECHECK_PERMISSION: Duration = Duration::from_secs(30);

/// The namespaces that the operator watches.
#[derive(clap::Args, Clone, Debug)]
pub struct Scope {
    /// The namespaces to watch. The default is all namespaces
    #[arg(long, env = "LIMPET_WATCH_NAMESPACES", value_delimiter = ',')]
    watch_namespaces: Vec<String>,
}

impl Scope {
    pub fn is_cluster_wide(&self) -> bool {
        self.watch_namespaces.is_empty()
    }

    pub fn contains(&self, namespace: &str) -> bool {
        self.is_cluster_wide() || self.watch_namespaces.iter().any(|it| it == namespace)
    }

    /// Returns this scope without the namespaces where the operator is forbidden to list Workflows.
    ///
    /// That happens when a namespace is deleted together with its RoleBinding. The initial list there would never
    /// complete, and would block all other namespaces.
    pub async fn permitted(&self, client: &Client) -> anyhow::Result<Self> {
        let mut watch_namespaces = Vec::new();
        for namespace in &self.watch_namespaces {
            let workflows = Api::<Workflow>::namespaced(client.clone(), namespace);
            match api::with_timeout(workflows.list_metadata(&ListParams::default().limit(1))).await {
                Ok(_) => watch_namespaces.push(namespace.clone()),
                Err(error) if api::status_code(&error) == Some(403) => {
                    tracing::warn!(namespace, "skipping a forbidden namespace: {}", api::describe(&error))
                }
                Err(error) => return Err(error.into()),
            }
        }
        anyhow::ensure!(
            self.is_cluster_wide() || !watch_namespaces.is_empty(),
            "the operator is forbidden to list Workflows in every namespace of watchNamespaces"
        );
        Ok(Self { watch_namespaces })
    }

    /// Returns an error once the permitted namespaces differ from `served`. The operator must then restart.
    pub async fn wait_for_permission_change(&self, served: &Self, client: &Client) -> anyhow::Error {
        loop {
            tokio::time::sleep(RECHECK_PERMISSION).await;
            let permitted = self.permitted(client).await;
            if permitted.is_ok_and(|now| now.watch_namespaces != served.watch_namespaces) {
                return anyhow::anyhow!("the namespaces that the operator is permitted to watch have changed");
            }
        }
    }

    /// Returns one API for each watched namespace, or a single cluster-wide API.
    pub fn apis<K>(&self, client: &Client) -> Vec<Api<K>>
    where
        K: Resource<DynamicType = (), Scope = k8s_openapi::NamespaceResourceScope>,
    {
        self.per_namespace(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
    }

    /// Returns the same APIs as [`Self::apis`], but untyped, for objects that may not match their schema.
    pub fn dynamic_apis(&self, client: &Client, kind: &ApiResource) -> Vec<Api<DynamicObject>> {
        self.per_namespace(
            || Api::all_with(client.clone(), kind),
            |namespace| Api::namespaced_with(client.clone(), namespace, kind),
        )
    }

    fn per_namespace<T>(&self, all: impl FnOnce() -> T, one: impl Fn(&str) -> T) -> Vec<T> {
        if self.is_cluster_wide() { vec![all()] } else { self.watch_namespaces.iter().map(|it| one(it)).collect() }
    }
}

/// A backoff that retries a watch every second.
///
/// kube's default grows to a minute, which would hide a lost pod for that long after an API server outage.
struct ConstantBackoff;

impl Iterator for ConstantBackoff {
    type Item = Duration;

    fn next(&mut self) -> Option<Duration> {
        Some(Duration::from_secs(1))
    }
}

impl Backoff for ConstantBackoff {
    fn reset(&mut self) {}
}

/// What the merged watch does with an event from the watch of one namespace.
enum Merge<K> {
    Forward(Event<K>),
    Skip,
    /// Ends the watches of all namespaces, and lists them again.
    Restart,
}

/// Merges the watches of several namespaces into one stream, and retries after every error.
///
/// If one namespace must be listed again, all are, so each `Init` and `InitDone` pair encloses a complete list.
pub fn watch<K>(apis: Vec<Api<K>>, config: watcher::Config) -> BoxStream<'static, Event<K>>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let list_and_watch = move || {
        let mut lists_started = 0;
        let mut lists_done = 0;
        let count = apis.len();
        let merged = stream::select_all(apis.iter().map(|api| watch_one(api.clone(), config.clone())));
        let events = merged.map(move |event| match event {
            Event::Init => {
                lists_started += 1;
                if lists_started <= count { Merge::Skip } else { Merge::Restart }
            }
            Event::InitDone => {
                lists_done += 1;
                if lists_done == count { Merge::Forward(Event::InitDone) } else { Merge::Skip }
            }
            Event::Apply(object) if lists_done < count => Merge::Forward(Event::InitApply(object)),
            // The unfinished list may already include the deleted object, which must not outlive its deletion.
            Event::Delete(_) if lists_done < count => Merge::Restart,
            event => Merge::Forward(event),
        });
        let until_restart = events.take_while(|merge| ready(!matches!(merge, Merge::Restart)));
        let events = until_restart.filter_map(|merge| match merge {
            Merge::Forward(event) => ready(Some(event)),
            Merge::Skip | Merge::Restart => ready(None),
        });
        stream::once(ready(Event::Init)).chain(events)
    };
    stream::repeat_with(list_and_watch).flatten().boxed()
}

/// Watches one API. Errors are logged and retried.
fn watch_one<K>(api: Api<K>, config: watcher::Config) -> BoxStream<'static, Event<K>>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let url = api.resource_url().to_string();
    let events = watcher::watcher(api, config).backoff(ConstantBackoff);
    events
        .filter_map(move |event| match event {
            Ok(event) => ready(Some(event)),
            Err(error) => {
                tracing::warn!(%error, url, "cannot watch");
                ready(None)
            }
        })
        .boxed()
}
