//! A worker's early commit, stop and restart, asked for without the client. The replies of the
//! double, or of a real cluster, must mean the same as those that were captured from Celeborn.

use std::io::{self, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};

use firesteel_tests::artifacts::root;
use firesteel_tests::celeborn::Celeborn;
use firesteel_tests::celeborn::frames::{
    Frame, HEARTBEAT, PUSH, REQUEST, bare, counted, frame, take_number,
};
use firesteel_tests::celeborn::protobuf::Message;
use firesteel_tests::eventually;

/// Names a directory into which each reply is written first.
const CAPTURE: &str = "FIRESTEEL_TEST_CAPTURE";
const REQUEST_ID: [u8; 8] = 1u64.to_be_bytes();

fn exchange(port: u64, kind: u8, header: &[u8], body: &[u8]) -> io::Result<Frame> {
    let mut stream = TcpStream::connect(("127.0.0.1", port as u16)).unwrap();
    let request = frame(kind, &[&REQUEST_ID, header].concat(), body);
    stream.write_all(&request).unwrap();
    loop {
        let reply = Frame::read(&mut stream)?;
        if reply.kind != HEARTBEAT {
            return Ok(reply);
        }
    }
}

fn ask(port: u64, body: &[u8]) -> io::Result<Frame> {
    exchange(port, REQUEST, &(body.len() as u32).to_be_bytes(), body)
}

fn control(port: u64, endpoint: &str, number: u32, request: &Message) -> Frame {
    let start = [&[0, 0, 0, 14], endpoint.as_bytes(), &[0xFF]].concat();
    ask(port, &[start, bare(number, request)].concat()).unwrap()
}

/// The message in a control port's reply, which follows the description of Java's `byte[]`.
fn payload(reply: &Frame) -> Option<Message> {
    let mut windows = reply.body.windows(6);
    let start = windows.position(|bytes| bytes == b"ur\0\x02[B")?;
    let mut rest = &reply.body[start + 19..];
    let length = take_number(&mut rest, 4);
    Some(Message(rest[..length].to_vec()))
}

fn quota(reply: &Frame) -> String {
    format!("has room: {}", payload(reply).unwrap().number(1))
}

fn heartbeat(reply: &Frame) -> String {
    let reply = payload(reply).unwrap();
    let stopping = reply.messages(4).len();
    let has_room = reply.messages(6)[0].number(1);
    format!("{stopping} {:?} {has_room}", reply.packed(5))
}

fn reservation(reply: &Frame) -> String {
    let reply = payload(reply).unwrap();
    format!("{} {:?}", reply.number(1), reply.texts(2))
}

fn commit(reply: &Frame) -> String {
    let reply = payload(reply).unwrap();
    let lists = [2, 3, 4, 5].map(|field| reply.texts(field));
    format!("{} {lists:?}", reply.number(1))
}

fn push(reply: &Frame) -> String {
    format!("{} {:?}", reply.kind, reply.body)
}

fn streams(reply: &Frame) -> String {
    let files = Message(reply.body[8..].to_vec()).messages(2);
    let meanings = files.iter().map(|file| {
        let chunks = file.messages(2).pop().map(|stream| stream.number(2));
        let is_absent = file.texts(3).concat().contains("Could not find file");
        (file.number(1), chunks, is_absent)
    });
    format!("{:?} {:?}", &reply.body[..4], meanings.collect::<Vec<_>>())
}

#[track_caller]
fn check(name: &str, reply: Frame, meaning: fn(&Frame) -> String) {
    let file = PathBuf::from(name).with_extension("bin");
    if let Some(directory) = std::env::var_os(CAPTURE) {
        let bytes = frame(reply.kind, &reply.header, &reply.body);
        std::fs::write(Path::new(&directory).join(&file), bytes).unwrap();
    }
    let captured = std::fs::read(root().join("shuffle-io/celeborn/captured").join(file));
    let captured = Frame::read(&mut &captured.unwrap()[..]).unwrap();
    assert_eq!(meaning(&reply), meaning(&captured), "{name}");
}

struct Probe {
    app_id: String,
    masters: Vec<u64>,
}

/// A worker's ports: for control, pushes, fetches and replicas.
type Ports = [u64; 4];

fn user() -> Message {
    let tenant = Message::default().with_bytes(1, "default");
    tenant.with_bytes(2, "default")
}

fn request_id() -> String {
    format!("00000000-0000-4000-8000-{:012x}#0", fastrand::u32(..))
}

impl Probe {
    fn request(&self) -> Message {
        Message::default().with_bytes(1, &self.app_id)
    }

    fn ask_leader(&self, number: u32, request: &Message) -> Frame {
        let ports = self.masters.iter();
        let mut replies = ports.map(|port| control(*port, "MasterEndpoint", number, request));
        replies.find(|reply| payload(reply).is_some()).unwrap()
    }

    fn workers(&self) -> Vec<Ports> {
        let request = self.request().with_packed(3, 0..2).with_bytes(4, "host");
        let request = request.with_bytes(6, request_id()).with_bytes(8, user());
        let offer = payload(&self.ask_leader(6, &request.with_number(11, 2))).unwrap();
        let workers = offer.messages(2).into_iter().map(|entry| {
            let id = entry.texts(1).remove(0);
            let ports = id.split(':').skip(1).map(|port| port.parse().unwrap());
            ports.collect::<Vec<_>>().try_into().unwrap()
        });
        workers.collect()
    }

    fn heartbeat(&self) -> Frame {
        let request = self.request().with_bytes(4, request_id());
        self.ask_leader(20, &request.with_number(6, 1))
    }

