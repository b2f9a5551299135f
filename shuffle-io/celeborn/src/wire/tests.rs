//! The decoders on what a real Celeborn sent, and on every way of damaging that.

use std::io;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::Cursor;
use super::block::{Block, Codec, Encoder, Header};
use super::envelope::{
    from_bare, from_control, from_outcome, is_follower_s_refusal, suggested_leader,
};
use super::frame::{self, Incoming};
use super::messages::{
    self as wire, FilesCommitted, HeartbeatReply, QuotaChecked, SlotsOffered, SlotsReserved,
    StreamsOpened, Worker,
};
use super::push::{Fate, Receipt};
use crate::runtime::block_on;

const PARTITION: u32 = 7;
const CODECS: [Codec; 3] = [Codec::None, Codec::Lz4, Codec::Zstd(1)];

fn captured(name: &str) -> Vec<u8> {
    std::fs::read(format!(
        "{}/captured/{name}.bin",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

fn read(mut bytes: &[u8]) -> io::Result<Incoming> {
    block_on(frame::read(&mut bytes, frame::MOST_BODY_BYTES))
}

fn reply(name: &str) -> Vec<u8> {
    let Incoming::Reply(_, Ok(body)) = read(&captured(name)).unwrap() else {
        panic!("{name} is no reply")
    };
    body
}

fn batches(chunk: &[u8]) -> io::Result<Vec<(Header, Vec<u8>)>> {
    let mut batches = Vec::new();
    let mut chunk = Cursor(chunk);
    while !chunk.0.is_empty() {
        let (header, payload) = Header::split_off(&mut chunk)?;
        let block = Block::parse(payload, header.seal(PARTITION))?;
        let mut records = vec![0; block.size];
        block.decode(&mut records, &mut None)?;
        batches.push((header, records));
    }
    Ok(batches)
}

/// One batch that can be compressed, and a last one that cannot.
fn samples() -> [(Header, Vec<u8>); 2] {
    let header = |batch| Header {
        map: 0,
        attempt: 3,
        batch,
    };
    [
        (header(0), "firesteel ".repeat(100).into()),
        (header(!1), "short".into()),
    ]
}

fn chunk_of_samples(codec: Codec) -> Vec<u8> {
    let mut encoder = Encoder::new(codec).unwrap();
    let mut chunk = Vec::new();
    for (header, records) in samples() {
        let block = encoder.encode(&records, header.seal(PARTITION));
        block.unwrap().append(header, &mut chunk);
    }
    chunk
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
fn a_follower_names_the_leader_if_there_is_one() {
    let refusal = from_control::<SlotsOffered>(&reply("not-leader")).unwrap_err();
    assert!(is_follower_s_refusal(&refusal));
    assert_eq!(suggested_leader(&refusal), ["127.0.0.1:9193"; 2]);
    let naming = |leader: &str| {
        let start = "Master:m-0:9097 is not the leader. Suggested leader is Master:";
        suggested_leader(&io::Error::other(format!("{start}({leader}) ((a:1,a:1)).")))
    };
    assert_eq!(
        naming("[fd00::1]:9097,m-1:9097"),
        ["[fd00::1]:9097", "m-1:9097"]
    );
    assert!(naming("leader is not present,leader is not present").is_empty());
}

#[test]
fn an_old_server_is_known_by_its_failure() {
    let Incoming::Reply(_, failure) = read(&captured("too-old")).unwrap() else {
        panic!("no reply")
    };
    let error = from_outcome::<SlotsOffered>(failure.map_err(io::Error::other)).unwrap_err();
    assert!(error.to_string().contains("older than Celeborn 0.6.0"));
}

#[test]
fn a_stopping_worker_s_replies() {
    let heartbeat: HeartbeatReply = from_control(&reply("heartbeat-stopping")).unwrap();
    assert_eq!(heartbeat.shutting_down[0].push_port, 9211);
    let refusal: SlotsReserved = from_control(&reply("reserve-on-stopping")).unwrap();
    assert_eq!(refusal.status, wire::WORKER_SHUTDOWN);
    let partial: FilesCommitted = from_control(&reply("commit-partial")).unwrap();
    assert_eq!(partial.status, wire::PARTIAL_SUCCESS);
    assert_eq!(partial.primaries, ["1-0"]);
    assert_eq!(partial.failed_primaries, ["9-0"]);
}

#[test]
fn quotas() {
    let within: QuotaChecked = from_control(&reply("quota-checked")).unwrap();
    assert!(within.has_room);
    let beyond: QuotaChecked = from_control(&reply("quota-exceeded")).unwrap();
    assert!(!beyond.has_room && beyond.reason.contains("quota"));
    let heartbeat: HeartbeatReply = from_control(&reply("heartbeat-interrupting")).unwrap();
    assert!(heartbeat.quota.is_some_and(|quota| !quota.has_room));
}

#[test]
fn data_replies() {
    let fates = |name: &str| Receipt::parse(&reply(name), 2).unwrap().fates;
    assert_eq!(fates("push-split"), [Fate::Refused, Fate::Written]);
    assert_eq!(fates("push-to-committed"), [Fate::Written, Fate::Refused]);
    let opened: StreamsOpened = from_bare(&reply("streams-opened")).unwrap();
    let [present, absent] = &opened.files[..] else {
        panic!("not two files")
    };
    assert_eq!(present.stream.as_ref().unwrap().chunks, 1);
    assert!(absent.stream.is_none() && absent.failure.contains("Could not find file"));
}

#[test]
fn a_real_chunk_splits_into_batches() {
    let Incoming::Chunk(_, Ok(chunk)) = read(&captured("chunk")).unwrap() else {
        panic!("no chunk")
    };
    let mut rest = Cursor(&chunk);
    let (first, _) = Header::split_off(&mut rest).unwrap();
    let (second, block) = Header::split_off(&mut rest).unwrap();
    assert_eq!((first.map, first.attempt), (0, 3));
    assert_eq!(
        second,
        Header {
            batch: first.batch + 1,
            ..first
        }
    );
    assert!(block.ends_with(b"short") && rest.0.is_empty());
}

#[test]
fn batches_come_back_under_every_codec() {
    for codec in CODECS {
        let chunk = chunk_of_samples(codec);
        assert_eq!(batches(&chunk).unwrap(), samples());
        assert_eq!(chunk.len() > 1000, matches!(codec, Codec::None));
    }
}

#[test]
fn a_flipped_bit_in_the_records_does_not_make_up_for_one_in_the_header() {
    const FIRST_BATCH_END: usize = 16 + 9 + 1000;
    for byte in 0..12 {
        let mut chunk = chunk_of_samples(Codec::None);
        chunk[byte] ^= 1;
        chunk[FIRST_BATCH_END - 16 + byte] ^= 1;
        assert!(batches(&chunk).is_err());
    }
}

#[test]
fn an_announced_length_is_not_believed() {
    let announcing =
        |length: u32| [&[0, 0, 0, 12, 4][..], &length.to_be_bytes(), &[0; 12]].concat();
    let refusal = read(&announcing(u32::MAX)).unwrap_err();
    assert!(refusal.to_string().contains("over the limit"));
    let cut_short = read(&announcing(200 << 20)).unwrap_err();
    assert_eq!(cut_short.kind(), io::ErrorKind::UnexpectedEof);
}

fn damaged(originals: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    (
        select(originals),
        prop::collection::vec(any::<(Index, u8)>(), 1..4),
        any::<Option<Index>>(),
    )
        .prop_map(|(mut bytes, changes, cut)| {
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
        bytes in damaged([
            "slots-offered",
            "heartbeat-reply",
            "files-committed",
            "push-split",
            "streams-opened",
            "not-leader",
        ].map(captured).into()),
    ) {
        if let Ok(Incoming::Reply(_, Ok(body))) = read(&bytes) {
            prop_assert!(body.len() < bytes.len());
            let decoded = [
                from_control::<SlotsOffered>(&body).is_ok(),
                from_control::<HeartbeatReply>(&body).is_ok(),
                from_control::<FilesCommitted>(&body).is_ok(),
                from_bare::<StreamsOpened>(&body).is_ok(),
            ];
            prop_assert!(decoded.iter().filter(|is_ok| **is_ok).count() <= 1);
            let receipt = Receipt::parse(&body, 2).ok();
            prop_assert!(receipt.is_none_or(|receipt| receipt.fates.len() == 2));
        }
    }

    #[test]
    fn a_damaged_chunk_never_yields_another_batch(
        chunk in damaged(CODECS.map(chunk_of_samples).into()),
    ) {
        for batch in batches(&chunk).unwrap_or_default() {
            prop_assert!(samples().contains(&batch));
        }
    }
}
