//! Turns copies into blobs: skips what the store has, packs small copies together and cuts large ones into chunks.

use std::{
    collections::{BTreeSet, HashMap},
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use limpet_protocol::{BlobId, CHUNK_BYTES, Content, Digest, Place, Root, store::Reservation};

use super::Lease;
use crate::{
    Cache, Error, Result, Transfer,
    cache::{CacheFile, Cached, Extent, SMALL_BYTES},
    chunks::{self, Chunk, ChunkHash, Span},
    parallel,
};

/// Small copies fill a blob up to this size. One file that is still in use keeps its whole blob in the store.
const PACK_BYTES: u64 = CHUNK_BYTES / 4;

/// Where pieces with these hashes were stored before. A piece is a chunk, or the whole of content that has no chunks.
pub type KnownPieces = HashMap<ChunkHash, Place>;

/// A part of a copy that is stored in one piece.
struct Piece {
    extent: Extent,
    span: Span,
    hash: ChunkHash,
}

/// Stores copies, and adds them to the cache.
pub struct BlobWriter<'a> {
    pub transfer: Transfer<'a>,
    pub cache: &'a Cache,
    pub lease: &'a Lease,
    pub known: &'a KnownPieces,
}

impl BlobWriter<'_> {
    /// Returns what each copy has become.
    pub fn store(&self, copies: &[Extent]) -> Result<Vec<Cached>> {
        let pieces = hash_pieces(self.transfer, copies)?;
        let mut places = self.find_stored(&pieces)?;
        self.send_missing(&pieces, &mut places)?;

        let mut stored = Vec::with_capacity(copies.len());
        for (extent, pieces) in copies.iter().zip(by_copy(&pieces)) {
            // A file that was taken without a copy may still be written to.
            if extent.size > SMALL_BYTES && !extent.file.is_intact() {
                return Err(Error::Invalid("a file was changed while it was being uploaded".into()));
            }
            let chunk = |piece: &Piece| Chunk {
                span: piece.span,
                hash: piece.hash,
                at: places.get(&piece.hash).copied().unwrap_or_default(),
            };
            let chunks: Vec<_> = pieces.iter().map(chunk).collect();
            let (at, chunks) = match chunks[..] {
                [whole] => (whole.at, None),
                _ => (self.put_table(&chunks)?, Some(chunks.into())),
            };
            let content = Content { size: extent.size, digest: digest_of(pieces), at };
            let cached = Cached { extent: extent.clone(), content, chunks };
            self.cache.insert(cached.clone());
            stored.push(cached);
        }
        Ok(stored)
    }

    /// Returns the places of the pieces that the store still has.
    fn find_stored(&self, pieces: &[Piece]) -> Result<KnownPieces> {
        let mut places = KnownPieces::new();
        for pieces in by_copy(pieces) {
            match self.cache.get(&digest_of(pieces)) {
                Some(Cached { chunks: Some(chunks), .. }) => places.extend(chunks.iter().map(|c| (c.hash, c.at))),
                Some(Cached { content, .. }) if content.size > 0 => {
                    places.insert(content.digest.0, content.at);
                }
                _ => places.extend(pieces.iter().filter_map(|piece| Some((piece.hash, *self.known.get(&piece.hash)?)))),
            }
        }
        let blobs: BTreeSet<_> = places.values().map(|place| Root::Blob(place.blob)).collect();
        let missing = self.lease.rely_on(self.transfer, blobs)?;
        places.retain(|_, place| !missing.contains(&Root::Blob(place.blob)));
        Ok(places)
    }

    /// Uploads the pieces that have no place yet, each once, and adds their places.
    fn send_missing(&self, pieces: &[Piece], places: &mut KnownPieces) -> Result<()> {
        let mut blobs = Vec::<Vec<&Piece>>::new();
        let mut pack = Vec::new();
        let mut pack_bytes = 0;
        for piece in pieces.iter().filter(|piece| piece.span.size > 0) {
            let size = piece.span.size;
            if places.contains_key(&piece.hash) {
                self.transfer.count(|totals| totals.spared_upload += size);
                continue;
            }
            places.insert(piece.hash, Place::default());
            self.transfer.monitor.expect(size);
            if size > SMALL_BYTES || !piece.span.is_whole {
                blobs.push(vec![piece]);
                continue;
            }
            if pack_bytes + size > PACK_BYTES {
                blobs.push(std::mem::take(&mut pack));
                pack_bytes = 0;
            }
            pack.push(piece);
            pack_bytes += size;
        }
        blobs.extend((!pack.is_empty()).then_some(pack));

        let remaining = AtomicU64::new(blobs.iter().flatten().map(|piece| piece.span.size).sum());
        let ids = parallel::map(&blobs, |pieces| {
            let size = pieces.iter().map(|piece| piece.span.size).sum();
            let blob = put(self.transfer, self.lease, |reservation| {
                let mut reader = PieceReader { pieces, position: 0, open: None, failure: None };
                let stored = self.transfer.try_put(reservation, &mut reader, size, remaining.load(Relaxed));
                reader.failure.map_or(stored, Err)
            })?;
            remaining.fetch_sub(size, Relaxed);
            self.transfer.count(|totals| totals.uploaded += size);
            self.transfer.monitor.advance(size);
            Ok(blob)
        })?;
        for (pieces, blob) in blobs.iter().zip(ids) {
            let mut offset = 0;
            for piece in pieces {
                places.insert(piece.hash, Place { blob, offset });
                offset += piece.span.size as u32;
            }
        }
        Ok(())
    }

    fn put_table(&self, chunks: &[Chunk]) -> Result<Place> {
        put_bytes(self.transfer, self.lease, &chunks::encode_table(chunks))
    }
}

