//! Stores a capture, and returns its references.

mod blobs;
mod lease;

use std::{mem::take, sync::Arc};

use limpet_protocol::{Content, Place, Reference};

use self::blobs::BlobWriter;
pub use self::{blobs::KnownPieces, lease::Lease};
use crate::{
    Capture, Result, Transfer,
    cache::Cached,
    capture::{Bytes, Item},
    chunks::{self, Chunk},
    listing::{self, Entry, Kind},
};

/// The result of an upload.
#[derive(Default)]
pub struct Uploaded {
    /// One for each thing that was added to the capture, in order.
    pub references: Vec<Reference>,
    /// The entries of the last directory among them.
    pub(crate) entries: Vec<Entry>,
    /// The chunks of each chunked file.
    pub(crate) tables: Vec<(Content, Arc<[Chunk]>)>,
}

/// Stores what the store lacks of a capture. The content is safe for as long as `lease` is renewed.
pub fn upload(transfer: Transfer<'_>, capture: Capture, lease: &Lease) -> Result<Uploaded> {
    upload_with(transfer, capture, lease, &KnownPieces::new())
}

pub(crate) fn upload_with(
    transfer: Transfer<'_>,
    mut capture: Capture,
    lease: &Lease,
    known: &KnownPieces,
) -> Result<Uploaded> {
    let cache = Arc::clone(&capture.cache);
    let writer = BlobWriter { transfer, cache: &cache, lease, known };
    capture.close_spool()?;
    let mut uploaded = Uploaded::default();
    let mut contents = Vec::new();
    for Cached { content, chunks, .. } in writer.store(&take(&mut capture.copies))? {
        uploaded.tables.extend(chunks.map(|chunks| (content, chunks)));
        contents.push(content);
    }

    // A listing says where its files are, so it is written once they are stored.
    let mut directories = Vec::new();
    for item in take(&mut capture.items) {
        let reference = match item {
            Item::File { name, executable, copy } => Reference::File { name, executable, content: contents[copy] },
            Item::Value { copy, holds } => {
                Reference::Value { content: contents[copy], holds: holds.map(|holds| contents[holds]) }
            }
            Item::Directory { name, entries } => {
                uploaded.entries = entries.into_iter().map(|entry| with_content(entry, &contents)).collect();
                capture.copy_lines(uploaded.entries.iter())?;
                directories.push(uploaded.references.len());
                let size = listing::size(&uploaded.entries);
                let digest = listing::digest(&uploaded.entries);
                Reference::Directory { name, size, digest, listing: empty_content() }
            }
        };
        uploaded.references.push(reference);
    }
    for (position, stored) in directories.into_iter().zip(writer.store(&capture.copies)?) {
        if let Reference::Directory { listing, .. } = &mut uploaded.references[position] {
            *listing = stored.content;
        }
    }
    lease.renew_if_due(transfer)?;
    Ok(uploaded)
}

fn empty_content() -> Content {
    Content { size: 0, digest: chunks::digest_of(&[]), at: Place::default() }
}

fn with_content(Entry { path, mode, modified, kind }: Entry<Bytes>, contents: &[Content]) -> Entry {
    let kind = match kind {
        Kind::File(Bytes::Copied(copy)) => Kind::File(contents[copy]),
        Kind::File(Bytes::Stored(content)) => Kind::File(content),
        Kind::Directory => Kind::Directory,
        Kind::Link(target) => Kind::Link(target),
    };
    Entry { path, mode, modified, kind }
}

/// Stores bytes that are in memory, for a process that has no disk.
pub fn upload_bytes(transfer: Transfer<'_>, bytes: &[u8], lease: &Lease) -> Result<Content> {
    if bytes.is_empty() {
        return Ok(empty_content());
    }
    let mut chunks = Vec::new();
    for span in chunks::spans(bytes.len() as u64) {
        let part = &bytes[span.offset as usize..][..span.size as usize];
        let hash = span.hash(&mut &*part, |_| crate::Error::Corrupt, |_| Ok(()))?;
        chunks.push(Chunk { span, hash, at: blobs::put_bytes(transfer, lease, part)? });
    }
    let at = match chunks[..] {
        [whole] => whole.at,
        _ => blobs::put_bytes(transfer, lease, &chunks::encode_table(&chunks))?,
    };
    let hashes: Vec<_> = chunks.iter().map(|chunk| chunk.hash).collect();
    Ok(Content { size: bytes.len() as u64, digest: chunks::merge(&hashes), at })
}
