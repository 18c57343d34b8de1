//! A file that several threads write at once, each at its own position.
//!
//! Linux holds a file's lock for the whole of a write, which includes allocating the page cache for it. In a virtual
//! machine whose memory is backed on demand, that is most of a download's time. So each thread allocates its pages
//! first, without the lock, by reading ahead in the hole that it is about to fill.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, MetadataExt},
};

pub struct SharedFile {
    file: File,
    /// Whether a hole costs nothing to read. A network file system, which has no block device, would ask its server.
    is_on_block_device: bool,
}

impl SharedFile {
    /// Extends an empty file to its final size.
    pub fn new(file: File, size: u64) -> io::Result<Self> {
        file.set_len(size)?;
        let is_on_block_device = rustix::fs::major(file.metadata()?.dev() as _) != 0;
        Ok(Self { file, is_on_block_device })
    }
}

impl FileExt for SharedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        if self.is_on_block_device {
            read_ahead(&self.file, offset, bytes.len() as u64);
        }
        self.file.write_at(bytes, offset)
    }
}

#[cfg(target_os = "linux")]
fn read_ahead(file: &File, offset: u64, length: u64) {
    // This is only advice, and the write succeeds without it.
    let _ = rustix::fs::fadvise(file, offset, length.try_into().ok(), rustix::fs::Advice::WillNeed);
}

#[cfg(not(target_os = "linux"))]
fn read_ahead(_: &File, _: u64, _: u64) {}
