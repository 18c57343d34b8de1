//! The requests that the store answers, and their retries.

use std::{
    collections::BTreeSet,
    io::{self, Read},
    sync::{Condvar, Mutex, PoisonError},
    time::{Duration, Instant},
};

use http::{Method, StatusCode};
use limpet_protocol::{
    BlobId, Place, Root, TransferredBytes, encode,
    store::{Keep, Kept, Reservation, Reserve, SignedRequest},
};
use serde::{Serialize, de::DeserializeOwned};
use ureq::Agent;

use crate::{
    Error, Monitor, Result,
    connection::{self, Call, Connection, Reply},
    lock,
};

/// How many blobs one client moves at once, which bounds its memory however many steps are transferring.
const MAX_BLOBS_IN_FLIGHT: usize = 8;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(50);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);
const ROOTS_PER_REQUEST: usize = 20_000;
/// How long a reservation is tried with a bucket that refuses it. Its signature lasts longer.
const RESERVATION_LIFETIME: Duration = Duration::from_mins(10);
const MAX_ERROR_BYTES: u64 = 500;
const MAX_JSON_BYTES: u64 = 64 << 20;

/// A client of the store, for one namespace.
pub struct Client {
    connection: Box<dyn Connection>,
    /// The HTTP client for the bucket, with the CA certificate that it was made for.
    bucket: Mutex<Option<(Option<String>, Agent)>>,
    blobs_in_flight: Mutex<usize>,
    on_blob_done: Condvar,
    totals: Mutex<TransferredBytes>,
}

impl Client {
    pub fn new(connection: impl Connection + 'static) -> Self {
        Self {
            connection: Box::new(connection),
            bucket: Mutex::default(),
            blobs_in_flight: Mutex::default(),
            on_blob_done: Condvar::new(),
            totals: Mutex::default(),
        }
    }

    pub fn transfer<'a>(&'a self, monitor: &'a Monitor) -> Transfer<'a> {
        Transfer { client: self, monitor }
    }

    /// Returns what all its transfers have moved and spared.
    pub fn totals(&self) -> TransferredBytes {
        *lock(&self.totals)
    }

    /// Makes one request whose body and response are JSON. An empty response reads as `null`.
    pub fn call<T: DeserializeOwned>(&self, method: Method, path: &str, request: Option<&impl Serialize>) -> Result<T> {
        let request = request.map(encode).unwrap_or_default();
        let mut reader = request.as_slice();
        let body = (!request.is_empty()).then_some((&mut reader as &mut dyn Read, request.len() as u64));
        parse(require_success(STORE, self.connection.call(Call { method, path, body }))?)
    }

    fn call_bucket(
        &self,
        method: Method,
        signed: &SignedRequest,
        body: Option<(&mut dyn Read, u64)>,
    ) -> io::Result<Reply> {
        let agent = match &mut *lock(&self.bucket) {
            Some((ca, agent)) if *ca == signed.ca => agent.clone(),
            other => other.insert((signed.ca.clone(), connection::bucket_agent(signed.ca.as_deref()))).1.clone(),
        };
        connection::send(&agent, method, &signed.url, &signed.headers, body)
    }

    /// Runs `work` once fewer than [`MAX_BLOBS_IN_FLIGHT`] others are running.
    fn in_turn<T>(&self, work: impl FnOnce() -> T) -> T {
        let has_no_room = |count: &mut usize| *count >= MAX_BLOBS_IN_FLIGHT;
        *self
            .on_blob_done
            .wait_while(lock(&self.blobs_in_flight), has_no_room)
            .unwrap_or_else(PoisonError::into_inner) += 1;
        let result = work();
        *lock(&self.blobs_in_flight) -= 1;
        self.on_blob_done.notify_one();
        result
    }
}

/// A client, and the monitor of what it is doing.
#[derive(Clone, Copy)]
pub struct Transfer<'a> {
    client: &'a Client,
    pub(crate) monitor: &'a Monitor,
}

