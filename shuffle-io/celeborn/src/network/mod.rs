//! A process's connections to masters, workers and the coordinator, which all of its tasks share.

mod connection;
mod servers;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use firesteel_core::Result;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;

pub use self::connection::{Connection, Reply, Stream, copy_of};
pub use self::servers::Servers;
use crate::lock;
use crate::runtime::within;
use crate::security::Secrets;
use crate::settings::Settings;

/// Well within the time after which a server or a firewall drops an idle connection.
const LONGEST_IDLE: Duration = Duration::from_secs(60);

/// What listens at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer {
    Master,
    /// The port on which a worker reserves and commits files.
    Control,
    Push,
    Fetch,
    Coordinator,
}

/// Who the application is. The driver makes them, and tasks get them in each shuffle's ticket.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    /// Unique even if the application's own id is used again.
    pub app_id: String,
    /// The coordinator answers only those who have it.
    pub token: String,
    pub secrets: Secrets,
}

impl Credentials {
    pub fn new(settings: &Settings) -> Result<Self> {
        let suffix = uuid::Uuid::new_v4().as_fields().0;
        Ok(Self {
            app_id: format!("{}-{suffix:08x}", settings.app_id),
            token: uuid::Uuid::new_v4().simple().to_string(),
            secrets: Secrets::generate(&settings.security)?,
        })
    }
}

/// Says in words what a socket's errors say in codes.
pub fn describe(address: &str, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::TimedOut => format!("{address} did not answer in time"),
        io::ErrorKind::UnexpectedEof => format!("{address} closed the connection"),
        _ => format!("{address}: {error}"),
    }
}

/// The outcome of the latest attempt to connect, and when it was last handed out.
type Slot = tokio::sync::Mutex<Option<(io::Result<Arc<Connection>>, Instant)>>;

/// A server, and which of the connections to it.
type Lane = (Peer, String, u32);

pub struct Network {
    pub settings: Arc<Settings>,
    pub credentials: Credentials,
    slots: Mutex<HashMap<Lane, Arc<Slot>>>,
}

impl Network {
    pub fn new(settings: Arc<Settings>, credentials: Credentials) -> Self {
        Self {
            settings,
            credentials,
            slots: Mutex::default(),
        }
    }

    /// A shuffle's name on Celeborn.
    pub fn shuffle_key(&self, generation: i32) -> String {
        format!("{}-{generation}", self.credentials.app_id)
    }

    /// The shared connection to a server. Those who ask while it is being opened share the outcome.
    pub async fn connection(&self, peer: Peer, address: &str) -> io::Result<Arc<Connection>> {
        let asked = Instant::now();
        let slot = self.slot(peer, address);
        let mut slot = slot.lock().await;
        match &mut *slot {
            Some((Ok(connection), last_used)) if is_usable(connection, *last_used) => {
                *last_used = Instant::now();
                return Ok(connection.clone());
            }
            Some((Err(error), failed)) if *failed > asked => return Err(copy_of(error)),
            _ => *slot = None,
        }
        let opened = self.open(peer, address).await.map(Arc::new);
        let kept = opened.as_ref().cloned().map_err(copy_of);
        *slot = Some((kept, Instant::now()));
        opened
    }

    /// The next request gets a new connection. Those that are under way keep the old one.
    pub fn disconnect(&self, peer: Peer, address: &str) {
        let is_theirs = |lane: &Lane| lane.0 == peer && lane.1 == address;
        lock(&self.slots).retain(|lane, _| !is_theirs(lane));
    }

    fn slot(&self, peer: Peer, address: &str) -> Arc<Slot> {
        let lanes = match peer {
            Peer::Push | Peer::Fetch => self.settings.connections_per_worker,
            Peer::Master | Peer::Control | Peer::Coordinator => 1,
        };
        let lane = (peer, address.to_owned(), fastrand::u32(..lanes));
        lock(&self.slots).entry(lane).or_default().clone()
    }

    /// Every connection is opened here.
    async fn open(&self, peer: Peer, address: &str) -> io::Result<Connection> {
        let timeout = match peer {
            Peer::Master | Peer::Control => self.settings.timeouts.connect_to_control,
            Peer::Push | Peer::Fetch => self.settings.timeouts.connect_to_data,
            Peer::Coordinator => self.settings.timeouts.connect_to_coordinator,
        };
        let socket = within(timeout, TcpStream::connect(address)).await?;
        socket.set_nodelay(true)?;
        let Credentials {
            app_id, secrets, ..
        } = &self.credentials;
        let security = &self.settings.security;
        let connection = Connection::new(secrets.connect(security, peer, socket).await?);
        secrets.log_in(security, peer, app_id, &connection).await?;
        if peer == Peer::Coordinator {
            let greeted = connection.ask(self.credentials.token.as_bytes(), timeout);
            greeted.await.map_err(|error| match error.kind() {
                io::ErrorKind::Other => io::Error::new(io::ErrorKind::PermissionDenied, error),
                _ => error,
            })?;
        }
        Ok(connection)
    }
}

fn is_usable(connection: &Arc<Connection>, last_used: Instant) -> bool {
    let is_in_use = || Arc::strong_count(connection) > 1 || connection.awaits_a_reply();
    connection.is_open() && (last_used.elapsed() < LONGEST_IDLE || is_in_use())
}
