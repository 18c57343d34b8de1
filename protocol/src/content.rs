//! Names for bytes in the artifact store: what they are, and where they lie.
//!
//! The store holds *blobs*, whose ids it picks at random. It never writes to the same id twice, so nothing that a
//! worker claims can replace stored bytes. A [`Place`] is only a hint, and a reader trusts the [`Digest`] alone.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// The largest blob. Larger content is cut into chunks of this size. It is part of the stored format.
pub const CHUNK_BYTES: u64 = 16 << 20;

/// The largest file: 4 TiB, whose table of chunks still fits in one blob.
pub const MAX_FILE_BYTES: u64 = 4 << 40;

/// The error for text that is not a digest, a blob's id or a place.
#[derive(Debug, thiserror::Error)]
#[error("this is not a valid {0}")]
pub struct InvalidText(&'static str);

/// Serializes a type as the text of its `Display` and `FromStr`.
macro_rules! as_text {
    ($name:ident) => {
        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

fn decode<const N: usize>(text: &str, what: &'static str) -> Result<[u8; N], InvalidText> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).map_err(|_| InvalidText(what))?;
    Ok(bytes)
}

/// A BLAKE3 hash, written as `blake3:` and what `b3sum` prints.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 32]);

as_text!(Digest);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "blake3:{}", hex::encode(self.0))
    }
}

impl FromStr for Digest {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        decode(text.strip_prefix("blake3:").unwrap_or_default(), "digest").map(Self)
    }
}

/// The id of a blob within its namespace. It cannot be guessed.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlobId(pub [u8; 16]);

as_text!(BlobId);

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for BlobId {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        decode(text, "blob id").map(Self)
    }
}

/// A position in a blob, written as `BLOB+OFFSET`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub blob: BlobId,
    pub offset: u32,
}

as_text!(Place);

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.blob, self.offset)
    }
}

impl FromStr for Place {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        let (blob, offset) = text.split_once('+').ok_or(InvalidText("place"))?;
        Ok(Self { blob: blob.parse()?, offset: offset.parse().map_err(|_| InvalidText("place"))? })
    }
}

/// A stored sequence of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Content {
    pub size: u64,
    pub digest: Digest,
    /// Where the bytes are or, if they are [chunked](Self::is_chunked), where the table of their chunks is.
    pub at: Place,
}

impl Content {
    pub fn is_chunked(&self) -> bool {
        self.size > CHUNK_BYTES
    }

    /// Returns what must stay in the store for these bytes. Empty content takes no room there.
    pub fn root(&self) -> Option<Root> {
        match self.size {
            0 => None,
            _ if self.is_chunked() => Some(Root::Chunked(*self)),
            _ => Some(Root::Blob(self.at.blob)),
        }
    }
}

/// Something that keeps blobs in the store. The store reads all but the first kind to find which.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Root {
    Blob(BlobId),
    /// A table, and its chunks.
    Chunked(Content),
    /// The listing of a directory, and its files.
    Listing(Content),
    /// A list of other roots, one JSON value to a line, and what they keep.
    Roots(Content),
}
