//! What surrounds a protobuf message. Control ports take a plain form, and answer in Java's
//! serialisation.

use std::io;

use prost::Message;

use super::{Cursor, malformed};

const STREAM_START: &[u8] = b"\xAC\xED\x00\x05\x73\x72";
const MESSAGE_CLASS: &[u8] = b"org.apache.celeborn.common.network.protocol.TransportMessage";
const STRING: u8 = 0x74;
const NULL: u8 = 0x70;
/// The first release that takes requests in the plain form.
pub const OLDEST_SERVER: &str = "0.6.0";
/// What Java says to the plain form's first byte.
const PLAIN_FORM_UNKNOWN: &str = "invalid stream header: FF";
const NOT_LEADER: &str = " is not the leader.";
/// The leader's IP address and its host name follow, each with the port.
const LEADER_FOLLOWS: &str = "Suggested leader is Master:(";

/// A message with its number in Celeborn's `MessageType`.
pub trait Numbered: Message + Default {
    const NUMBER: u32;
}

/// The form of the push and fetch ports.
pub fn bare<M: Numbered>(message: &M) -> Vec<u8> {
    [
        &M::NUMBER.to_be_bytes()[..],
        &(message.encoded_len() as u32).to_be_bytes(),
        &message.encode_to_vec(),
    ]
    .concat()
}

pub fn from_bare<M: Numbered>(bytes: &[u8]) -> io::Result<M> {
    let mut bytes = Cursor(bytes);
    decode(bytes.u32()?, bytes.counted()?)
}

fn decode<M: Numbered>(number: u32, payload: &[u8]) -> io::Result<M> {
    if number != M::NUMBER {
        return Err(malformed(format!(
            "message {number} came in place of {}",
            M::NUMBER
        )));
    }
    M::decode(payload).map_err(malformed)
}

/// A request to a named endpoint, with no sender's or receiver's address.
pub fn control<M: Numbered>(endpoint: &str, message: &M) -> Vec<u8> {
    [
        &[0, 0][..],
        &(endpoint.len() as u16).to_be_bytes(),
        endpoint.as_bytes(),
        &[0xFF],
        &bare(message),
    ]
    .concat()
}

fn utf<'a>(bytes: &mut Cursor<'a>) -> io::Result<&'a [u8]> {
    let length = u16::from_be_bytes(bytes.array()?);
    bytes.take(length.into())
}

/// Decodes a control port's reply, and knows an old server by its failure.
pub fn from_outcome<M: Numbered>(outcome: io::Result<Vec<u8>>) -> io::Result<M> {
    match outcome {
        Ok(reply) => from_control(&reply),
        Err(error) if error.to_string().contains(PLAIN_FORM_UNKNOWN) => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("it is older than Celeborn {OLDEST_SERVER}, the oldest that works"),
        )),
        Err(error) => Err(error),
    }
}

/// An exception comes as a reply too, and becomes an error with its class and message.
pub fn from_control<M: Numbered>(reply: &[u8]) -> io::Result<M> {
    let object = reply
        .strip_prefix(STREAM_START)
        .ok_or_else(|| malformed("the reply is no Java object"))?;
    let mut bytes = Cursor(object);
    if utf(&mut bytes)? != MESSAGE_CLASS {
        return Err(io::Error::other(describe_exception(reply)));
    }
    // The class's version and flags, then each field's type code, name and, for an object, class.
    bytes.take(9)?;
    for _ in 0..u16::from_be_bytes(bytes.array()?) {
        let [code] = bytes.array()?;
        let _name = utf(&mut bytes)?;
        if matches!(code, b'[' | b'L') && bytes.array()? == [STRING] {
            utf(&mut bytes)?;
        }
    }
    bytes.take(2)?;
    let number = bytes.u32()?;
    if bytes.array()? == [NULL] {
        return decode(number, &[]);
    }
    // The description of `byte[]`.
    bytes.take(18)?;
    decode(number, bytes.counted()?)
}

/// Picks out the first exception class and the first sentence, without parsing Java's stream.
fn describe_exception(stream: &[u8]) -> String {
    let texts_after = |tag: u8| {
        let starts = stream
            .iter()
            .enumerate()
            .filter(move |(_, byte)| **byte == tag);
        starts.filter_map(|(at, _)| {
            str::from_utf8(utf(&mut Cursor(&stream[at + 1..])).ok()?)
                .ok()
                .filter(|text| !text.contains('\0'))
        })
    };
    let class = texts_after(0x72)
        .find(|class| class.ends_with("Exception"))
        .and_then(|class| class.rsplit('.').next());
    let message = texts_after(STRING)
        .find(|text| text.contains(' '))
        .and_then(|text| text.lines().next());
    format!(
        "{}: {}",
        class.unwrap_or("an exception"),
        message.unwrap_or("no message")
    )
}

/// Whether a control port has no use for a message of that number.
pub fn is_unknown_request(error: &io::Error) -> bool {
    error.to_string().contains("scala.MatchError")
}

pub fn is_follower_s_refusal(error: &io::Error) -> bool {
    error.to_string().contains(NOT_LEADER)
}

/// The addresses of the leader that a follower's refusal names. During an election it names none.
pub fn suggested_leader(refusal: &io::Error) -> Vec<String> {
    let text = refusal.to_string();
    let (_, rest) = text.split_once(LEADER_FOLLOWS).unwrap_or_default();
    let (addresses, _) = rest.split_once(')').unwrap_or_default();
    let has_port = |address: &&str| {
        let (_, port) = address.rsplit_once(':').unwrap_or_default();
        port.parse::<u16>().is_ok()
    };
    let addresses = addresses.split(',').filter(has_port);
    addresses.map(str::to_owned).collect()
}
