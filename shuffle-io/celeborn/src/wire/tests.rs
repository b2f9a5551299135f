//! The decoders on what a real Celeborn sent, and on every way of damaging that.

use std::io::{self, Read};

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::block::{Block, Codec, Encoder, Header};
use super::envelope::{from_bare, from_control};
use super::frame::{self, Incoming};
use super::messages::{
    self as wire, FilesCommitted, HeartbeatReply, SlotsOffered, SlotsReserved, StreamOpened, Worker,
};
use crate::writer::statuses;

fn captured(name: &str) -> Vec<u8> {
    std::fs::read(format!(
        "{}/captured/{name}.bin",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

fn reply(name: &str) -> Vec<u8> {
    let Incoming::Reply(_, Ok(body)) = frame::read(&mut &captured(name)[..]).unwrap() else {
        panic!("{name} is no reply")
    };
    body
}

fn batches(mut chunk: &[u8]) -> io::Result<Vec<(Header, Vec<u8>)>> {
    let mut batches = Vec::new();
    let mut payload = Vec::new();
    while !chunk.is_empty() {
        let header = Header::read(&mut chunk, &mut payload)?;
        let block = Block::parse(&payload)?;
        let mut records = vec![0; block.size];
        block.decode(&mut records, &mut None)?;
        batches.push((header, records));
    }
    Ok(batches)
}

fn chunk(mut frame: &[u8]) -> io::Result<Vec<u8>> {
    let Incoming::Chunk { bytes, .. } = frame::read(&mut frame)? else {
        return Err(io::Error::other("no chunk"));
    };
    let mut body = vec![0; frame.len().min(bytes as usize)];
    frame.read_exact(&mut body).map(|()| body)
}

fn java_s_records() -> [Vec<u8>; 2] {
    ["firesteel ".repeat(100).into(), "short".into()]
}

#[test]
fn control_replies() {
    let offer: SlotsOffered = from_control(&reply("slots-offered")).unwrap();
    let primaries = offer
        .workers
        .iter()
        .flat_map(|(id, slots)| slots.primaries.iter().map(move |location| (id, location)));
    let mut partitions = Vec::new();
    for (id, location) in primaries {
        assert_eq!(Worker::parse(id), Some(location.worker()));
        assert!(
            [9312, 9322].contains(&location.push_port)
                && location.peer.as_ref().unwrap().push_port != location.push_port
        );
        partitions.push(location.partition);
    }
    partitions.sort_unstable();
    assert_eq!((offer.status, partitions), (wire::SUCCESS, vec![0, 1]));
    assert_eq!(
        from_control::<SlotsReserved>(&reply("slots-reserved"))
            .unwrap()
            .status,
        wire::SUCCESS
    );
    assert_eq!(
        from_control::<HeartbeatReply>(&reply("heartbeat-reply"))
            .unwrap()
            .excluded,
        []
    );
    let committed: FilesCommitted = from_control(&reply("files-committed")).unwrap();
    assert_eq!(
        (committed.primaries, committed.replicas),
        (vec!["0-0".to_owned()], vec![])
    );
    assert!(
        from_control::<SlotsOffered>(&reply("slots-reserved"))
            .unwrap_err()
            .to_string()
            .contains("29 came in place of 9")
    );
}

#[test]
fn a_follower_s_refusal_is_readable() {
    let refusal = from_control::<SlotsOffered>(&reply("not-leader"))
        .unwrap_err()
        .to_string();
    assert!(
        refusal.starts_with("MasterNotLeaderException: Master:127.0.0.1:919")
            && refusal.contains("is not the leader"),
        "{refusal}"
    );
}

#[test]
fn data_replies() {
    assert_eq!(
        statuses(&reply("push-split"), 2).unwrap(),
        [wire::HARD_SPLIT, wire::SUCCESS]
    );
    assert_eq!(
        from_bare::<StreamOpened>(&reply("stream-opened"))
            .unwrap()
            .chunks,
        1
    );
}

#[test]
fn the_java_client_s_batches_decode_and_ours_have_their_form() {
    for (name, codec) in [("chunk-lz4", Codec::Lz4), ("chunk-zstd", Codec::Zstd(1))] {
        let theirs = chunk(&captured(name)).unwrap();
        let (headers, records): (Vec<_>, Vec<_>) = batches(&theirs).unwrap().into_iter().unzip();
        assert!(
            records == java_s_records()
                && headers
                    .iter()
                    .all(|header| (header.map, header.attempt) == (0, 3))
        );
        // Compressors may differ, but a batch that is too short to compress has only one form.
        let mut ours = Vec::new();
        Encoder::new(codec)
            .unwrap()
            .encode(headers[1], &records[1], &mut ours)
            .unwrap();
        assert!(theirs.ends_with(&ours), "{name}");
    }
}

#[test]
fn an_announced_length_is_refused_or_costs_only_what_arrives() {
    let announcing =
        |length: u32| [&[0, 0, 0, 12, 4][..], &length.to_be_bytes(), &[0; 12]].concat();
    assert!(
        frame::read(&mut &announcing(u32::MAX)[..])
            .unwrap_err()
            .to_string()
            .contains("over the limit")
    );
    let mut bytes = Vec::new();
    assert!(
        frame::read_into(&mut io::empty(), 200 << 20, 256 << 20, &mut bytes).is_err()
            && bytes.capacity() <= 1 << 20
    );
}

fn damaged(names: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    (
        select(names),
        prop::collection::vec(any::<(Index, u8)>(), 1..4),
        any::<Option<Index>>(),
    )
        .prop_map(|(name, changes, cut)| {
            let mut bytes = captured(name);
            for (at, byte) in changes {
                *at.get_mut(&mut bytes) = byte;
            }
            bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
            bytes
        })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        cases: 20_000,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_reply_never_panics_or_grows(
        bytes in damaged(&[
            "slots-offered",
            "heartbeat-reply",
            "files-committed",
            "push-split",
            "stream-opened",
            "not-leader",
        ]),
    ) {
        if let Ok(Incoming::Reply(_, Ok(body))) = frame::read(&mut &bytes[..]) {
            prop_assert!(body.len() < bytes.len());
            let decoded = [
                from_control::<SlotsOffered>(&body).is_ok(),
                from_control::<HeartbeatReply>(&body).is_ok(),
                from_control::<FilesCommitted>(&body).is_ok(),
                from_bare::<StreamOpened>(&body).is_ok(),
            ];
            prop_assert!(decoded.iter().filter(|is_ok| **is_ok).count() <= 1);
            prop_assert!(statuses(&body, 2).ok().is_none_or(|statuses| statuses.len() == 2));
        }
    }

    #[test]
    fn a_damaged_chunk_never_yields_other_records(bytes in damaged(&["chunk-lz4", "chunk-zstd"])) {
        for (_, records) in chunk(&bytes).and_then(|chunk| batches(&chunk)).unwrap_or_default() {
            prop_assert!(java_s_records().contains(&records));
        }
    }
}
