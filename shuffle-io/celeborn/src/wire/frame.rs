//! Frames: `header length | type | body length | header | body`.

use std::io::{self, Read};

use super::{Cursor, malformed};

const CHUNK: u8 = 1;
const CHUNK_FAILURE: u8 = 2;
const REQUEST: u8 = 3;
const RESPONSE: u8 = 4;
const FAILURE: u8 = 5;
const PUSH_MERGED: u8 = 12;
const HEARTBEAT: u8 = 22;

/// A header may hold a Java stack trace.
const MOST_HEADER_BYTES: u32 = 1 << 20;
/// Enough for the slots of half a million partitions.
const MOST_REPLY_BYTES: u32 = 256 << 20;

#[derive(Debug, PartialEq, Eq)]
pub enum Incoming {
    /// A request's id, and its reply or the server's account of a failure.
    Reply(u64, Result<Vec<u8>, String>),
    /// The body is left on the stream, since it may be large.
    Chunk { stream: u64, index: u32, bytes: u32 },
}

pub fn read(input: &mut impl Read) -> io::Result<Incoming> {
    loop {
        let mut start = [0; 9];
        input.read_exact(&mut start)?;
        let mut start = Cursor(&start);
        let header_bytes = start.u32()?;
        let [kind] = start.array()?;
        let body_bytes = start.u32()?;
        let header = read_bounded(input, header_bytes, MOST_HEADER_BYTES)?;
        let mut header = Cursor(&header);
        let first_line = |text: &[u8]| {
            String::from_utf8_lossy(text)
                .lines()
                .next()
                .unwrap_or_default()
                .to_owned()
        };
        return match kind {
            HEARTBEAT if body_bytes == 0 => continue,
            RESPONSE => Ok(Incoming::Reply(
                header.u64()?,
                Ok(read_bounded(input, body_bytes, MOST_REPLY_BYTES)?),
            )),
            FAILURE => Ok(Incoming::Reply(
                header.u64()?,
                Err(first_line(header.counted()?)),
            )),
            CHUNK => Ok(Incoming::Chunk {
                stream: header.u64()?,
                index: header.u32()?,
                bytes: body_bytes,
            }),
            CHUNK_FAILURE => {
                header.take(20)?;
                Err(io::Error::other(first_line(header.counted()?)))
            }
            _ => Err(malformed("the reply is not Celeborn's, or is under TLS")),
        };
    }
}

fn read_bounded(input: &mut impl Read, count: u32, most: u32) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    read_into(input, count, most, &mut bytes)?;
    Ok(bytes)
}

/// Memory grows with the bytes that arrive, and not with the count that was announced.
pub fn read_into(
    input: &mut impl Read,
    count: u32,
    most: u32,
    bytes: &mut Vec<u8>,
) -> io::Result<()> {
    if count > most {
        return Err(malformed(format!(
            "a length of {count} is over the limit of {most}; is this Celeborn, without TLS?"
        )));
    }
    bytes.truncate(count as usize);
    let mut filled = 0;
    while filled < count as usize {
        let next_end = (filled + (1 << 20)).min(count as usize);
        bytes.resize(bytes.len().max(next_end), 0);
        input.read_exact(&mut bytes[filled..])?;
        filled = bytes.len();
    }
    Ok(())
}

fn start(kind: u8, header: &[u8], body_bytes: usize) -> Vec<u8> {
    [
        &(header.len() as u32).to_be_bytes()[..],
        &[kind],
        &(body_bytes as u32).to_be_bytes(),
        header,
    ]
    .concat()
}

/// A whole frame.
pub fn request(id: u64, body: &[u8]) -> Vec<u8> {
    let header = [&id.to_be_bytes()[..], &(body.len() as u32).to_be_bytes()].concat();
    [&start(REQUEST, &header, body.len()), body].concat()
}

/// All of a frame but its body, which is each file's bytes in turn. `files` has their names and
/// sizes.
pub fn merged_push(id: u64, shuffle_key: &str, files: &[(String, usize)]) -> Vec<u8> {
    let counted = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
    let count = (files.len() as u32).to_be_bytes();
    let to_primary = [0];
    let mut header = [
        &id.to_be_bytes()[..],
        &to_primary,
        &counted(shuffle_key),
        &count,
    ]
    .concat();
    for (name, _) in files {
        header.extend(counted(name));
    }
    header.extend(count);
    let mut offset = 0;
    for (_, bytes) in files {
        header.extend((offset as u32).to_be_bytes());
        offset += bytes;
    }
    start(PUSH_MERGED, &header, offset)
}
