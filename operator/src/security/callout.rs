//! The NATS auth callout: NATS asks the operator about each client that it does not know, and the operator replies
//! with that client's permissions.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use futures::StreamExt;
use limpet_protocol::{
    WorkerId, encode,
    subjects::{self, TASK_STREAM, WORKER_API},
};
use limpet_runtime::Nats;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::now;

const CALLOUT_SUBJECT: &str = "$SYS.REQ.USER.AUTH";
const MAX_CONCURRENT_REQUESTS: usize = 64;
const WORKERS_ACCOUNT: &str = "LIMPET_WORKERS";
/// How long a grant lasts. NATS then disconnects the client, which must present a token that is still valid.
const GRANT_TTL_SECONDS: i64 = 3600;

/// Answers the auth callouts of NATS, for as long as the subscription lasts.
///
/// `authenticate` returns the role that a token gives, or `None` to reject the client.
pub async fn answer_callouts<F>(nats: &Nats, issuer: &KeyPair, authenticate: impl Fn(String) -> F)
where
    F: Future<Output = Option<Grant>>,
{
    let Ok(messages) = nats.client.subscribe(CALLOUT_SUBJECT).await else { return };
    let authenticate = &authenticate;
    let answer = |message: async_nats::Message| async move {
        let Some(request) = AuthRequest::parse(&message.payload) else { return };
        let Some(reply) = message.reply else { return };
        let grant = authenticate(request.token.clone()).await;
        match request.answer(grant, issuer) {
            Ok(answer) => nats.publish_best_effort(reply, answer.into()).await,
            Err(error) => tracing::error!("cannot sign the response to a NATS auth callout: {error:#}"),
        }
    };
    messages.for_each_concurrent(MAX_CONCURRENT_REQUESTS, answer).await;
}

/// An authorization request from NATS for one connecting client.
struct AuthRequest {
    /// The token that the client presented.
    token: String,
    /// The public key that NATS has assigned to the client.
    user: String,
    /// The ID of the server that asks.
    server: String,
}

/// The role that an authenticated client is given.
#[derive(Debug, PartialEq, Eq)]
pub enum Grant {
    /// The agent of this worker.
    Worker(WorkerId),
    /// A client that may send events to this namespace.
    Publisher(String),
}

impl Grant {
    /// Returns the subjects that the client may publish on, and the one that it may subscribe to.
    fn permissions(&self) -> (Vec<String>, String) {
        match self {
            Self::Worker(id) => {
                let publish = vec![
                    format!("worker.{id}.*"),
                    format!("{WORKER_API}.CONSUMER.MSG.NEXT.{TASK_STREAM}.{id}"),
                    format!("{WORKER_API}.CONSUMER.INFO.{TASK_STREAM}.{id}"),
                    format!("$JS.ACK.{TASK_STREAM}.{id}.*.*.*.*.*"),
                    format!("$JS.ACK.*.*.{TASK_STREAM}.{id}.*.*.*.*.>"),
                ];
                (publish, format!("{}.>", subjects::inbox(id)))
            }
            Self::Publisher(namespace) => (vec![subjects::event(namespace, ">")], format!("receipts.{namespace}.>")),
        }
    }
}

impl AuthRequest {
    /// Parses a request, which is a JWT.
    ///
    /// Only NATS itself can publish in the callout's account, so the request's signature is not checked.
    fn parse(request: &[u8]) -> Option<Self> {
        let claims = request.split(|byte| *byte == b'.').nth(1)?;
        let claims: Value = serde_json::from_slice(&URL_SAFE_NO_PAD.decode(claims).ok()?).ok()?;
        let text = |pointer| Some(claims.pointer(pointer)?.as_str()?.to_string());
        Some(Self {
            token: text("/nats/connect_opts/auth_token").unwrap_or_default(),
            user: text("/nats/user_nkey")?,
            server: text("/nats/server_id/id")?,
        })
    }

    /// Builds the signed response. Without a grant, it rejects the client.
    fn answer(&self, grant: Option<Grant>, issuer: &KeyPair) -> anyhow::Result<String> {
        let mut response = json!({"type": "authorization_response", "version": 2});
        match grant.as_ref().map(Grant::permissions) {
            Some((publish, subscribe)) => {
                let permissions = json!({
                    "type": "user", "version": 2, "subs": 1000, "data": -1, "payload": -1,
                    "pub": {"allow": publish}, "sub": {"allow": [subscribe]},
                });
                let expiry = now().as_millis() / 1000 + GRANT_TTL_SECONDS;
                let user_claims = json!({"aud": WORKERS_ACCOUNT, "exp": expiry, "nats": permissions});
                response["jwt"] = self.sign(user_claims, issuer)?.into();
            }
            None => response["error"] = "the token does not belong to a worker or a publisher".into(),
        }
        self.sign(json!({"aud": self.server, "nats": response}), issuer)
    }

    /// Returns a JWT about this client with the given claims, signed by `issuer`.
    fn sign(&self, mut claims: Value, issuer: &KeyPair) -> anyhow::Result<String> {
        claims["iss"] = issuer.public_key().into();
        claims["sub"] = self.user.clone().into();
        claims["iat"] = (now().as_millis() / 1000).into();
        let parts =
            [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims].map(|part| URL_SAFE_NO_PAD.encode(encode(&part)));
        let signing_input = parts.join(".");
        let signature = URL_SAFE_NO_PAD.encode(issuer.sign(signing_input.as_bytes())?);
        Ok(format!("{signing_input}.{signature}"))
    }
}
