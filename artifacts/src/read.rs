//! Reads stored content with no cache, one verified chunk at a time.

use std::io::{self, Cursor, Read};

use limpet_protocol::{Content, Place};
use serde_json::Value;

use crate::{
    Error, Result, Transfer,
    chunks::{self, Chunk},
    client::interrupted,
};

/// The blobs of one namespace.
pub trait Blobs {
    /// Returns `size` bytes of a blob, which is at most one chunk.
    fn read(&self, at: Place, size: u64) -> Result<Vec<u8>>;
}

impl Blobs for Transfer<'_> {
    fn read(&self, at: Place, size: u64) -> Result<Vec<u8>> {
        self.get(at, size, |reader| {
            let mut bytes = Vec::with_capacity(size as usize);
            reader.read_to_end(&mut bytes).map_err(interrupted)?;
            Ok(bytes)
        })
    }
}

/// Reads the bytes of some content in order. Its I/O errors wrap an [`Error`].
pub struct ContentReader<'a> {
    blobs: &'a dyn Blobs,
    remaining: std::vec::IntoIter<Chunk>,
    current: Cursor<Vec<u8>>,
}

impl<'a> ContentReader<'a> {
    pub fn open(blobs: &'a dyn Blobs, content: &Content) -> Result<Self> {
        let chunks = chunks::of_content(content, |at, size| blobs.read(at, size))?;
        Ok(Self { blobs, remaining: chunks.into_iter(), current: Cursor::default() })
    }

    fn read_chunk(&self, chunk: &Chunk) -> Result<Vec<u8>> {
        let bytes = if chunk.span.size == 0 { Vec::new() } else { self.blobs.read(chunk.at, chunk.span.size)? };
        let hash = chunk.span.hash(&mut bytes.as_slice(), |_| Error::Corrupt, |_| Ok(()))?;
        if hash == chunk.hash { Ok(bytes) } else { Err(Error::Corrupt) }
    }
}

impl Read for ContentReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64
            && let Some(chunk) = self.remaining.next()
        {
            self.current = Cursor::new(self.read_chunk(&chunk).map_err(io::Error::other)?);
        }
        self.current.read(buffer)
    }
}

/// Returns all the bytes of some content. The caller must have checked its size.
pub fn read_bytes(blobs: &dyn Blobs, content: &Content) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = ContentReader::open(blobs, content)?.read_to_end(&mut bytes);
    read.map_err(|error| error.downcast().unwrap_or(Error::Corrupt))?;
    Ok(bytes)
}

/// Returns a stored JSON value. The caller must have checked its size.
pub fn read_value(blobs: &dyn Blobs, content: &Content) -> Result<Value> {
    parse_value(&read_bytes(blobs, content)?)
}

pub(crate) fn parse_value(json: &[u8]) -> Result<Value> {
    serde_json::from_slice(json).map_err(|error| Error::Invalid(format!("a stored value is not JSON: {error}")))
}
