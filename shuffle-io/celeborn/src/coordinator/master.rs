//! The application's calls to Celeborn's masters, and which workers it avoids.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use firesteel_core::{Error, Result, tracing};

use crate::connection::{Pool, describe};
use crate::lock;
use crate::settings::{ENDPOINTS, REPLICATE, Settings};
use crate::wire::envelope::Numbered;
use crate::wire::messages::{self as wire, User, Worker};

/// How long a worker that failed gets no new files, if there are others.
const AVOIDANCE: Duration = Duration::from_secs(180);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// With doubling pauses, this outlasts an election.
const ROUNDS: u32 = 8;

pub struct Cluster {
    pub settings: Arc<Settings>,
    pub pool: Arc<Pool>,
    /// Unique even if the application's own id is used again.
    pub app_id: String,
    /// Since the last heartbeat. The master estimates the size of partitions from them.
    pub written_bytes: AtomicI64,
    pub written_files: AtomicI64,
    leader: AtomicUsize,
    registered: Mutex<BTreeSet<i32>>,
    avoided: Mutex<BTreeMap<Worker, Instant>>,
}

/// The form that a master with followers needs.
fn request_id() -> String {
    format!("{}#0", uuid::Uuid::new_v4())
}

impl Cluster {
    pub fn new(settings: Arc<Settings>, pool: Arc<Pool>) -> Self {
        let app_id = format!(
            "{}-{:08x}",
            settings.app_id,
            uuid::Uuid::new_v4().as_fields().0
        );
        Self {
            settings,
            pool,
            app_id,
            written_bytes: AtomicI64::new(0),
            written_files: AtomicI64::new(0),
            leader: AtomicUsize::new(0),
            registered: Mutex::default(),
            avoided: Mutex::default(),
        }
    }

    pub fn user(&self) -> Option<User> {
        Some(User {
            tenant: self.settings.tenant.clone(),
            name: self.settings.user.clone(),
        })
    }

    pub fn avoid(&self, worker: Worker) {
        lock(&self.avoided).insert(worker, Instant::now());
    }

    pub fn avoided(&self) -> BTreeSet<Worker> {
        lock(&self.avoided)
            .iter()
            .filter(|(_, since)| since.elapsed() < AVOIDANCE)
            .map(|(worker, _)| worker.clone())
            .collect()
    }

    /// Tries each master in turn, starting with the one that last answered.
    fn call<R: Numbered>(&self, request: &impl Numbered, rounds: u32) -> Result<R> {
        let masters = &self.settings.masters;
        let started = Instant::now();
        let mut causes = Vec::new();
        for round in 0..ROUNDS {
            causes.clear();
            let first = self.leader.load(Ordering::Relaxed);
            for index in (first..first + masters.len()).map(|index| index % masters.len()) {
                match self.pool.call(
                    &masters[index],
                    "MasterEndpoint",
                    request,
                    self.settings.control_timeout,
                ) {
                    Ok(reply) => {
                        self.leader.store(index, Ordering::Relaxed);
                        return Ok(reply);
                    }
                    Err(error) => causes.push(describe(&masters[index], &error)),
                }
            }
            // Followers without a leader will soon have one, so even a request that may fail waits
            // for that.
            let is_election = causes
                .iter()
                .any(|cause| cause.contains("MasterNotLeaderException"));
            let most_rounds = if is_election { ROUNDS } else { rounds };
            if round + 1 >= most_rounds || started.elapsed() > self.settings.control_timeout {
                break;
            }
            std::thread::sleep(FIRST_PAUSE * 2u32.pow(round));
        }
        Err(Error::at(
            ENDPOINTS,
            format!("no master answers: {}", causes.join("; ")),
        )
        .fix(
            "check the addresses; a cluster that demands authentication or TLS \
             needs Celeborn's Java client",
        ))
    }

