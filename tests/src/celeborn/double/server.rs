//! The double's ports, and which request goes where.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::worker::REPLICA_TIMEOUT;
use super::{State, guard};
use crate::celeborn::frames::{
    CHUNK, CHUNK_FAILURE, FAILURE, Frame, HEARTBEAT, PUSH, RESPONSE, bare, counted, frame, java,
    take_number, take_text,
};
use crate::celeborn::protobuf::Message;

/// What a real follower answered, without the start of its frame.
const NOT_LEADER: &[u8] = captured!("not-leader.bin").split_at(21).1;
/// What Celeborn 0.5.4 answered, from where its stack trace begins.
const TOO_OLD: &[u8] = captured!("too-old.bin").split_at(21).1;
/// What Celeborn 0.6.3 answered to `RESTORE`, likewise.
const CANNOT_RESTORE: &[u8] = captured!("restore-unknown.bin").split_at(21).1;
/// What a worker under TLS said of a file that it had deleted, from after the chunk's name.
const ORIGINAL_GONE: &[u8] = captured!("original-gone-tls.bin").split_at(29).1;

const RESERVE: usize = 28;
const COMMIT: usize = 30;
const CLOSE_STREAM: usize = 60;
const FETCH_CHUNK: usize = 63;
const OPEN_STREAMS: usize = 80;
const RESTORE: usize = 89;
/// In place of a message's number, a request to a control port has no addresses and then the
/// length of its endpoint's name.
const CONTROL: usize = 14;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Follower,
    Master,
    Worker(usize),
}

