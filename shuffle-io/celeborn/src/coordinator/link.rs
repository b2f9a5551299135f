//! One question a connection: a token, a line of JSON, and JSON in return.
//!
//! The token travels in the shuffle's ticket, so only tasks of this application have it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use firesteel_core::shuffle::Shuffle;
use firesteel_core::{Error, Result, serde_json, tracing};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::master::Cluster;
use super::{Coordinator, Question};
use crate::connection::{self, Pool};
use crate::settings::{COORDINATOR_PORT, Settings};

const MOST_BYTES: u64 = 256 << 20;
/// How long a caller has to prove itself and ask.
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Serialize, Deserialize)]
struct Ticket {
    addresses: Vec<String>,
    token: String,
}

/// Dropping it ends the application on Celeborn.
pub struct Server {
    coordinator: Arc<Coordinator>,
    ticket: Ticket,
    address: SocketAddr,
    is_closed: Arc<AtomicBool>,
    /// Dropping the sender stops the thread.
    heartbeats: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    pub fn start(settings: Arc<Settings>, pool: Arc<Pool>) -> Result<Self> {
        let wanted = connection::address(&settings.bind_host, settings.coordinator_port);
        let listener = TcpListener::bind(&wanted).map_err(|error| {
            Error::new(format!("cannot listen on {wanted}: {error}")).fix(format!(
                "check spark.driver.bindAddress and {COORDINATOR_PORT}"
            ))
        })?;
        let address = listener.local_addr()?;
        let mut addresses = Vec::new();
        if !address.ip().is_unspecified() {
            addresses.push(address.to_string());
        }
        let named = settings.driver_host.iter();
        addresses.extend(named.map(|host| connection::address(host, address.port())));
        let ticket = Ticket {
            addresses,
            token: uuid::Uuid::new_v4().simple().to_string(),
        };
        let interval = settings.heartbeat;
        let is_closed = Arc::new(AtomicBool::new(false));
        let coordinator = Arc::new(Coordinator::new(Cluster::new(settings, pool)));

        spawn_listener(
            listener,
            coordinator.clone(),
            ticket.token.clone(),
            is_closed.clone(),
        );
        let heartbeats = spawn_heartbeats(coordinator.clone(), interval);
        Ok(Self {
            coordinator,
            ticket,
            address,
            is_closed,
            heartbeats: Some(heartbeats),
        })
    }

    /// It is the same for every shuffle, since the coordinator learns of one from its first writer.
    pub fn ticket(&self) -> Result<String> {
        Ok(serde_json::to_string(&self.ticket)?)
    }

    pub fn remove(&self, shuffle_id: u32) -> Result<()> {
        self.coordinator.remove(shuffle_id)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::Relaxed);
        // Wakes the listener.
        let _ = TcpStream::connect_timeout(&self.address, Duration::from_secs(1));
        // A heartbeat after the farewell would bring the application back.
        if let Some((alive, heartbeats)) = self.heartbeats.take() {
            drop(alive);
            let _ = heartbeats.join();
        }
        if let Err(error) = self.coordinator.cluster.leave() {
            tracing::debug!(
                "Celeborn will remove the application's data once its heartbeats are \
                 overdue: {error}"
            );
        }
    }
}

/// Serves each caller on a thread of its own, until one calls after `is_closed` is set.
fn spawn_listener(
    listener: TcpListener,
    coordinator: Arc<Coordinator>,
    token: String,
    is_closed: Arc<AtomicBool>,
) {
    std::thread::spawn(move || {
        let callers = listener
            .incoming()
            .take_while(|_| !is_closed.load(Ordering::Relaxed));
        for caller in callers.flatten() {
            let coordinator = coordinator.clone();
            let token = token.clone();
            // If there is no thread to be had, the caller tries again.
            let _ = std::thread::Builder::new().spawn(move || serve(&caller, &coordinator, &token));
        }
    });
}

/// Sends heartbeats until the returned sender is dropped.
fn spawn_heartbeats(
    coordinator: Arc<Coordinator>,
    interval: Duration,
) -> (mpsc::Sender<()>, JoinHandle<()>) {
    let (alive, ended) = mpsc::channel();
    let thread = std::thread::spawn(move || {
        while ended.recv_timeout(interval) == Err(mpsc::RecvTimeoutError::Timeout) {
            if let Err(error) = coordinator.cluster.heartbeat() {
                tracing::warn!("a heartbeat to Celeborn failed: {error}");
            }
        }
    });
    (alive, thread)
}

fn serve(mut caller: &TcpStream, coordinator: &Coordinator, token: &str) -> io::Result<()> {
    connection::set_timeout(caller, GREETING_TIMEOUT)?;
    let mut given = vec![0; token.len()];
    caller.read_exact(&mut given)?;
    // Every byte is compared, so that the time taken tells nothing.
    let pairs = given.iter().zip(token.bytes());
    let difference = pairs.fold(0, |difference, (a, b)| difference | (a ^ b));
    if difference != 0 {
        return caller.shutdown(Shutdown::Both);
    }
    let mut line = Vec::new();
    BufReader::new(caller.take(MOST_BYTES)).read_until(b'\n', &mut line)?;
    let (shuffle_id, question) = serde_json::from_slice(&line)?;
    let answer = coordinator.answer(shuffle_id, question);
    caller.write_all(&serde_json::to_vec(&answer)?)
}

/// A task's way to the coordinator.
pub struct Link {
    ticket: Ticket,
    shuffle_id: u32,
    timeout: Duration,
}

impl Link {
    pub fn new(shuffle: &Shuffle, settings: &Settings) -> Result<Self> {
        let ticket = serde_json::from_str(&shuffle.ticket)
            .map_err(|_| Error::new("the shuffle was not registered with Celeborn"))?;
        // An answer may wait for masters and workers that each take their time.
        Ok(Self {
            ticket,
            shuffle_id: shuffle.id,
            timeout: settings.control_timeout * 10,
        })
    }

    /// Every question may be asked twice.
    pub fn ask<A: DeserializeOwned>(&self, question: &Question) -> Result<A> {
        let request = format!(
            "{}{}\n",
            self.ticket.token,
            serde_json::to_string(&(self.shuffle_id, question))?
        );
        let exchange = |address: &str| -> io::Result<Result<A>> {
            let mut stream = connection::connect(address, self.timeout)?;
            let mut answer = Vec::new();
            stream.write_all(request.as_bytes())?;
            stream.take(MOST_BYTES).read_to_end(&mut answer)?;
            Ok(serde_json::from_slice(&answer)?)
        };
        let mut causes = Vec::new();
        let addresses = self.ticket.addresses.iter();
        let each_twice = addresses.flat_map(|address| [address, address]);
        for address in each_twice {
            match exchange(address) {
                Ok(answer) => return answer,
                Err(error) => causes.push(connection::describe(address, &error)),
            }
        }
        causes.dedup();
        Err(Error::new(format!(
            "the driver's shuffle coordinator does not answer: {}",
            causes.join("; ")
        ))
        .fix(format!(
            "let executors reach it; {COORDINATOR_PORT} fixes its port"
        )))
    }
}
