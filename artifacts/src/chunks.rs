//! The stored format of large content: chunks, and a table of them.
//!
//! Each row of the table is a chunk's BLAKE3 chaining value and the id of its blob. The chaining values merge into the
//! digest of the whole, so chunks are hashed side by side, checked one by one, and skipped if they have not changed.

use std::io::{self, Read};

use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};
use limpet_protocol::{BlobId, CHUNK_BYTES, Content, Digest, MAX_FILE_BYTES, Place};

use crate::{Error, Result};

const ROW_BYTES: usize = 48;
const BUFFER_BYTES: usize = 256 << 10;

/// The hash of a chunk. It depends on the chunk's position too.
pub type ChunkHash = ChainingValue;

/// A range of some content that is stored in one piece.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub offset: u64,
    pub size: u64,
    /// Whether it is all of the content, which then has no table.
    pub is_whole: bool,
}

/// One stored piece of some content.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Chunk {
    pub span: Span,
    pub hash: ChunkHash,
    pub at: Place,
}

/// Returns the spans of content of this size. Empty content has one too.
pub fn spans(size: u64) -> Vec<Span> {
    let count = size.div_ceil(CHUNK_BYTES).max(1);
    let span = |offset: u64| Span { offset, size: CHUNK_BYTES.min(size - offset), is_whole: count == 1 };
    (0..count).map(|index| span(index * CHUNK_BYTES)).collect()
}

impl Span {
    /// Reads the span's bytes, passes them to `sink` and returns their hash. Reading too few is an error.
    pub fn hash(
        self,
        reader: &mut dyn Read,
        on_read_error: impl FnOnce(io::Error) -> Error,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<ChunkHash> {
        let mut hasher = blake3::Hasher::new();
        hasher.set_input_offset(self.offset);
        let mut remaining = self.size as usize;
        let mut buffer = vec![0; remaining.min(BUFFER_BYTES)];
        while remaining > 0 {
            let part = &mut buffer[..remaining.min(BUFFER_BYTES)];
            if let Err(error) = reader.read_exact(part) {
                return Err(on_read_error(error));
            }
            hasher.update(part);
            sink(part)?;
            remaining -= part.len();
        }
        Ok(if self.is_whole { hasher.finalize().into() } else { hasher.finalize_non_root() })
    }
}

pub fn digest_of(bytes: &[u8]) -> Digest {
    Digest(blake3::hash(bytes).into())
}

/// Returns the digest of the content whose spans have these hashes.
pub fn merge(hashes: &[ChunkHash]) -> Digest {
    if let [whole] = hashes {
        return Digest(*whole);
    }
    let (left, right) = split(hashes);
    Digest(merge_subtrees_root(&merge_subtree(left), &merge_subtree(right), Mode::Hash).into())
}

fn merge_subtree(hashes: &[ChunkHash]) -> ChunkHash {
    if let [leaf] = hashes {
        return *leaf;
    }
    let (left, right) = split(hashes);
    merge_subtrees_non_root(&merge_subtree(left), &merge_subtree(right), Mode::Hash)
}

/// Splits as BLAKE3's tree does: the left side is the largest power of two that leaves something for the right.
fn split(hashes: &[ChunkHash]) -> (&[ChunkHash], &[ChunkHash]) {
    hashes.split_at(hashes.len().next_power_of_two() / 2)
}

pub fn encode_table(chunks: &[Chunk]) -> Vec<u8> {
    chunks.iter().flat_map(|chunk| chunk.hash.into_iter().chain(chunk.at.blob.0)).collect()
}

/// Returns the chunks of some content. `read` is asked for its table, if it has one.
pub fn of_content(content: &Content, read: impl FnOnce(Place, u64) -> Result<Vec<u8>>) -> Result<Vec<Chunk>> {
    if content.size > MAX_FILE_BYTES {
        return Err(Error::Corrupt);
    }
    let spans = spans(content.size);
    if let [span] = spans[..] {
        return Ok(vec![Chunk { span, hash: content.digest.0, at: content.at }]);
    }
    let table = read(content.at, (spans.len() * ROW_BYTES) as u64)?;
    let mut chunks = Vec::with_capacity(spans.len());
    for (span, row) in spans.iter().zip(table.chunks_exact(ROW_BYTES)) {
        let (Some(hash), Some(blob)) = (row.first_chunk(), row.last_chunk()) else { break };
        chunks.push(Chunk { span: *span, hash: *hash, at: Place { blob: BlobId(*blob), offset: 0 } });
    }
    let hashes: Vec<_> = chunks.iter().map(|chunk| chunk.hash).collect();
    if hashes.len() == spans.len() && merge(&hashes) == content.digest { Ok(chunks) } else { Err(Error::Corrupt) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hashes_of_the_chunks_merge_into_the_plain_blake3_digest() {
        let chunk = CHUNK_BYTES as usize;
        let pattern: Vec<u8> = (0..251).collect();
        let bytes = pattern.repeat(5 * chunk / pattern.len() + 1);
        for size in [0, 1, chunk, chunk + 1, 2 * chunk, 3 * chunk - 1, 4 * chunk + 5] {
            let mut reader = &bytes[..size];
            let hash = |span: Span| span.hash(&mut reader, |_| Error::Corrupt, |_| Ok(())).unwrap();
            let hashes: Vec<_> = spans(size as u64).into_iter().map(hash).collect();
            assert_eq!(merge(&hashes), digest_of(&bytes[..size]), "{size}");
        }
    }

    #[test]
    fn the_table_of_the_largest_file_fits_in_a_blob() {
        assert!((spans(MAX_FILE_BYTES).len() * ROW_BYTES) as u64 <= CHUNK_BYTES);
    }
}
