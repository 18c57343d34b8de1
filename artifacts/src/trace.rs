//! Finds the blobs that a root keeps in the store.

use std::{collections::HashSet, io::BufReader};

use limpet_protocol::{BlobId, Content, Root};

use crate::{
    Error, Result, chunks,
    listing::{self, Entry, MAX_LISTING_BYTES},
    read::{Blobs, ContentReader},
};

/// How deep lists of roots may be nested. A step makes one level, and only a forged list has many.
const MAX_DEPTH: u32 = 4;

/// Adds the blobs of a root to `found`. Returns whether all that had to be read for that was there, and sound.
///
/// A part that is lost does not hide the others. Only a failure of the store itself is an error.
pub fn trace(blobs: &dyn Blobs, root: &Root, found: &mut HashSet<BlobId>) -> Result<bool> {
    let mut tracer = Tracer { blobs, found, seen: HashSet::new(), is_whole: true };
    tracer.visit(*root, 0)?;
    Ok(tracer.is_whole)
}

struct Tracer<'a> {
    blobs: &'a dyn Blobs,
    found: &'a mut HashSet<BlobId>,
    seen: HashSet<Root>,
    is_whole: bool,
}

impl<'a> Tracer<'a> {
    fn visit(&mut self, root: Root, depth: u32) -> Result<()> {
        let is_new = self.seen.insert(root);
        if !is_new {
            return Ok(());
        }
        match self.follow(root, depth) {
            Err(error) if error.is_content_lost() => {
                self.is_whole = false;
                Ok(())
            }
            other => other,
        }
    }

    fn follow(&mut self, root: Root, depth: u32) -> Result<()> {
        match root {
            Root::Blob(blob) => {
                self.found.insert(blob);
                Ok(())
            }
            Root::Chunked(content) => {
                self.found.insert(content.at.blob);
                let chunks = chunks::of_content(&content, |at, size| self.blobs.read(at, size))?;
                self.found.extend(chunks.iter().map(|chunk| chunk.at.blob));
                Ok(())
            }
            Root::Listing(content) => listing::read_lines(self.open(&content, depth)?, |entry: Entry| {
                entry.content().and_then(Content::root).map_or(Ok(()), |file| self.visit(file, depth))
            }),
            Root::Roots(_) if depth == MAX_DEPTH => Err(Error::Corrupt),
            Root::Roots(content) => {
                listing::read_lines(self.open(&content, depth)?, |root| self.visit(root, depth + 1))
            }
        }
    }

    /// Adds the blobs of a list itself, and opens it.
    fn open(&mut self, list: &Content, depth: u32) -> Result<BufReader<ContentReader<'a>>> {
        if list.size > MAX_LISTING_BYTES {
            return Err(Error::Corrupt);
        }
        if let Some(own) = list.root() {
            self.visit(own, depth)?;
        }
        ContentReader::open(self.blobs, list).map(BufReader::new)
    }
}
