//! Reaches a cluster's artifact store through the API server's Service proxy, which works with any kubeconfig.

use std::{
    collections::BTreeMap,
    io::{self, Cursor},
    sync::{Arc, mpsc},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use http::StatusCode;
use kube::{
    Api,
    api::{DeleteParams, ObjectMeta, PostParams},
};
use limpet_api::{RunFiles, StoreGrant, ticket_name};
use limpet_artifacts::{Call, Client, Connection, Reply};
use limpet_crds::{Workflow, WorkflowSpec, labels};
use limpet_engine::details::StepResults;
use limpet_protocol::store::GRANT_HEADER;
use tokio::{
    runtime::Handle,
    time::{sleep, timeout},
};

use crate::{
    cluster::{FIELD_MANAGER, describe_error},
    operator,
};

const TICKET_TIMEOUT: Duration = Duration::from_secs(30);
const TICKET_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long one request may take. Several of 16 MiB share a link that may be slow.
const REQUEST_TIMEOUT: Duration = Duration::from_mins(15);

/// Returns a client that may upload to a namespace. It takes the right to create Workflows there.
pub async fn for_upload(client: &kube::Client, namespace: &str) -> anyhow::Result<Arc<Client>> {
    let secret = [uuid::Uuid::new_v4(), uuid::Uuid::new_v4()].map(|half| half.simple().to_string()).concat();
    let name = ticket_name(secret.as_bytes());
    let ticket_labels = [labels::UPLOAD_TICKET, labels::FINISHED].map(|label| (label.into(), "true".into()));
    let ticket = Workflow {
        metadata: ObjectMeta { name: Some(name.clone()), labels: Some(ticket_labels.into()), ..ObjectMeta::default() },
        spec: WorkflowSpec { template: Some("upload-ticket".into()), ..WorkflowSpec::default() },
        status: None,
    };
    let workflows = Api::<Workflow>::namespaced(client.clone(), namespace);
    let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
    workflows.create(&params, &ticket).await.map_err(describe_error).context("cannot upload")?;

    let redeeming = async {
        loop {
            let answered = workflows.get(&name).await.map_err(describe_error)?;
            if let Some(service) = answered.status.and_then(|status| status.read_service) {
                return operator::get(client, &service, &format!("upload-grants/{namespace}"), &secret).await;
            }
            sleep(TICKET_POLL_INTERVAL).await;
        }
    };
    let redeemed = timeout(TICKET_TIMEOUT, redeeming).await;
    // The operator deletes a ticket that is left.
    let _ = workflows.delete(&name, &DeleteParams::default()).await;
    connect(client, redeemed.context("cannot upload, because no operator has answered; run `kubectl limpet doctor`")??)
}

/// Returns the results of one step, or of all, and a client that may download them.
pub async fn for_download(
    client: &kube::Client,
    workflow: &Workflow,
    step: Option<&str>,
) -> anyhow::Result<(Arc<Client>, BTreeMap<String, StepResults>)> {
    let RunFiles { steps, store } = operator::read(client, workflow, &operator::path_for_step("files", step)?).await?;
    Ok((connect(client, store.context("Limpet is installed without an artifact store")?)?, steps))
}

/// Checks that the store with this Service answers.
pub async fn check_health(client: &kube::Client, service: &str) -> anyhow::Result<()> {
    let request = http::Request::get(format!("{}/healthz", proxy_path(service)?)).body(Vec::new())?;
    let (status, body) = send(client.clone(), request).await?;
    ensure!(status.is_success(), "it answered {status}: {}", String::from_utf8_lossy(&body));
    Ok(())
}

fn connect(client: &kube::Client, StoreGrant { service, grant }: StoreGrant) -> anyhow::Result<Arc<Client>> {
    let connection =
        ProxyConnection { client: client.clone(), runtime: Handle::current(), prefix: proxy_path(&service)?, grant };
    Ok(Arc::new(Client::new(connection)))
}

fn proxy_path(service: &str) -> anyhow::Result<String> {
    let (namespace, name) = operator::split_service(service)?;
    Ok(format!("/api/v1/namespaces/{namespace}/services/https:{name}:https/proxy"))
}

/// Sends one request. An error means that the store was not reached.
async fn send(client: kube::Client, request: http::Request<Vec<u8>>) -> anyhow::Result<(StatusCode, Vec<u8>)> {
    let exchange = async {
        let response = client.send(request.map(Into::into)).await?;
        Ok((response.status(), Vec::from(response.into_body().collect_bytes().await?)))
    };
    let (status, body) = timeout(REQUEST_TIMEOUT, exchange).await?.map_err(describe_error)?;
    match operator::api_server_message(status, &body) {
        Some(message) => Err(anyhow!(message)),
        None => Ok((status, body)),
    }
}

struct ProxyConnection {
    client: kube::Client,
    runtime: Handle,
    prefix: String,
    grant: String,
}

impl Connection for ProxyConnection {
    fn call(&self, Call { method, path, body }: Call<'_>) -> io::Result<Reply> {
        let mut bytes = Vec::new();
        if let Some((reader, _)) = body {
            reader.read_to_end(&mut bytes)?;
        }
        let request = http::Request::builder().method(method).uri(format!("{}{path}", self.prefix));
        let request = request.header(GRANT_HEADER, &self.grant).body(bytes).map_err(io::Error::other)?;
        let (sender, reply) = mpsc::channel();
        let client = self.client.clone();
        self.runtime.spawn(async move { drop(sender.send(send(client, request).await)) });
        let (status, body) = reply.recv().map_err(io::Error::other)?.map_err(io::Error::other)?;
        Ok(Reply { status, body: Box::new(Cursor::new(body)) })
    }

    /// The bucket may be on a network that only the cluster reaches, so the store relays the bytes.
    fn reaches_bucket(&self) -> bool {
        false
    }
}