/// Stores at most one chunk's worth of bytes as a blob of their own.
pub fn put_bytes(transfer: Transfer<'_>, lease: &Lease, bytes: &[u8]) -> Result<Place> {
    let size = bytes.len() as u64;
    let blob = put(transfer, lease, |reservation| transfer.try_put(reservation, &mut &*bytes, size, size))?;
    transfer.count(|totals| totals.uploaded += size);
    Ok(Place { blob, offset: 0 })
}

/// Repeats a call of [`Transfer::try_put`] until the blob is stored, and adds the blob to the lease.
fn put(
    transfer: Transfer<'_>,
    lease: &Lease,
    try_put: impl Fn(&mut Option<(Reservation, Instant)>) -> Result<(BlobId, Duration)>,
) -> Result<BlobId> {
    let mut reservation = None;
    let (blob, renew_after) = transfer.retry(|| {
        // The store may be full for longer than it keeps the blobs that this upload has already sent.
        lease.renew_if_due(transfer)?;
        try_put(&mut reservation)
    })?;
    lease.add_blob(blob, renew_after);
    Ok(blob)
}

/// Returns the pieces of all copies, in order.
fn hash_pieces(transfer: Transfer<'_>, copies: &[Extent]) -> Result<Vec<Piece>> {
    let mut parts = Vec::new();
    for copy in copies {
        parts.extend(chunks::spans(copy.size).into_iter().map(|span| (copy.part(span.offset, span.size), span)));
    }
    let hashes = parallel::map(&parts, |(extent, span)| {
        transfer.monitor.check()?;
        span.hash(&mut extent.open()?, Error::at(&extent.file.path), |_| Ok(()))
    })?;
    Ok(parts.into_iter().zip(hashes).map(|((extent, span), hash)| Piece { extent, span, hash }).collect())
}

/// Groups the result of [`hash_pieces`] by copy.
fn by_copy(pieces: &[Piece]) -> impl Iterator<Item = &[Piece]> {
    pieces.chunk_by(|_, next| next.span.offset > 0)
}

fn digest_of(pieces: &[Piece]) -> Digest {
    chunks::merge(&pieces.iter().map(|piece| piece.hash).collect::<Vec<_>>())
}

/// Reads the bytes of several pieces, one after the other.
struct PieceReader<'a> {
    pieces: &'a [&'a Piece],
    /// How much of the first piece has been read.
    position: u64,
    open: Option<(Arc<CacheFile>, File)>,
    /// An error of the disk, which the HTTP client would report as one of the connection.
    failure: Option<Error>,
}

impl Read for PieceReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill(buffer).map_err(|error| {
            let kind = error.kind();
            self.failure = self.pieces.first().map(|piece| Error::at(&piece.extent.file.path)(error));
            kind.into()
        })
    }
}

impl PieceReader<'_> {
    /// Fills the buffer across pieces, since each call can become a packet of its own.
    fn fill(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while let Some((Piece { extent, .. }, rest)) = self.pieces.split_first()
            && filled < buffer.len()
        {
            let file = match &mut self.open {
                Some((open, file)) if Arc::ptr_eq(open, &extent.file) => file,
                other => &mut other.insert((Arc::clone(&extent.file), File::open(&extent.file.path)?)).1,
            };
            let length = (buffer.len() - filled).min((extent.size - self.position) as usize);
            file.read_exact_at(&mut buffer[filled..filled + length], extent.offset + self.position)?;
            filled += length;
            self.position += length as u64;
            if self.position == extent.size {
                self.pieces = rest;
                self.position = 0;
            }
        }
        Ok(filled)
    }
}
