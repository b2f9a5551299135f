//! A follower, a master and two workers in memory, with faults on demand.
//! Each has one port for everything.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use super::protobuf::Message;

const FOLLOWER: usize = 0;
const MASTER: usize = 1;
const WORKERS: [usize; 2] = [2, 3];
const CHUNK_BYTES: usize = 256 << 10;
/// What a real follower answered, without the start of its frame.
const NOT_LEADER: &[u8] = include_bytes!("../../../shuffle-io/celeborn/captured/not-leader.bin")
    .split_at(21)
    .1;

#[derive(Default)]
pub struct Faults {
    /// How many more requests the master answers as a follower.
    pub election_replies: u32,
    /// These pushes, counted from 1, are written and then lose their connection.
    pub unanswered_pushes: BTreeSet<u32>,
    /// The first worker dies at this push.
    pub deadly_push: Option<u32>,
    /// These chunks, counted from 1, break off half-way.
    pub broken_chunks: BTreeSet<u32>,
    /// Every primary comes back with a changed byte.
    pub damaged_primaries: bool,
    pub congested: bool,
    /// Pushes are neither read nor answered.
    pub stalled: bool,
    /// Requests to open a file of these shuffles wait.
    pub stalled_shuffles: BTreeSet<String>,
}

#[derive(Default)]
struct File {
    batches: Vec<Vec<u8>>,
    bytes: u64,
    replica: Option<usize>,
    split_bytes: u64,
    splits_hard: bool,
    is_committed: bool,
}

#[derive(Default)]
pub struct State {
    pub faults: Faults,
    pub pushes: u32,
    pub splits: u32,
    pub chunks: u32,
    pub heartbeats: u32,
    /// Every shuffle key that was ever registered, and those that still are.
    pub history: Vec<String>,
    pub registered: BTreeSet<String>,
    pub has_application: bool,
    ports: Vec<u64>,
    dead: BTreeSet<usize>,
    /// By worker, shuffle key and file name.
    files: BTreeMap<(usize, String, String), File>,
    streams: Vec<Vec<Vec<u8>>>,
}

pub struct Double(Arc<Mutex<State>>);

