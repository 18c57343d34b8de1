//! Logs in to a real NATS server that has the operator's accounts, and whose auth callout the operator's code answers.

use std::time::Duration;

use async_nats::{Client, ConnectError, ConnectErrorKind, ConnectOptions, Subscriber};
use futures::StreamExt;
use limpet_runtime::{Nats, NatsOptions};
use limpet_test_nats::Server;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Credentials, Grant, SecretData, User, answer_callouts, desired_data};

const YEAR: Duration = Duration::from_secs(365 * 86_400);
const TIMEOUT: Duration = Duration::from_secs(30);

fn generate(existing: SecretData, lifetime: Duration) -> SecretData {
    desired_data(existing, &["tls://nats:4222".into()], Some("store".into()), lifetime).unwrap()
}

/// A server at which the token `worker:ID` is that worker's, and `publisher:NAMESPACE` a publisher's.
struct Installation {
    server: Server,
    operator: Client,
    _callout: AbortOnDropHandle<()>,
}

impl Installation {
    async fn start() -> Self {
        let data = generate(SecretData::new(), YEAR);
        let credentials = Credentials::parse(&data).unwrap();
        let server = Server::with_accounts(&data["accounts.conf"]).await;
        let options = |user| NatsOptions {
            login: credentials.login(user),
            ..NatsOptions::single_server(server.url(), String::new(), 0)
        };
        let operator = Nats::connect(&options(User::Operator)).await.unwrap().client;
        let callout = Nats::connect(&options(User::Callout)).await.unwrap();
        let authenticate = |token: String| async move {
            match token.split_once(':')? {
                ("worker", id) => Some(Grant::Worker(id.parse().unwrap())),
                ("publisher", namespace) => Some(Grant::Publisher(namespace.into())),
                _ => None,
            }
        };
        let task = tokio::spawn(async move { answer_callouts(&callout, &credentials.issuer, authenticate).await });
        let installation = Self { server, operator, _callout: AbortOnDropHandle::new(task) };
        let callout_is_answered = async {
            while installation.log_in("worker:first").await.is_err() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(TIMEOUT, callout_is_answered).await.unwrap();
        installation
    }

    async fn log_in(&self, token: &str) -> Result<Client, ConnectError> {
        ConnectOptions::with_token(token.into()).connect(self.server.url()).await
    }

    /// Subscribes to everything in the operator's account, and returns once the server has the subscription.
    async fn observe(&self) -> Subscriber {
        let mut messages = self.operator.subscribe(">").await.unwrap();
        self.operator.publish("ready", "".into()).await.unwrap();
        assert_eq!(next_subject(&mut messages).await, "ready");
        messages
    }
}

/// Returns the subject of the next message that is not the server's own.
async fn next_subject(messages: &mut Subscriber) -> String {
    loop {
        let subject = timeout(TIMEOUT, messages.next()).await.unwrap().unwrap().subject.to_string();
        if !subject.starts_with("$SYS.") {
            return subject;
        }
    }
}

#[tokio::test]
async fn a_client_without_a_valid_token_or_password_is_rejected() {
    let installation = Installation::start().await;
    let logins = [
        ConnectOptions::new(),
        ConnectOptions::with_token("unknown".into()),
        ConnectOptions::with_user_and_password("operator".into(), "guess".into()),
        ConnectOptions::with_user_and_password("operator".into(), "{operator-password}".into()),
    ];
    for login in logins {
        let error = login.connect(installation.server.url()).await.unwrap_err();
        assert_eq!(error.kind(), ConnectErrorKind::AuthorizationViolation);
    }
}

/// One connection's messages arrive in order, so a forbidden one would arrive before the permitted one.
#[tokio::test]
async fn a_worker_publishes_only_as_itself() {
    let installation = Installation::start().await;
    let mut seen = installation.observe().await;
    let worker = installation.log_in("worker:a").await.unwrap();
    for subject in ["worker.b.report", "event.team.done", "$JS.API.STREAM.LIST", "$JS.ACK.STICKY_TASKS.b.1.1.1.1.1"] {
        worker.publish(subject, "".into()).await.unwrap();
    }
    worker.publish("worker.a.report", "".into()).await.unwrap();
    assert_eq!(next_subject(&mut seen).await, "worker.a.report");
}

#[tokio::test]
async fn a_publisher_sends_events_only_to_its_namespace() {
    let installation = Installation::start().await;
    let mut seen = installation.observe().await;
    let publisher = installation.log_in("publisher:team").await.unwrap();
    for subject in ["event.other.done", "worker.a.report", "event.team.done"] {
        publisher.publish(subject, "".into()).await.unwrap();
    }
    assert_eq!(next_subject(&mut seen).await, "worker._event.team.done");
}

#[test]
fn a_renewal_replaces_the_certificate_and_keeps_every_other_key() {
    let first = generate(SecretData::new(), YEAR);
    assert_eq!(generate(first.clone(), YEAR), first);

    let renewed = generate(first.clone(), YEAR / 12);
    let changed: Vec<_> = first.keys().filter(|key| first[*key] != renewed[*key]).collect();
    assert_eq!(changed, ["ca.crt", "expires", "store.crt", "store.key", "tls.crt", "tls.key"]);
}

#[test]
fn a_read_token_opens_one_run_of_one_installation() {
    let [ours, theirs] = [(); 2].map(|()| Credentials::parse(&generate(SecretData::new(), YEAR)).unwrap().read_key);
    let run = "run".parse().unwrap();
    let token = ours.token(&run);
    assert!(ours.verify(&run, token.as_bytes()));
    assert!(!ours.verify(&"other".parse().unwrap(), token.as_bytes()));
    assert!(!theirs.verify(&run, token.as_bytes()));
    assert!(!ours.verify(&run, b""));
}