enum Reply {
    Body(Vec<u8>),
    Failure(Vec<u8>),
    Frame(Vec<u8>),
    Silence,
    /// A failure, after this time.
    Timeout(Duration, &'static str),
    /// After these bytes.
    HangUp(Vec<u8>),
}

/// Returns the port.
pub fn listen(role: Role, state: &Arc<Mutex<State>>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let state = Arc::downgrade(state);
    std::thread::spawn(move || {
        let callers = listener.incoming();
        for (stream, state) in callers.map_while(|stream| stream.ok().zip(state.upgrade())) {
            std::thread::spawn(move || serve(stream, role, &state));
        }
    });
    port
}

fn wait_while(state: &Mutex<State>, holds: impl Fn(&State) -> bool) {
    while holds(&state.lock().unwrap()) {
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn serve(stream: TcpStream, role: Role, state: &Mutex<State>) -> io::Result<()> {
    let stream = guard::admit(stream, role, state)?;
    stream.set_nodelay(true)?;
    if let Role::Worker(index) = role {
        state.lock().unwrap().workers[index].connections += 1;
    }
    let mut input = BufReader::new(&stream);
    let output = Mutex::new(&stream);
    let respond = |request: Frame| {
        let reply = state.lock().unwrap().answer(role, &request);
        send(*output.lock().unwrap(), &request.header[..8], reply)
    };
    std::thread::scope(|scope| {
        loop {
            let request = Frame::read(&mut input)?;
            wait_while(state, |state| match role {
                Role::Worker(_) => request.kind == PUSH && state.faults.stalled,
                Role::Follower | Role::Master => state.faults.masters_stalled,
            });
            if is_commit(role, &request)
                && strikes(&mut state.lock().unwrap().faults.stalled_commits)
            {
                return io::copy(&mut input, &mut io::sink()).map(drop);
            }
            let opened = shuffle_to_open(&request);
            let is_stalled = move |state: &State| {
                let stalled = &state.faults.stalled_shuffles;
                opened.as_ref().is_some_and(|key| stalled.contains(key))
            };
            if !is_stalled(&state.lock().unwrap()) {
                respond(request)?;
                continue;
            }
            // The other tasks on this connection go on meanwhile.
            let respond = &respond;
            scope.spawn(move || {
                wait_while(state, is_stalled);
                respond(request)
            });
        }
    })
}

fn is_commit(role: Role, request: &Frame) -> bool {
    matches!(role, Role::Worker(_))
        && request.kind != PUSH
        && take_number(&mut &request.body[..], 4) == CONTROL
        && unwrap_control(&request.body, "WorkerEndpoint").0 == COMMIT
}

fn shuffle_to_open(request: &Frame) -> Option<String> {
    let is_opening = request.kind != PUSH && take_number(&mut &request.body[..], 4) == OPEN_STREAMS;
    is_opening.then(|| Message(request.body[8..].to_vec()).texts(1).remove(0))
}

fn send(mut stream: &TcpStream, id: &[u8], reply: Reply) -> io::Result<()> {
    match reply {
        Reply::Body(body) => {
            let header = [id, &(body.len() as u32).to_be_bytes()].concat();
            let frames = [frame(HEARTBEAT, &[0], &[]), frame(RESPONSE, &header, &body)];
            stream.write_all(&frames.concat())
        }
        Reply::Failure(cause) => {
            stream.write_all(&frame(FAILURE, &[id, &counted(&cause)].concat(), &[]))
        }
        Reply::Frame(bytes) => stream.write_all(&bytes),
        Reply::Silence => Ok(()),
        Reply::Timeout(delay, cause) => {
            std::thread::sleep(delay);
            send(stream, id, Reply::Failure(cause.into()))
        }
        Reply::HangUp(bytes) => {
            stream.write_all(&bytes)?;
            stream.shutdown(Shutdown::Both)?;
            Err(io::ErrorKind::ConnectionAborted.into())
        }
    }
}

/// [`NOT_LEADER`] with another port for the leader. Java puts a text after its length.
fn not_leader(leader: u16) -> Vec<u8> {
    let start = NOT_LEADER.windows(7).position(|bytes| bytes == b"Master:");
    let (before, mut rest) = NOT_LEADER.split_at(start.unwrap() - 2);
    let text = take_text(&mut rest, 2).replace(":9193", &format!(":{leader}"));
    let length = (text.len() as u16).to_be_bytes();
    [before, &length, text.as_bytes(), rest].concat()
}

/// Takes one off a count of faults, if any is left.
pub fn strikes(count: &mut u32) -> bool {
    let is_left = *count > 0;
    *count -= u32::from(is_left);
    is_left
}

/// A message's number, and the message.
fn unwrap_control(mut body: &[u8], endpoint: &str) -> (usize, Message) {
    assert_eq!(take_number(&mut body, 2), 0);
    assert_eq!(take_text(&mut body, 2), endpoint);
    assert_eq!(take_number(&mut body, 1), 0xFF);
    (take_number(&mut body, 4), Message(body[4..].to_vec()))
}

impl State {
    fn answer(&mut self, role: Role, request: &Frame) -> Reply {
        let Role::Worker(index) = role else {
            return self.answer_as_master(role, &request.body);
        };
        if request.kind == PUSH {
            return self.answer_push(index, request);
        }
        if self.workers[index].is_down {
            return Reply::HangUp(Vec::new());
        }
        let message = || Message(request.body[8..].to_vec());
        match take_number(&mut &request.body[..], 4) {
            CONTROL => self.answer_control(index, &request.body),
            OPEN_STREAMS => {
                self.requests_to_open += 1;
                let opened = self.workers[index].open(&message(), &self.faults);
                if strikes(&mut self.faults.unanswered_openings) {
                    return Reply::HangUp(Vec::new());
                }
                Reply::Body(bare(81, &opened))
            }
            FETCH_CHUNK => self.answer_fetch(index, &message().messages(1)[0]),
            CLOSE_STREAM => {
                self.workers[index].streams.remove(&message().number(2));
                Reply::Silence
            }
            other => panic!("the double's workers do not know the message {other}"),
        }
    }

    fn control_reply(&mut self, request: &[u8], number: u32, reply: &Message) -> Reply {
        let reply = java(number, reply);
        self.control_bytes += (request.len() + reply.len()) as u64;
        Reply::Body(reply)
    }

    fn answer_as_master(&mut self, role: Role, body: &[u8]) -> Reply {
        if self.faults.masters_down {
            return Reply::HangUp(Vec::new());
        }
        if self.faults.too_old {
            return Reply::Failure(TOO_OLD.to_vec());
        }
        if role == Role::Follower || strikes(&mut self.faults.election_replies) {
            return Reply::Body(not_leader(self.master_ports[1]));
        }
        let (number, request) = unwrap_control(body, "MasterEndpoint");
        if number == RESTORE && self.faults.forgetful {
            return Reply::Failure(CANNOT_RESTORE.to_vec());
        }
        let (number, reply) = self.lead(number, request);
        self.control_reply(body, number, &reply)
    }

    fn answer_control(&mut self, index: usize, body: &[u8]) -> Reply {
        let worker = &mut self.workers[index];
        let (number, request) = unwrap_control(body, "WorkerEndpoint");
        let (reply, unanswered) = match number {
            RESERVE => (
                worker.reserve(&request),
                &mut self.faults.unanswered_reservations,
            ),
            COMMIT => (worker.commit(&request), &mut self.faults.unanswered_commits),
            other => panic!("the double's workers do not know the message {other}"),
        };
        if strikes(unanswered) {
            return Reply::HangUp(Vec::new());
        }
        self.control_reply(body, number as u32 + 1, &reply)
    }

    fn answer_push(&mut self, index: usize, request: &Frame) -> Reply {
        self.pushes += 1;
        if self.faults.deadly_push == Some(self.pushes) {
            self.workers[0].is_down = true;
        }
        if self.workers[index].is_down {
            return Reply::HangUp(Vec::new());
        }
        match self.push(index, &request.header[8..], &request.body) {
            _ if self.faults.unanswered_pushes.contains(&self.pushes) => Reply::HangUp(Vec::new()),
            Ok(reply) => Reply::Body(reply),
            // A real worker looks for overdue replicas only now and then.
            Err(REPLICA_TIMEOUT) => {
                let delay = self.workers[index].push_timeout.mul_f64(1.1);
                Reply::Timeout(delay, REPLICA_TIMEOUT)
            }
            Err(cause) => Reply::Failure(cause.into()),
        }
    }

    fn answer_fetch(&mut self, index: usize, slice: &Message) -> Reply {
        self.chunks += 1;
        let stream = slice.number(1);
        let chunk = slice.number(2) as u32;
        let Some(chunks) = self.workers[index].streams.get_mut(&stream) else {
            return Reply::Failure("java.lang.NullPointerException".into());
        };
        let header = [&stream.to_be_bytes()[..], &chunk.to_be_bytes(), &[0; 8]].concat();
        let Some(chunks) = chunks else {
            if self.guard.tls.is_some() {
                return Reply::Frame(frame(
                    CHUNK_FAILURE,
                    &[&header, ORIGINAL_GONE].concat(),
                    &[],
                ));
            }
            let mut start = frame(CHUNK, &header, &[0]);
            start.pop();
            return Reply::HangUp(start);
        };
        let mut reply = frame(CHUNK, &header, &std::mem::take(&mut chunks[chunk as usize]));
        if self.faults.broken_chunks.contains(&self.chunks) {
            reply.truncate(reply.len() / 2);
            return Reply::HangUp(reply);
        }
        Reply::Frame(reply)
    }
}