impl Double {
    pub fn start() -> Self {
        let double = Self(Arc::default());
        for server in 0..4 {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let state = Arc::downgrade(&double.0);
            double
                .state()
                .ports
                .push(listener.local_addr().unwrap().port().into());
            std::thread::spawn(move || {
                for (stream, state) in listener
                    .incoming()
                    .map_while(|stream| stream.ok().zip(state.upgrade()))
                {
                    std::thread::spawn(move || serve(stream, server, &state));
                }
            });
        }
        double
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn conf(&self) -> String {
        let ports = &self.state().ports;
        format!(
            "spark.celeborn.master.endpoints=127.0.0.1:{},127.0.0.1:{}",
            ports[FOLLOWER], ports[MASTER]
        )
    }

    pub fn kill_worker(&self) {
        self.state().dead.insert(WORKERS[0]);
    }

    /// It comes back without its files.
    pub fn restart_worker(&self) {
        let mut state = self.state();
        state
            .files
            .retain(|(worker, _, _), _| *worker != WORKERS[0]);
        state.dead.clear();
    }
}

fn take_number(bytes: &mut &[u8], size: usize) -> usize {
    bytes
        .split_off(..size)
        .unwrap()
        .iter()
        .fold(0, |number, byte| number << 8 | usize::from(*byte))
}

fn take_text(bytes: &mut &[u8], size: usize) -> String {
    let length = take_number(bytes, size);
    String::from_utf8(bytes.split_off(..length).unwrap().to_vec()).unwrap()
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn frame(kind: u8, header: &[u8], body: &[u8]) -> Vec<u8> {
    [
        &(header.len() as u32).to_be_bytes()[..],
        &[kind],
        &(body.len() as u32).to_be_bytes(),
        header,
        body,
    ]
    .concat()
}

fn bare(number: u32, message: &Message) -> Vec<u8> {
    [&number.to_be_bytes()[..], &counted(&message.0)].concat()
}

fn java(number: u32, message: &Message) -> Vec<u8> {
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

fn serve(mut stream: TcpStream, server: usize, state: &Mutex<State>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    loop {
        let mut start = [0; 9];
        stream.read_exact(&mut start)?;
        while start[4] == 12 && state.lock().unwrap().faults.stalled {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        let [mut header, mut body] =
            [&start[..4], &start[5..]].map(|mut length| vec![0; take_number(&mut length, 4)]);
        stream
            .read_exact(&mut header)
            .and_then(|()| stream.read_exact(&mut body))?;
        if start[4] == 3 && body.get(3) == Some(&51) {
            let key = Message(body[8..].to_vec()).texts(1).remove(0);
            while state.lock().unwrap().faults.stalled_shuffles.contains(&key) {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        }
        let (reply, hangs_up) = state
            .lock()
            .unwrap()
            .answer(server, start[4], &header, &body);
        stream.write_all(&reply)?;
        if hangs_up {
            return Ok(());
        }
    }
}

impl State {
    /// The bytes to send, and whether to hang up then.
    fn answer(
        &mut self,
        server: usize,
        kind: u8,
        header: &[u8],
        mut body: &[u8],
    ) -> (Vec<u8>, bool) {
        self.pushes += u32::from(kind == 12);
        if self.faults.deadly_push == Some(self.pushes) {
            self.dead.insert(WORKERS[0]);
        }
        if self.dead.contains(&server) {
            return (Vec::new(), true);
        }
        let (id, header) = header.split_at(8);
        let reply = match (kind, body.get(3)) {
            (12, _) => self.push(server, header, body),
            _ if server == FOLLOWER => Ok(NOT_LEADER.to_vec()),
            _ if server == MASTER && self.faults.election_replies > 0 => {
                self.faults.election_replies -= 1;
                Ok(NOT_LEADER.to_vec())
            }
            (_, Some(14)) => {
                body = &body[2..];
                assert_eq!(
                    take_text(&mut body, 2),
                    if server == MASTER {
                        "MasterEndpoint"
                    } else {
                        "WorkerEndpoint"
                    }
                );
                assert_eq!(take_number(&mut body, 1), 0xFF);
                let (number, reply) = self.control(
                    server,
                    take_number(&mut body, 4),
                    &Message(body[4..].to_vec()),
                );
                Ok(java(number, &reply))
            }
            (_, Some(51)) => self.open(server, &Message(body[8..].to_vec())),
            (_, Some(63)) => return self.fetch(&Message(body[8..].to_vec()).messages(1)[0]),
            _ => return (Vec::new(), false),
        };
        match reply {
            _ if kind == 12 && self.faults.unanswered_pushes.contains(&self.pushes) => {
                (Vec::new(), true)
            }
            Ok(reply) => (
                [
                    frame(22, &[0], &[]),
                    frame(
                        4,
                        &[id, &(reply.len() as u32).to_be_bytes()].concat(),
                        &reply,
                    ),
                ]
                .concat(),
                false,
            ),
            Err(cause) => (
                frame(5, &[id, &counted(cause.as_bytes())].concat(), &[]),
                false,
            ),
        }
    }

    fn control(&mut self, server: usize, number: usize, request: &Message) -> (u32, Message) {
        let app_id = &request.texts(1)[0];
        let key = || format!("{app_id}-{}", request.number(2));
        let mut reply = Message::default();
        match number {
            6 => {
                self.history.push(key());
                self.registered.insert(key());
                self.has_application = true;
                (9, self.offer(&request.packed(3), request.number(5) == 1))
            }
            16 => {
                self.registered.remove(&key());
                self.files.retain(|(_, shuffle, _), _| *shuffle != key());
                (17, reply)
            }
            18 => {
                self.has_application = false;
                (19, reply)
            }
            20 => {
                self.heartbeats += 1;
                let ids = self
                    .registered
                    .iter()
                    .filter_map(|key| key.rsplit('-').next()?.parse().ok());
                (49, ids.fold(reply, |reply, id| reply.with_number(5, id)))
            }
            89 => {
                self.registered
                    .extend(request.packed(2).iter().map(|id| format!("{app_id}-{id}")));
                (90, reply)
            }
            28 => {
                for location in request.messages(3).into_iter().chain(request.messages(4)) {
                    let replica = location.messages(9).first().and_then(|peer| {
                        self.ports.iter().position(|port| *port == peer.number(8))
                    });
                    let name = format!(
                        "{}-{}-{}",
                        location.number(2),
                        location.number(3),
                        location.number(1)
                    );
                    let file = File {
                        replica,
                        split_bytes: request.number(5),
                        splits_hard: request.number(6) == 1,
                        ..File::default()
                    };
                    self.files.insert((server, key(), name), file);
                }
                (29, reply)
            }
            30 => {
                for (mode, id) in (0..2).flat_map(|mode| {
                    request
                        .texts(3 + mode)
                        .into_iter()
                        .map(move |id| (mode, id))
                }) {
                    let name = format!("{id}-{mode}");
                    let Some(file) = self.files.get_mut(&(server, key(), name)) else {
                        continue;
                    };
                    file.is_committed = true;
                    if file.bytes > 0 {
                        reply = reply.with_bytes(2 + mode, id);
                    }
                }
                (31, reply)
            }
            other => panic!("the double does not know the message {other}"),
        }
    }

    /// A master learns of a death only minutes later, so a dead worker gets slots too.
    fn offer(&self, partitions: &[u64], replicates: bool) -> Message {
        let location = |mode: u64, partition: u64, worker: usize| {
            let location = Message::default()
                .with_number(1, mode)
                .with_number(2, partition)
                .with_bytes(4, "127.0.0.1");
            (5..=8).fold(location, |location, field| {
                location.with_number(field, self.ports[worker])
            })
        };
        WORKERS
            .into_iter()
            .enumerate()
            .fold(Message::default(), |offer, (index, worker)| {
                let own = partitions
                    .iter()
                    .filter(|partition| **partition as usize % 2 == index)
                    .map(|partition| match location(0, *partition, worker) {
                        primary if replicates => {
                            primary.with_bytes(9, location(1, *partition, WORKERS[1 - index]).0)
                        }
                        primary => primary,
                    });
                let slots = own.fold(Message::default(), |slots, primary| {
                    slots.with_bytes(1, primary.0)
                });
                let id = format!("127.0.0.1{}", format!(":{}", self.ports[worker]).repeat(4));
                offer.with_bytes(
                    2,
                    Message::default()
                        .with_bytes(1, id)
                        .with_bytes(2, slots.0)
                        .0,
                )
            })
    }

    fn push(
        &mut self,
        server: usize,
        mut header: &[u8],
        body: &[u8],
    ) -> Result<Vec<u8>, &'static str> {
        assert_eq!(take_number(&mut header, 1), 0);
        let key = take_text(&mut header, 4);
        let ids: Vec<String> = (0..take_number(&mut header, 4))
            .map(|_| take_text(&mut header, 4))
            .collect();
        let offsets: Vec<usize> = (0..take_number(&mut header, 4))
            .map(|_| take_number(&mut header, 4))
            .chain([body.len()])
            .collect();
        let mut splits = Message::default();
        for (index, id) in ids.iter().enumerate() {
            let file = self
                .files
                .get(&(server, key.clone(), format!("{id}-0")))
                .ok_or("PUSH_DATA_FAIL_PARTITION_NOT_FOUND")?;
            let is_full = file.bytes > file.split_bytes;
            let is_hard = file.splits_hard;
            let replica = file.replica;
            if file.is_committed {
                return Ok(vec![15]);
            }
            if replica.is_some_and(|replica| self.dead.contains(&replica)) {
                return Err("PUSH_DATA_CREATE_CONNECTION_FAIL_REPLICA");
            }
            if is_full {
                self.splits += 1;
                splits = splits
                    .with_number(1, index as u64)
                    .with_number(2, if is_hard { 21 } else { 22 });
            }
            for (mode, worker) in [server]
                .into_iter()
                .chain(replica)
                .enumerate()
                .filter(|_| !(is_full && is_hard))
            {
                let copy = self
                    .files
                    .get_mut(&(worker, key.clone(), format!("{id}-{mode}")))
                    .unwrap();
                let mut bytes = &body[offsets[index]..offsets[index + 1]];
                copy.bytes += bytes.len() as u64;
                while !bytes.is_empty() {
                    let length =
                        16 + u32::from_le_bytes(bytes[12..16].try_into().unwrap()) as usize;
                    copy.batches
                        .push(bytes.split_off(..length).unwrap().to_vec());
                }
            }
        }
        Ok(if splits.0.is_empty() {
            vec![if self.faults.congested { 30 } else { 0 }]
        } else {
            [&[21], &bare(91, &splits)[..]].concat()
        })
    }

    fn open(&mut self, server: usize, request: &Message) -> Result<Vec<u8>, &'static str> {
        let name = request.texts(2).remove(0);
        let file = self
            .files
            .get(&(server, request.texts(1).remove(0), name.clone()))
            .filter(|file| file.is_committed)
            .ok_or("Could not find file")?;
        let is_wanted = |batch: &&Vec<u8>| {
            (request.number(3)..request.number(4))
                .contains(&u32::from_le_bytes(batch[..4].try_into().unwrap()).into())
        };
        let mut chunks: Vec<Vec<u8>> = Vec::new();
        // Backwards, since no order is promised.
        for batch in file.batches.iter().rev().filter(is_wanted) {
            match chunks.last_mut().filter(|chunk| chunk.len() < CHUNK_BYTES) {
                Some(chunk) => chunk.extend_from_slice(batch),
                None => chunks.push(batch.clone()),
            }
        }
        for chunk in chunks
            .iter_mut()
            .filter(|_| self.faults.damaged_primaries && name.ends_with("-0"))
        {
            let middle = chunk.len() / 2;
            chunk[middle] ^= 1;
        }
        let opened = Message::default()
            .with_number(1, self.streams.len() as u64)
            .with_number(2, chunks.len() as u64);
        self.streams.push(chunks);
        Ok(bare(52, &opened))
    }

    fn fetch(&mut self, slice: &Message) -> (Vec<u8>, bool) {
        self.chunks += 1;
        let chunk =
            std::mem::take(&mut self.streams[slice.number(1) as usize][slice.number(2) as usize]);
        let mut reply = frame(
            1,
            &[
                &slice.number(1).to_be_bytes()[..],
                &(slice.number(2) as u32).to_be_bytes(),
                &[0; 8],
            ]
            .concat(),
            &chunk,
        );
        let is_broken = self.faults.broken_chunks.contains(&self.chunks);
        reply.truncate(if is_broken {
            reply.len() / 2
        } else {
            reply.len()
        });
        (reply, is_broken)
    }
}