    /// Registers the shuffle. The offer has spare workers too, with no slots.
    pub fn request_slots(&self, shuffle_id: i32, partitions: u32) -> Result<wire::SlotsOffered> {
        let mut request = wire::RequestSlots {
            app_id: self.app_id.clone(),
            shuffle_id,
            partitions: (0..partitions as i32).collect(),
            hostname: self.settings.bind_host.clone(),
            replicates: self.settings.replicates,
            request_id: request_id(),
            user: self.user(),
            storage_kinds: wire::LOCAL_DISK,
            excluded: self.avoided().into_iter().collect(),
            tags: self.settings.tags.clone(),
        };
        let mut offer: wire::SlotsOffered = self.call(&request, ROUNDS)?;
        // Avoidance is a guess, so those workers get another chance before anything is given up.
        if offer.status != wire::SUCCESS && !request.excluded.is_empty() {
            request.excluded = Vec::new();
            request.request_id = request_id();
            offer = self.call(&request, ROUNDS)?;
            if offer.status != wire::SUCCESS && request.replicates {
                tracing::warn!(
                    "too few Celeborn workers are left for replicas; shuffle {shuffle_id} has none"
                );
                request.replicates = false;
                request.request_id = request_id();
                offer = self.call(&request, ROUNDS)?;
            }
        }
        match offer.status {
            wire::SUCCESS => lock(&self.registered).insert(shuffle_id),
            wire::SLOT_NOT_AVAILABLE if request.replicates => {
                return Err(
                    Error::at(REPLICATE, "Celeborn has no two workers with room")
                        .fix("add a worker, or turn replication off"),
                );
            }
            status => {
                return Err(Error::new(format!(
                    "Celeborn has no worker with room (status {status})"
                ))
                .fix("check its workers and their disks"));
            }
        };
        Ok(offer)
    }

    /// Gives back the slots of a shuffle that could not start, if it got any.
    pub fn abandon(&self, shuffle_id: i32) {
        if lock(&self.registered).contains(&shuffle_id) {
            let _ = self.unregister(shuffle_id);
        }
    }

    pub fn unregister(&self, shuffle_id: i32) -> Result<()> {
        lock(&self.registered).remove(&shuffle_id);
        let request = wire::UnregisterShuffle {
            app_id: self.app_id.clone(),
            shuffle_id,
            request_id: request_id(),
        };
        self.call::<wire::ShuffleUnregistered>(&request, 2)?;
        Ok(())
    }

    /// A master drops an application that falls silent, and workers delete what the master does not
    /// know.
    pub fn heartbeat(&self) -> Result<()> {
        let app_id = self.app_id.clone();
        let registered_before = lock(&self.registered).clone();
        let written_bytes = self.written_bytes.swap(0, Ordering::Relaxed);
        let files = self.written_files.swap(0, Ordering::Relaxed);
        let heartbeat = wire::Heartbeat {
            app_id: app_id.clone(),
            written_bytes,
            files,
            request_id: request_id(),
            wants_reply: true,
        };
        let reply: wire::HeartbeatReply = self.call(&heartbeat, 1)?;
        for worker in reply.excluded.into_iter().chain(reply.shutting_down) {
            self.avoid(worker);
        }
        let shuffles: Vec<i32> = lock(&self.registered)
            .intersection(&registered_before)
            .copied()
            .filter(|id| !reply.shuffles.contains(id))
            .collect();
        if !shuffles.is_empty() {
            let request = wire::ReviseLostShuffles {
                app_id,
                shuffles,
                request_id: request_id(),
            };
            self.call::<wire::LostShufflesRevised>(&request, 1)?;
        }
        Ok(())
    }

    pub fn leave(&self) -> Result<()> {
        let request = wire::ApplicationLost {
            app_id: self.app_id.clone(),
            request_id: request_id(),
        };
        self.call::<wire::ApplicationForgotten>(&request, 1)?;
        Ok(())
    }
}
