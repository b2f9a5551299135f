//! A batch in a worker's file: a header, then its records as one block. All is little-endian.
//!
//! Workers read only the header, so the block is not in the Java client's form. It is shorter, and
//! has a checksum that the processor computes: the method, the records' size, CRC-32, the bytes.

use std::io;

use super::{Cursor, malformed};

const HEADER_BYTES: usize = 16;
/// The largest batch, and so the largest record.
pub const MOST_BYTES: usize = 256 << 20;
const BLOCK_FIELD_BYTES: usize = 9;
const STORED: u8 = 0x10;
const LZ4: u8 = 0x20;
const ZSTD: u8 = 0x30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub map: i32,
    pub attempt: i32,
    /// A map's batches for one partition count from 0. The last has its number's bits inverted,
    /// which tells a reader how many there are.
    pub batch: i32,
}

impl Header {
    fn encode(self, last_field: u32) -> [u8; HEADER_BYTES] {
        let fields = [self.map, self.attempt, self.batch, last_field as i32];
        let mut bytes = [0; HEADER_BYTES];
        bytes.copy_from_slice(fields.map(i32::to_le_bytes).as_flattened());
        bytes
    }

    /// Takes the next batch off a chunk, as its header and its block.
    pub fn split_off<'a>(chunk: &mut Cursor<'a>) -> io::Result<(Self, &'a [u8])> {
        let mut field = || chunk.array().map(i32::from_le_bytes);
        let header = Self {
            map: field()?,
            attempt: field()?,
            batch: field()?,
        };
        let length = field()? as u32;
        Ok((header, chunk.take(length as usize)?))
    }

    /// The block's checksum starts from it, so that a batch with a damaged header cannot pass for
    /// another.
    pub fn seal(self, partition: u32) -> u32 {
        crc32fast::hash(&self.encode(partition))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Codec {
    /// Blocks are stored, and keep their checksum.
    None,
    Lz4,
    Zstd(i32),
}

fn checksum(seal: u32, records: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(seal);
    crc.update(records);
    crc.finalize()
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

    pub fn encode<'a>(&'a mut self, records: &'a [u8], seal: u32) -> io::Result<Block<'a>> {
        if records.len() > MOST_BYTES {
            return Err(io::Error::other(format!(
                "a record of {} bytes is over the limit of {} MiB",
                records.len(),
                MOST_BYTES >> 20
            )));
        }
        let room = lz4_flex::block::get_maximum_output_size(records.len()) + 128;
        self.scratch.resize(self.scratch.len().max(room), 0);
        let scratch = &mut self.scratch[..];
        let (method, size) = match (self.codec, &mut self.zstd) {
            (_, Some(zstd)) => (ZSTD, zstd.compress_to_buffer(records, scratch)?),
            (Codec::Lz4, _) => {
                let compressed = lz4_flex::block::compress_into(records, scratch);
                (LZ4, compressed.map_err(io::Error::other)?)
            }
            _ => (STORED, records.len()),
        };
        let (method, bytes) = if size < records.len() {
            (method, &self.scratch[..size])
        } else {
            (STORED, records)
        };
        Ok(Block {
            method,
            seal,
            checksum: checksum(seal, records),
            bytes,
            size: records.len(),
        })
    }
}

pub struct Block<'a> {
    method: u8,
    seal: u32,
    checksum: u32,
    bytes: &'a [u8],
    /// The size of its records.
    pub size: usize,
}

impl<'a> Block<'a> {
    /// Appends it as a batch.
    pub fn append(&self, header: Header, out: &mut Vec<u8>) {
        let payload_bytes = BLOCK_FIELD_BYTES + self.bytes.len();
        out.reserve(HEADER_BYTES + payload_bytes);
        out.extend(header.encode(payload_bytes as u32));
        out.push(self.method);
        out.extend((self.size as u32).to_le_bytes());
        out.extend(self.checksum.to_le_bytes());
        out.extend_from_slice(self.bytes);
    }

    pub fn parse(payload: &'a [u8], seal: u32) -> io::Result<Self> {
        let mut rest = Cursor(payload);
        let [method] = rest.array()?;
        let size = u32::from_le_bytes(rest.array()?);
        let checksum = u32::from_le_bytes(rest.array()?);
        let most = match method {
            LZ4 => rest.0.len().saturating_mul(255).min(MOST_BYTES),
            ZSTD => MOST_BYTES,
            STORED => rest.0.len(),
            _ => return Err(malformed("a batch has an unknown codec")),
        };
        if size as usize > most {
            return Err(malformed("a batch has an impossible size"));
        }
        Ok(Self {
            method,
            seal,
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
        if size != self.size || checksum(self.seal, records) != self.checksum {
            return Err(malformed("a batch does not match its checksum"));
        }
        Ok(())
    }
}
