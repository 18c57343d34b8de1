//! The HTTP API of the artifact store. Bodies are JSON, except those of blobs, and an error's body is plain text.
//!
//! | Request | Body | Response |
//! |---|---|---|
//! | `POST /v1/uploads` | [`Reserve`] | [`Reservation`] |
//! | `PUT /v1/blobs/BLOB` | the bytes of a reservation | |
//! | `GET /v1/blobs/BLOB?offset=&size=&direct=` | | the bytes, or status 303 and a [`SignedRequest`] |
//! | `POST /v1/keep` | [`Keep`] | [`Kept`] |
//! | `GET /v1/usage` | | [`Usage`] |
//! | `POST /v1/sweep` | [`Sweep`] | |

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{BlobId, Root};

/// The header that carries a grant. The API server's proxy would remove `Authorization`.
pub const GRANT_HEADER: &str = "limpet-grant";

/// Where the store is, and the right to use it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoreAccess {
    pub url: String,
    /// The CA certificate in PEM, if the URL is `https`.
    pub ca: Option<String>,
    /// A signed statement of what the holder may do, in which namespace and until when.
    pub grant: String,
}

/// Asks for room for one new blob.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reserve {
    pub size: u64,
    /// All that the upload has yet to send. It gets room only while all of that fits, so an upload that is too large
    /// takes none, and two uploads cannot each hold a part of what the other needs.
    pub remaining: u64,
    /// Whether the client can reach the bucket, if the store has one.
    pub direct: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reservation {
    pub blob: BlobId,
    /// Where to put the bytes, if not to the store itself.
    pub bucket: Option<SignedRequest>,
    /// How often a client must [`Keep`] the blobs that nothing refers to yet.
    pub renew_ms: u64,
}

/// One request that a bucket accepts without credentials, for a short time.
#[derive(Debug, Serialize, Deserialize)]
pub struct SignedRequest {
    pub url: String,
    pub headers: BTreeMap<String, String>,
    /// A CA certificate in PEM to trust besides the public ones.
    pub ca: Option<String>,
}

/// Treats content as if it had just been uploaded, so that it is not removed before something refers to it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Keep {
    pub roots: BTreeSet<Root>,
    /// Whether to ask the volume or bucket for each blob, which also finds those that were deleted by hand.
    pub verify: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Kept {
    /// The roots of which a part is gone.
    pub missing: BTreeSet<Root>,
    pub renew_ms: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Usage {
    /// The bytes of each namespace that has any.
    pub namespaces: BTreeMap<String, u64>,
    /// How long the operator should wait before its next sweep.
    pub sweep_ms: u64,
}

/// All that refers to content in one namespace. The store removes the rest, once it is old enough.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sweep {
    pub namespace: String,
    pub roots: BTreeSet<Root>,
}
