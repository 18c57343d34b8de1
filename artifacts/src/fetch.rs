//! Downloads content into the cache. Nothing enters the cache before all of it has matched its digest.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Read},
    os::unix::fs::FileExt,
    sync::Arc,
};

use limpet_protocol::{CHUNK_BYTES, Content, Digest, Place};

use crate::{
    Cache, Error, Result, Transfer,
    cache::{CacheFile, Cached, Extent, SMALL_BYTES},
    chunks::{self, Chunk, Span},
    client::interrupted,
    parallel,
    read::Blobs,
    shared_file::SharedFile,
};

/// Two small files in one blob are read with one request if no more than this lies between them.
const MAX_GAP_BYTES: u64 = 256 << 10;

/// Content that is on the disk, by digest. It stays there while this exists, even if the cache drops it.
pub type Fetched = HashMap<Digest, Cached>;

/// Some content to fetch, and its name for an error.
pub type Wanted<'a> = (Content, &'a (dyn std::fmt::Debug + Sync));

/// Makes sure that all the content is on the disk.
pub fn fetch<'a>(transfer: Transfer<'_>, cache: &Cache, wanted: impl Iterator<Item = Wanted<'a>>) -> Result<Fetched> {
    let mut fetched = Fetched::new();
    let mut missing = BTreeMap::new();
    for (content, name) in wanted {
        let cached = fetched.get(&content.digest).cloned().or_else(|| cache.get(&content.digest));
        match cached {
            Some(cached) if cached.extent.size == content.size => {
                fetched.insert(content.digest, cached);
            }
            Some(_) => return Err(named(Error::Corrupt, name)),
            None if missing.contains_key(&content.digest) => {}
            None => {
                missing.insert(content.digest, (content, name));
                continue;
            }
        }
        transfer.count(|totals| totals.spared_download += content.size);
    }
    if missing.is_empty() {
        return Ok(fetched);
    }
    let bytes = missing.values().fold(0_u64, |sum, (content, _)| sum.saturating_add(content.size));
    transfer.monitor.expect(bytes);
    cache.trim(bytes);

    let (mut small, large): (Vec<_>, Vec<_>) =
        missing.into_values().partition(|(content, _)| content.size <= SMALL_BYTES);
    let (chunked, whole): (Vec<_>, Vec<_>) = large.into_iter().partition(|(content, _)| content.is_chunked());
    small.sort_by_key(|(content, _)| content.at);
    let neighbours: Vec<_> = small.chunk_by(|(one, _), (next, _)| are_neighbours(one, next)).collect();
    let fetch_one =
        |(content, name): &Wanted<'_>| fetch_large(transfer, cache, content).map_err(|error| named(error, *name));

    let mut downloaded = parallel::map(&neighbours, |neighbours| fetch_small(transfer, cache, neighbours))?.concat();
    downloaded.extend(parallel::map(&whole, fetch_one)?);
    for one in &chunked {
        downloaded.push(fetch_one(one)?);
    }
    fetched.extend(downloaded.into_iter().map(|cached| (cached.content.digest, cached)));
    Ok(fetched)
}

fn named(error: Error, name: &dyn std::fmt::Debug) -> Error {
    error.about(format!("{name:?}"))
}

fn end_of(content: &Content) -> u64 {
    u64::from(content.at.offset) + content.size
}

fn are_neighbours(one: &Content, next: &Content) -> bool {
    let is_close = (end_of(one)..=end_of(one) + MAX_GAP_BYTES).contains(&next.at.offset.into());
    one.at.blob == next.at.blob && is_close && end_of(next) <= CHUNK_BYTES
}

/// Downloads small files that follow each other in one blob, into one file of the cache.
fn fetch_small(transfer: Transfer<'_>, cache: &Cache, neighbours: &[Wanted<'_>]) -> Result<Vec<Cached>> {
    let (Some((first, first_name)), Some((last, _))) = (neighbours.first(), neighbours.last()) else {
        return Ok(Vec::new());
    };
    let (file, writer) = cache.create()?;
    let receive = |reader: &mut dyn Read| {
        let mut read_to = u64::from(first.at.offset);
        let mut written = 0;
        let mut received = Vec::new();
        for (content, name) in neighbours {
            let gap = u64::from(content.at.offset) - read_to;
            io::copy(&mut reader.take(gap), &mut io::sink()).map_err(interrupted)?;
            let span = Span { offset: 0, size: content.size, is_whole: true };
            let chunk = Chunk { span, hash: content.digest.0, at: content.at };
            receive_chunk(transfer, &chunk, reader, (&file, &writer, written)).map_err(|error| named(error, *name))?;
            let extent = Extent { file: Arc::clone(&file), offset: written, size: content.size };
            received.push(Cached { extent, content: *content, chunks: None });
            read_to = end_of(content);
            written += content.size;
        }
        Ok(received)
    };
    let received = match end_of(last) - u64::from(first.at.offset) {
        0 => receive(&mut io::empty()),
        size => transfer.get(first.at, size, receive),
    };
    let received =
        received.map_err(|error| if let Error::About { .. } = error { error } else { named(error, *first_name) })?;
    file.seal()?;
    for cached in &received {
        transfer.monitor.advance(cached.content.size);
        cache.insert(cached.clone());
    }
    Ok(received)
}

/// Downloads content into a file of its own.
fn fetch_large(transfer: Transfer<'_>, cache: &Cache, content: &Content) -> Result<Cached> {
    cache.exclusively(content.digest, transfer.monitor, || {
        if let Some(cached) = cache.get(&content.digest) {
            // Another step has downloaded it meanwhile.
            transfer.count(|totals| totals.spared_download += content.size);
            transfer.monitor.advance(content.size);
            return Ok(cached);
        }
        let chunks = chunks::of_content(content, |at: Place, size| transfer.read(at, size))?;
        let (file, writer) = cache.create()?;
        let writer = SharedFile::new(writer, content.size).map_err(Error::at(&file.path))?;
        parallel::map(&chunks, |chunk| {
            let target = (&*file, &writer, chunk.span.offset);
            transfer.get(chunk.at, chunk.span.size, |reader| receive_chunk(transfer, chunk, reader, target))?;
            transfer.monitor.advance(chunk.span.size);
            Ok(())
        })?;
        file.seal()?;
        let extent = Extent { file, offset: 0, size: content.size };
        let cached = Cached { extent, content: *content, chunks: content.is_chunked().then(|| chunks.into()) };
        cache.insert(cached.clone());
        Ok(cached)
    })
}

/// Writes a chunk from a response to a position in a file, and checks its hash.
fn receive_chunk(
    transfer: Transfer<'_>,
    chunk: &Chunk,
    reader: &mut dyn Read,
    (file, writer, mut position): (&CacheFile, &impl FileExt, u64),
) -> Result<()> {
    // A broken connection is an error of the reader. A response that ends properly, but early, is a blob that is short.
    let mut reader = EndAsError(reader);
    let on_read_error = |error: io::Error| error.downcast().unwrap_or_else(interrupted);
    let hash = chunk.span.hash(&mut reader, on_read_error, |bytes| {
        transfer.monitor.check()?;
        writer.write_all_at(bytes, position).map_err(Error::at(&file.path))?;
        position += bytes.len() as u64;
        Ok(())
    })?;
    if hash == chunk.hash { Ok(()) } else { Err(Error::Corrupt) }
}

/// A reader whose end is [`Error::Corrupt`].
struct EndAsError<'a>(&'a mut dyn Read);

impl Read for EndAsError<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 => Err(io::Error::other(Error::Corrupt)),
            length => Ok(length),
        }
    }
}
