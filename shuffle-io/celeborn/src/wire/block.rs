//! A batch in a worker's file: a header, then its records as one compressed block. All is
//! little-endian.

use std::io::{self, Read};

use super::{Cursor, frame, malformed};

pub const HEADER_BYTES: usize = 16;
/// The largest batch, and so the largest record.
pub const MOST_BYTES: usize = 256 << 20;
const LZ4_MAGIC: &[u8] = b"LZ4Block";
const ZSTD_MAGIC: &[u8] = b"ZSTDBlock";
/// After the magic: the method, the two sizes and the checksum.
const BLOCK_FIELD_BYTES: usize = 13;
const STORED: u8 = 0x10;
const LZ4: u8 = 0x20;
const ZSTD: u8 = 0x30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub map: i32,
    pub attempt: i32,
    /// A map's batches for one partition count from 0. An empty one ends them, with minus their
    /// number.
    pub batch: i32,
}

impl Header {
    pub fn encode(self, payload_bytes: usize) -> impl Iterator<Item = u8> {
        [self.map, self.attempt, self.batch, payload_bytes as i32]
            .into_iter()
            .flat_map(i32::to_le_bytes)
    }

    /// Reads the next batch of a chunk. Its block is left in `payload`.
    pub fn read(chunk: &mut impl Read, payload: &mut Vec<u8>) -> io::Result<Self> {
        let mut fields = [[0; 4]; 4];
        chunk.read_exact(fields.as_flattened_mut())?;
        let [map, attempt, batch, length] = fields.map(i32::from_le_bytes);
        frame::read_into(chunk, length as u32, MOST_BYTES as u32 + 64, payload)?;
        Ok(Self {
            map,
            attempt,
            batch,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Codec {
    /// Blocks are stored, and keep their checksum.
    None,
    Lz4,
    Zstd(i32),
}

fn checksum(magic: &[u8], records: &[u8]) -> u32 {
    if magic == LZ4_MAGIC {
        xxhash_rust::xxh32::xxh32(records, 0x9747_B28C) & 0x0FFF_FFFF
    } else {
        crc32fast::hash(records)
    }
}

pub struct Encoder {
    codec: Codec,
    zstd: Option<zstd::bulk::Compressor<'static>>,
    scratch: Vec<u8>,
}

impl Encoder {
    pub fn new(codec: Codec) -> io::Result<Self> {
        let zstd = if let Codec::Zstd(level) = codec {
            Some(zstd::bulk::Compressor::new(level)?)
        } else {
            None
        };
        Ok(Self {
            codec,
            zstd,
            scratch: Vec::new(),
        })
    }

    /// Appends a batch.
    pub fn encode(&mut self, header: Header, records: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        if records.len() > MOST_BYTES {
            return Err(io::Error::other(format!(
                "a record of {} bytes is over the limit of {} MiB",
                records.len(),
                MOST_BYTES >> 20
            )));
        }
        let room = lz4_flex::block::get_maximum_output_size(records.len()) + 128;
        self.scratch.resize(self.scratch.len().max(room), 0);
        let (magic, method, size) = match (self.codec, &mut self.zstd) {
            (_, Some(zstd)) => (
                ZSTD_MAGIC,
                ZSTD,
                zstd.compress_to_buffer(records, &mut self.scratch[..])?,
            ),
            (Codec::Lz4, _) => (
                LZ4_MAGIC,
                LZ4,
                lz4_flex::block::compress_into(records, &mut self.scratch)
                    .map_err(io::Error::other)?,
            ),
            _ => (LZ4_MAGIC, STORED, records.len()),
        };
        let (method, block) = if size < records.len() {
            (method, &self.scratch[..size])
        } else {
            (STORED, records)
        };
        let payload_bytes = magic.len() + BLOCK_FIELD_BYTES + block.len();
        out.reserve(HEADER_BYTES + payload_bytes + HEADER_BYTES);
        out.extend(header.encode(payload_bytes));
        out.extend_from_slice(magic);
        out.push(method);
        out.extend((block.len() as u32).to_le_bytes());
        out.extend((records.len() as u32).to_le_bytes());
        out.extend(checksum(magic, records).to_le_bytes());
        out.extend_from_slice(block);
        Ok(())
    }
}

pub struct Block<'a> {
    magic: &'static [u8],
    method: u8,
    checksum: u32,
    bytes: &'a [u8],
    /// The size of its records.
    pub size: usize,
}

impl<'a> Block<'a> {
    pub fn parse(payload: &'a [u8]) -> io::Result<Self> {
        let magic = [LZ4_MAGIC, ZSTD_MAGIC]
            .into_iter()
            .find(|magic| payload.starts_with(magic));
        let magic = magic.ok_or_else(|| malformed("a batch has an unknown codec"))?;
        let mut rest = Cursor(&payload[magic.len()..]);
        let [method] = rest.array()?;
        let stored = u32::from_le_bytes(rest.array()?);
        let size = u32::from_le_bytes(rest.array()?);
        let checksum = u32::from_le_bytes(rest.array()?);
        let most = match method {
            LZ4 => rest.0.len().saturating_mul(255).min(MOST_BYTES),
            ZSTD => MOST_BYTES,
            _ => rest.0.len(),
        };
        if stored as usize != rest.0.len() || size as usize > most {
            return Err(malformed("a batch has impossible sizes"));
        }
        Ok(Self {
            magic,
            method,
            checksum,
            bytes: rest.0,
            size: size as usize,
        })
    }

    /// `records` has the block's `size`.
    pub fn decode(
        &self,
        records: &mut [u8],
        zstd: &mut Option<zstd::bulk::Decompressor<'static>>,
    ) -> io::Result<()> {
        let size = match self.method {
            LZ4 => lz4_flex::block::decompress_into(self.bytes, records).map_err(malformed)?,
            ZSTD => zstd
                .get_or_insert_default()
                .decompress_to_buffer(self.bytes, records)?,
            _ => {
                records.copy_from_slice(&self.bytes[..records.len()]);
                self.bytes.len()
            }
        };
        if size != self.size || checksum(self.magic, records) != self.checksum {
            return Err(malformed("a batch does not match its checksum"));
        }
        Ok(())
    }
}
