//! Celeborn's framing, so that the double shares no code with the client.

use std::io::{self, Read};

use super::protobuf::Message;

pub const CHUNK: u8 = 1;
pub const CHUNK_FAILURE: u8 = 2;
pub const REQUEST: u8 = 3;
pub const RESPONSE: u8 = 4;
pub const FAILURE: u8 = 5;
pub const PUSH: u8 = 12;
pub const HEARTBEAT: u8 = 22;

pub struct Frame {
    pub kind: u8,
    pub header: Vec<u8>,
    pub body: Vec<u8>,
}

impl Frame {
    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut start = [0; 9];
        input.read_exact(&mut start)?;
        let [mut header, mut body] =
            [&start[..4], &start[5..]].map(|mut length| vec![0; take_number(&mut length, 4)]);
        input.read_exact(&mut header)?;
        input.read_exact(&mut body)?;
        Ok(Self {
            kind: start[4],
            header,
            body,
        })
    }
}

pub fn take_number(bytes: &mut &[u8], size: usize) -> usize {
    bytes
        .split_off(..size)
        .unwrap()
        .iter()
        .fold(0, |number, byte| number << 8 | usize::from(*byte))
}

pub fn take_text(bytes: &mut &[u8], size: usize) -> String {
    let length = take_number(bytes, size);
    String::from_utf8(bytes.split_off(..length).unwrap().to_vec()).unwrap()
}

pub fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

pub fn frame(kind: u8, header: &[u8], body: &[u8]) -> Vec<u8> {
    [
        &(header.len() as u32).to_be_bytes()[..],
        &[kind],
        &(body.len() as u32).to_be_bytes(),
        header,
        body,
    ]
    .concat()
}

pub fn bare(number: u32, message: &Message) -> Vec<u8> {
    [&number.to_be_bytes()[..], &counted(&message.0)].concat()
}

pub fn java(number: u32, message: &Message) -> Vec<u8> {
    let class =
        b"\xAC\xED\0\x05sr\0\x3Corg.apache.celeborn.common.network.protocol.TransportMessage\
          \0\0\0\0\0\0\0\0\x02";
    let fields = b"\0\x02I\0\x10messageTypeValue[\0\x07payloadt\0\x02[Bxp";
    [
        &class[..],
        fields,
        &number.to_be_bytes(),
        b"ur\0\x02[B\0\0\0\0\0\0\0\0\x02\0\0xp",
        &counted(&message.0),
    ]
    .concat()
}