    fn reserve(&self, ports: Ports, partitions: std::ops::Range<u64>) -> Frame {
        let locations = partitions.map(|partition| {
            let disk = Message::default().with_number(1, 1).with_number(5, 2);
            let location = Message::default().with_number(2, partition);
            let location = location.with_bytes(4, "127.0.0.1").with_bytes(10, disk);
            let fields = (5..).zip(ports);
            fields.fold(location, |all, (field, port)| all.with_number(field, port))
        });
        let request = self.request().with_each(3, locations);
        let request = request.with_number(5, 1 << 30).with_bytes(9, user());
        control(ports[0], "WorkerEndpoint", 28, &request)
    }

    /// One empty batch of map 0 to each file.
    fn push(&self, ports: Ports, files: &[&str]) -> Frame {
        let count = (files.len() as u32).to_be_bytes();
        let mut header = vec![0];
        header.extend(counted(format!("{}-0", self.app_id).as_bytes()));
        header.extend(count);
        header.extend(files.iter().flat_map(|file| counted(file.as_bytes())));
        header.extend(count);
        header.extend((0..files.len() as u32).flat_map(|part| (16 * part).to_be_bytes()));
        exchange(ports[1], PUSH, &header, &vec![0; 16 * files.len()]).unwrap()
    }

    fn commit(&self, ports: Ports, number: u64, files: &[&str]) -> Frame {
        let not_ended = [u32::MAX.into()];
        let request = self.request().with_each(3, files).with_packed(5, not_ended);
        control(
            ports[0],
            "WorkerEndpoint",
            30,
            &request.with_number(6, number),
        )
    }

    fn open(&self, ports: Ports, files: [&str; 2], end_map: i32) -> Frame {
        let request = Message::default()
            .with_bytes(1, format!("{}-0", self.app_id))
            .with_each(2, files)
            .with_packed(3, [0; 2])
            .with_packed(4, [end_map as u64; 2])
            .with_packed(6, [0; 2]);
        ask(ports[2], &bare(80, &request)).unwrap()
    }

    /// The first chunk of a file, for the maps before `end_map`.
    fn fetch(&self, ports: Ports, file: &str, end_map: i32) -> io::Result<Vec<u8>> {
        let opened = self.open(ports, [file, "9-0-0"], end_map);
        let file = Message(opened.body[8..].to_vec()).messages(2).remove(0);
        let slice = Message::default().with_number(1, file.messages(2)[0].number(1));
        let request = Message::default().with_bytes(1, slice.with_number(4, i32::MAX as u64));
        Ok(ask(ports[2], &bare(63, &request))?.body)
    }
}

#[test]
fn a_worker_that_stops_and_starts_answers_as_celeborn_did() {
    let celeborn = Celeborn::start();
    let masters = celeborn.running_masters().into_iter();
    let ports = masters.map(|endpoint| endpoint.rsplit(':').next().unwrap().parse().unwrap());
    let probe = Probe {
        app_id: format!("probe{:08x}", fastrand::u32(..)),
        masters: ports.collect(),
    };
    let asked = Message::default().with_bytes(1, user());
    check("quota-checked", probe.ask_leader(23, &asked), quota);
    // Which of them the command stops is not known yet.
    let workers = probe.workers();
    for ports in &workers {
        probe.reserve(*ports, 0..3);
        probe.push(*ports, &["0-0", "1-0"]);
        check("commit-early", probe.commit(*ports, 1, &["0-0"]), commit);
        check("commit-again", probe.commit(*ports, 1, &["0-0"]), commit);
        let pushed = probe.push(*ports, &["1-0", "0-0"]);
        check("push-to-committed", pushed, push);
        assert_eq!(probe.fetch(*ports, "0-0-0", 1).unwrap(), [0; 16]);
    }

    let ports = std::thread::scope(|scope| {
        scope.spawn(|| celeborn.stop_worker(0));
        let stopping = eventually("the news of the stop", || {
            payload(&probe.heartbeat()).unwrap().messages(4).pop()
        });
        check("heartbeat-stopping", probe.heartbeat(), heartbeat);
        let ports = [2, 3, 4, 5].map(|field| stopping.number(field));
        // It tells the master first.
        let refusal = eventually("a refusal", || {
            let reply = probe.reserve(ports, 2..3);
            (payload(&reply)?.number(1) != 0).then_some(reply)
        });
        check("reserve-on-stopping", refusal, reservation);
        check("push-to-stopping", probe.push(ports, &["1-0"]), push);
        let written_empty_and_unknown = ["1-0", "2-0", "9-0"];
        let committed = probe.commit(ports, 2, &written_empty_and_unknown);
        check("commit-partial", committed, commit);
        ports
    });
    celeborn.start_worker(0);
    let committed = probe.commit(ports, 2, &["1-0"]);
    check("commit-after-restart", committed, commit);
    check("push-after-restart", probe.push(ports, &["1-0"]), push);
    let opened = probe.open(ports, ["1-0-0", "9-0-0"], i32::MAX);
    check("streams-opened", opened, streams);
    // A file that was sorted before the restart can now be had only sorted.
    let broken_off = probe.fetch(ports, "0-0-0", i32::MAX).unwrap_err();
    assert_eq!(broken_off.kind(), io::ErrorKind::UnexpectedEof);
    assert_eq!(probe.fetch(ports, "0-0-0", 1).unwrap(), [0; 16]);

    // The other worker would wait for these when a later test stops it.
    for other in workers.into_iter().filter(|other| *other != ports) {
        probe.commit(other, 2, &["1-0", "2-0"]);
    }
    probe.ask_leader(18, &probe.request().with_bytes(2, request_id()));
}