impl Transfer<'_> {
    /// Repeats `request` while the store holds it back, and shows the cause on the monitor meanwhile.
    pub(crate) fn retry<T>(&self, mut request: impl FnMut() -> Result<T>) -> Result<T> {
        let mut first_failure = None;
        let mut has_patience = || {
            let failing_for = first_failure.get_or_insert_with(Instant::now).elapsed();
            self.monitor.patience.is_none_or(|limit| failing_for < limit)
        };
        let mut delay = FIRST_RETRY_DELAY;
        loop {
            self.monitor.check()?;
            match request() {
                Err(Error::Held(cause)) if has_patience() => {
                    self.monitor.set_hold(Some(cause));
                }
                result => {
                    self.monitor.set_hold(None);
                    return result;
                }
            }
            self.monitor.sleep(delay)?;
            delay = (delay * 2).min(MAX_RETRY_DELAY);
        }
    }

    /// Keeps content from being removed for a while, and returns what is already gone. See [`Keep`].
    pub fn keep(&self, roots: BTreeSet<Root>, verify: bool) -> Result<Kept> {
        let mut all = Kept { missing: BTreeSet::new(), renew_ms: u64::MAX };
        for batch in Vec::from_iter(roots).chunks(ROOTS_PER_REQUEST) {
            let request = Keep { roots: batch.iter().copied().collect(), verify };
            let kept: Kept = self.retry(|| self.client.call(Method::POST, "/v1/keep", Some(&request)))?;
            all.missing.extend(kept.missing);
            all.renew_ms = kept.renew_ms;
        }
        Ok(all)
    }

    /// Tries once to store a new blob. Returns its id, and how often it must be kept. See [`Reserve`] for the sizes.
    ///
    /// `reservation` is carried from one try to the next, so that an outage does not use up the namespace's quota.
    pub(crate) fn try_put(
        &self,
        reservation: &mut Option<(Reservation, Instant)>,
        bytes: &mut dyn Read,
        size: u64,
        remaining: u64,
    ) -> Result<(BlobId, Duration)> {
        let client = self.client;
        client.in_turn(|| {
            let (reserved, reserved_at) = match reservation.take() {
                Some(earlier) => earlier,
                None => {
                    let request = Reserve { size, remaining, direct: client.connection.reaches_bucket() };
                    (client.call(Method::POST, "/v1/uploads", Some(&request))?, Instant::now())
                }
            };
            let path = &format!("/v1/blobs/{}", reserved.blob);
            let body = Some((bytes as &mut dyn Read, size));
            let (peer, reply) = match &reserved.bucket {
                Some(signed) => (BUCKET, client.call_bucket(Method::PUT, signed, body)),
                None => (STORE, client.connection.call(Call { method: Method::PUT, path, body })),
            };
            let status = reply.as_ref().ok().map(|reply| reply.status);
            // Only this client has the blob's id, so a blob that exists is from a try whose reply was lost.
            let stored = match status {
                Some(StatusCode::PRECONDITION_FAILED) => Ok(()),
                _ => require_success(peer, reply).map(finish_reading),
            };
            let result = stored.map(|()| (reserved.blob, Duration::from_millis(reserved.renew_ms)));
            // A refusal can mean that the store has restarted, or that the signature has expired.
            let is_refused = status.is_some_and(|status| status.is_client_error());
            let is_void = is_refused && (peer == STORE || reserved_at.elapsed() > RESERVATION_LIFETIME);
            if !is_void {
                *reservation = Some((reserved, reserved_at));
            }
            result
        })
    }

    /// Reads `size` bytes of a blob, and gives them to `receive`, which may be called again after a broken connection.
    pub(crate) fn get<T>(
        &self,
        at: Place,
        size: u64,
        mut receive: impl FnMut(&mut dyn Read) -> Result<T>,
    ) -> Result<T> {
        let received = self.retry(|| {
            self.client.in_turn(|| {
                let mut reply = self.open(at, size)?;
                let received = receive(&mut (&mut reply.body).take(size))?;
                finish_reading(reply);
                Ok(received)
            })
        })?;
        self.count(|totals| totals.downloaded += size);
        Ok(received)
    }

    fn open(&self, Place { blob, offset }: Place, size: u64) -> Result<Reply> {
        let client = self.client;
        let direct = client.connection.reaches_bucket();
        let path = &format!("/v1/blobs/{blob}?offset={offset}&size={size}&direct={direct}");
        let (peer, reply) = match client.connection.call(Call { method: Method::GET, path, body: None }) {
            Ok(reply) if reply.status == StatusCode::SEE_OTHER => {
                (BUCKET, client.call_bucket(Method::GET, &parse(reply)?, None))
            }
            other => (STORE, other),
        };
        // A 404 that is not from the bucket may be from a proxy in front of the store, which itself says 410.
        match reply.as_ref().map(|reply| reply.status) {
            Ok(StatusCode::GONE) => Err(Error::Missing),
            Ok(StatusCode::NOT_FOUND) if peer == BUCKET => Err(Error::Missing),
            Ok(StatusCode::RANGE_NOT_SATISFIABLE) => Err(Error::Corrupt),
            _ => require_success(peer, reply),
        }
    }

    pub(crate) fn count(&self, add: impl FnOnce(&mut TransferredBytes)) {
        add(&mut lock(&self.client.totals));
    }
}

const STORE: &str = "the artifact store";
const BUCKET: &str = "the artifact store's bucket";

/// Returns the error for a connection that broke in the middle of a response.
pub(crate) fn interrupted(error: io::Error) -> Error {
    Error::Held(format!("the connection to {STORE} broke: {error}"))
}

fn require_success(peer: &str, reply: io::Result<Reply>) -> Result<Reply> {
    let reply = reply.map_err(|error| Error::Held(format!("{peer} cannot be reached: {error}")))?;
    if reply.status.is_success() {
        return Ok(reply);
    }
    let mut text = Vec::new();
    // The status says enough if the text does not arrive.
    let _ = reply.body.take(MAX_ERROR_BYTES).read_to_end(&mut text);
    let text = String::from_utf8_lossy(&text).split_whitespace().collect::<Vec<_>>().join(" ");
    Err(Error::Held(match reply.status {
        StatusCode::INSUFFICIENT_STORAGE => format!("{peer} is full: {text}"),
        status => format!("{peer} answered {status}: {text}"),
    }))
}

fn parse<T: DeserializeOwned>(reply: Reply) -> Result<T> {
    let mut json = Vec::new();
    reply.body.take(MAX_JSON_BYTES).read_to_end(&mut json).map_err(interrupted)?;
    let json = if json.is_empty() { &b"null"[..] } else { &json };
    serde_json::from_slice(json).map_err(|error| Error::Held(format!("the answer of {STORE} cannot be read: {error}")))
}

/// Reads a response to its end, which lets its connection be used again.
fn finish_reading(reply: Reply) {
    let _ = io::copy(&mut reply.body.take(MAX_ERROR_BYTES), &mut io::sink());
}
