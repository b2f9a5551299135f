//! Blocking connections to masters and workers, kept for reuse between tasks.

use std::collections::HashMap;
use std::io::{self, BufReader, IoSlice, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::lock;
use crate::wire::envelope::{self, Numbered};
use crate::wire::frame::{self, Incoming};
use crate::wire::malformed;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Well within the time after which a server closes an idle connection.
const LONGEST_IDLE: Duration = Duration::from_secs(30);

pub fn address(host: &str, port: impl std::fmt::Display) -> String {
    if host.contains(':') && !host.starts_with('[') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}

pub fn connect(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for candidate in address.to_socket_addrs()? {
        outcome = outcome
            .or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_TIMEOUT.min(timeout)));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    set_timeout(&stream, timeout)?;
    Ok(stream)
}

pub fn set_timeout(stream: &TcpStream, timeout: Duration) -> io::Result<()> {
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))
}

/// Says in words what a socket's errors say in codes.
pub fn describe(address: &str, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
            format!("{address} did not answer in time")
        }
        io::ErrorKind::UnexpectedEof => format!("{address} closed the connection"),
        _ => format!("{address}: {error}"),
    }
}

/// After any error it must be dropped, since a reply may still be on its way.
pub struct Connection {
    pub stream: BufReader<TcpStream>,
    address: String,
    last_id: u64,
}

impl Connection {
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn send(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<IoSlice<'_>> = parts.iter().map(|part| IoSlice::new(part)).collect();
        let mut unsent = &mut slices[..];
        while !unsent.is_empty() {
            match self.stream.get_mut().write_vectored(unsent) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => IoSlice::advance_slices(&mut unsent, count),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Sends a request without waiting for a reply, and returns its id.
    pub fn tell(&mut self, body: &[u8]) -> io::Result<u64> {
        let id = self.next_id();
        self.send(&[&frame::request(id, body)])?;
        Ok(id)
    }

    pub fn ask(&mut self, body: &[u8]) -> io::Result<Vec<u8>> {
        let asked = self.tell(body)?;
        match frame::read(&mut self.stream)? {
            Incoming::Reply(id, reply) if id == asked => reply.map_err(io::Error::other),
            _ => Err(malformed("the reply is to another request")),
        }
    }
}

#[derive(Default)]
pub struct Pool(Mutex<HashMap<String, Vec<(Connection, Instant)>>>);

impl Pool {
    pub fn take(&self, address: &str, timeout: Duration) -> io::Result<Connection> {
        while let Some(idle) = self.take_idle(address) {
            if is_open(idle.stream.get_ref()).unwrap_or(false) {
                set_timeout(idle.stream.get_ref(), timeout)?;
                return Ok(idle);
            }
        }
        Ok(Connection {
            stream: BufReader::with_capacity(16 << 10, connect(address, timeout)?),
            address: address.to_owned(),
            last_id: 0,
        })
    }

    fn take_idle(&self, address: &str) -> Option<Connection> {
        let mut idle = lock(&self.0);
        idle.retain(|_, connections| {
            connections.retain(|(_, since)| since.elapsed() < LONGEST_IDLE);
            !connections.is_empty()
        });
        let (connection, _) = idle.get_mut(address)?.pop()?;
        Some(connection)
    }

    /// Takes back a connection on which no reply is outstanding.
    pub fn give_back(&self, connection: Connection) {
        lock(&self.0)
            .entry(connection.address.clone())
            .or_default()
            .push((connection, Instant::now()));
    }

    /// One request to a control port.
    pub fn call<R: Numbered>(
        &self,
        address: &str,
        endpoint: &str,
        request: &impl Numbered,
        timeout: Duration,
    ) -> io::Result<R> {
        let mut connection = self.take(address, timeout)?;
        let reply = connection.ask(&envelope::control(endpoint, request))?;
        self.give_back(connection);
        envelope::from_control(&reply)
    }
}

/// An idle connection has nothing to read, unless the server has closed it.
fn is_open(stream: &TcpStream) -> io::Result<bool> {
    stream.set_nonblocking(true)?;
    let is_silent = stream
        .peek(&mut [0])
        .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
    stream.set_nonblocking(false)?;
    Ok(is_silent)
}
