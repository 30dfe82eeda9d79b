//! Turns a layer's tar into a gzip blob on all cores, in constant memory.
//!
//! Blocks of a fixed size are deflated apart and joined into one stream, so the bytes do not
//! depend on the number of cores.

use std::fs::File;
use std::io::{self, Seek, Write};

use flate2::{Compress, Compression, Crc, FlushCompress};
use rayon::prelude::*;
use ring::digest::{self, SHA256};
use tokio_util::io::ReaderStream;

use crate::engine::Engine;
use crate::image::registry::manifest::digest_name;

const BLOCK: usize = 256 << 10;
const BATCH: usize = 16 * BLOCK;
/// A gzip header with no file name, no modification time, and "unknown" as the operating system.
const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
const LAST_BLOCK: [u8; 5] = [1, 0, 0, 0xff, 0xff];

#[derive(Clone, Copy, PartialEq)]
pub enum CompressionLevel {
    Compress,
    Store,
}

impl CompressionLevel {
    /// Skips compression for a local engine, which would only decompress the layer again.
    pub fn for_engine(engine: &Engine) -> Self {
        if engine.is_local() { Self::Store } else { Self::Compress }
    }
}

pub struct Blob {
    file: File,
    pub size: u64,
    /// The SHA-256 digest of the gzip bytes.
    pub digest: String,
    /// The SHA-256 digest of the uncompressed tar.
    pub diff_id: String,
    /// BLAKE3 of the tar, which is several times quicker to check than SHA-256.
    pub fingerprint: String,
}

impl Blob {
    /// Streams the blob from its start. Use one stream at a time, since all streams share one file position.
    pub fn stream(&self) -> io::Result<ReaderStream<tokio::fs::File>> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(ReaderStream::with_capacity(file.into(), BLOCK))
    }
}

pub struct Packer {
    effort: CompressionLevel,
    batch: Vec<u8>,
    tar_hash: digest::Context,
    fingerprint: blake3::Hasher,
    crc: Crc,
    spool: Spool,
}

struct Spool {
    file: File,
    hash: digest::Context,
    size: u64,
}

impl Spool {
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.size += bytes.len() as u64;
        self.file.write_all(bytes).map_err(no_room)
    }
}

fn no_room(error: io::Error) -> io::Error {
    let dir = std::env::temp_dir();
    io::Error::other(format!("cannot write a layer in {} (TMPDIR chooses the place): {error}", dir.display()))
}

impl Packer {
    pub fn new(effort: CompressionLevel) -> io::Result<Self> {
        let sha256 = || digest::Context::new(&SHA256);
        let mut spool = Spool { file: tempfile::tempfile().map_err(no_room)?, hash: sha256(), size: 0 };
        spool.put(&HEADER)?;
        Ok(Self {
            effort,
            batch: Vec::new(),
            tar_hash: sha256(),
            fingerprint: blake3::Hasher::new(),
            crc: Crc::new(),
            spool,
        })
    }

    fn pack_batch(&mut self) -> io::Result<()> {
        let Self { effort, batch, tar_hash, fingerprint, crc, spool } = self;
        let checksums = || {
            tar_hash.update(batch);
            fingerprint.update(batch);
            crc.update(batch);
        };
        let blocks = || {
            let packed: Vec<_> = batch.par_chunks(BLOCK).map(|block| pack_block(block, *effort)).collect();
            packed.into_iter().try_for_each(|block| spool.put(&block?))
        };
        rayon::join(blocks, checksums).0?;
        batch.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Blob> {
        self.pack_batch()?;
        self.spool.put(&trailer(&self.crc))?;
        Ok(Blob {
            file: self.spool.file,
            size: self.spool.size,
            digest: digest_name(self.spool.hash.finish()),
            diff_id: digest_name(self.tar_hash.finish()),
            fingerprint: self.fingerprint.finalize().to_string(),
        })
    }
}

impl Write for Packer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(BATCH - self.batch.len());
        self.batch.extend_from_slice(&bytes[..taken]);
        if self.batch.len() == BATCH {
            self.pack_batch()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn trailer(crc: &Crc) -> Vec<u8> {
    [&LAST_BLOCK[..], &crc.sum().to_le_bytes(), &crc.amount().to_le_bytes()].concat()
}

/// Compresses in memory, for data of a few megabytes that needs no digest.
pub fn compress(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let blocks = bytes.par_chunks(BLOCK).map(|block| pack_block(block, CompressionLevel::Compress));
    let (blocks, mut crc) = (blocks.collect::<io::Result<Vec<_>>>()?, Crc::new());
    crc.update(bytes);
    Ok([&HEADER[..], &blocks.concat(), &trailer(&crc)].concat())
}

fn pack_block(block: &[u8], effort: CompressionLevel) -> io::Result<Vec<u8>> {
    let mut out = Vec::with_capacity(block.len() + block.len() / 8 + 1024);
    if effort == CompressionLevel::Compress && !looks_random(block) {
        let mut deflate = Compress::new(Compression::new(2), false);
        deflate.compress_vec(block, &mut out, FlushCompress::Sync)?;
        if out.len() < block.len() && deflate.total_in() == block.len() as u64 {
            return Ok(out);
        }
        out.clear();
    }
    for piece in block.chunks(usize::from(u16::MAX)) {
        let length = piece.len() as u16;
        out.push(0);
        out.extend(length.to_le_bytes());
        out.extend((!length).to_le_bytes());
        out.extend_from_slice(piece);
    }
    Ok(out)
}

/// Whether a sample's bytes are about as evenly spread as those of compressed or random data.
fn looks_random(block: &[u8]) -> bool {
    let mut counts = [0u64; 256];
    for byte in block.iter().step_by(31) {
        counts[usize::from(*byte)] += 1;
    }
    let total: u64 = counts.iter().sum();
    let collisions: u64 = counts.iter().map(|count| count * count).sum();
    collisions * 256 * 10 < total * total * 12
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn pack(data: &[u8]) -> (Blob, Vec<u8>) {
        let mut packer = Packer::new(CompressionLevel::Compress).unwrap();
        packer.write_all(data).unwrap();
        let mut blob = packer.finish().unwrap();
        blob.file.rewind().unwrap();
        let mut unpacked = Vec::new();
        flate2::read::GzDecoder::new(&blob.file).read_to_end(&mut unpacked).unwrap();
        (blob, unpacked)
    }

    #[test]
    fn text_shrinks_noise_does_not_grow_and_both_come_back() {
        let mut noise = vec![0; BATCH + 7];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let text = b"12,north,3.5\n".repeat(100_000);
        assert!(looks_random(&noise[..BLOCK]) && !looks_random(&text[..BLOCK]));
        assert!(pack(&text).0.size < text.len() as u64 / 10);
        assert!(pack(&noise).0.size < noise.len() as u64 + 1024);
        for data in [Vec::new(), noise[..BLOCK].to_vec(), [text, noise].concat()] {
            assert!(pack(&data).1 == data);
        }
    }
}
