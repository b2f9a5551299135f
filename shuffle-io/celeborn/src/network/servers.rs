//! Several addresses of which one will do: the masters, or the names of the coordinator.

use std::collections::VecDeque;
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use firesteel_core::tracing;

use super::{Network, Peer, describe};
use crate::lock;
use crate::patience::{Patience, Wait, is_lasting};
use crate::wire::envelope::{is_follower_s_refusal, suggested_leader};

pub struct Servers {
    peer: Peer,
    addresses: Vec<String>,
    timeout: Duration,
    /// It may be a leader that only a follower has named.
    last_to_answer: Mutex<Option<String>>,
}

impl Servers {
    pub fn new(peer: Peer, addresses: Vec<String>, timeout: Duration) -> Self {
        Self {
            peer,
            addresses,
            timeout,
            last_to_answer: Mutex::default(),
        }
    }

    /// Asks each in turn until `decode` takes a reply. The error says what became of each.
    pub async fn ask<T>(
        &self,
        network: &Network,
        body: &[u8],
        decode: fn(io::Result<Vec<u8>>) -> io::Result<T>,
        patience: Patience,
    ) -> io::Result<T> {
        let mut wait = Wait::new(patience);
        loop {
            let failures = match self.ask_each(network, body, decode).await {
                Ok(reply) => return Ok(reply),
                Err(failures) => failures,
            };
            let error = summary(&failures);
            let is_hopeless = failures.iter().all(|(_, error)| is_lasting(error));
            let is_first = !wait.has_begun();
            if is_hopeless || wait.runs_out() {
                return Err(error);
            }
            if is_first {
                let seconds = patience.limit.as_secs();
                tracing::warn!("{error}; trying again for {seconds} s");
            }
            wait.sleep().await;
        }
    }

    async fn ask_each<T>(
        &self,
        network: &Network,
        body: &[u8],
        decode: fn(io::Result<Vec<u8>>) -> io::Result<T>,
    ) -> Result<T, Vec<(String, io::Error)>> {
        let mut failures: Vec<(String, io::Error)> = Vec::new();
        let mut queue = VecDeque::from_iter(lock(&self.last_to_answer).clone());
        queue.extend(self.addresses.iter().cloned());
        while let Some(address) = queue.pop_front() {
            if failures.iter().any(|(tried, _)| *tried == address) {
                continue;
            }
            let reply = match network.connection(self.peer, &address).await {
                Ok(connection) => connection.ask(body, self.timeout).await,
                Err(error) => Err(error),
            };
            let error = match decode(reply) {
                Ok(reply) => {
                    *lock(&self.last_to_answer) = Some(address);
                    return Ok(reply);
                }
                Err(error) => error,
            };
            if is_follower_s_refusal(&error) {
                // The address may be a Service's, where a new connection can reach another master.
                network.disconnect(self.peer, &address);
                for leader in suggested_leader(&error).into_iter().rev() {
                    queue.push_front(leader);
                }
            }
            failures.push((address, error));
        }
        Err(failures)
    }
}

/// It has the kind of a lasting failure if there is one, since that tells what to fix.
fn summary(failures: &[(String, io::Error)]) -> io::Error {
    let lasting = failures.iter().find(|(_, error)| is_lasting(error));
    let kind = lasting.map_or(io::ErrorKind::Other, |(_, error)| error.kind());
    let causes = failures
        .iter()
        .map(|(address, error)| describe(address, error));
    io::Error::new(kind, causes.collect::<Vec<_>>().join("; "))
}
