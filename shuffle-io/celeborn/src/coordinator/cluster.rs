//! The application's calls to Celeborn's masters and to its workers' control ports.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use firesteel_core::{Error, Result, tracing};
use tokio::sync::{Notify, Semaphore};

use super::health::Health;
use crate::executor::NOTHING_LOST;
use crate::lock;
use crate::network::{Network, Peer, Servers};
use crate::patience::{Patience, Wait};
use crate::security::{AUTHENTICATE, TLS};
use crate::settings::{ENDPOINTS, QUOTA, QUOTA_INTERRUPTS, REPLICATE, Settings};
use crate::wire::envelope::{self, Numbered};
use crate::wire::messages::{self as wire, SlotsOffered, User, Worker};

/// A commit takes some bytes for each map, so only so many requests are in memory at once.
const MOST_REQUESTS_IN_MEMORY: usize = 32;
/// More slots would show no more workers.
const MOST_SLOTS_TO_FIND_WORKERS: usize = 1000;

pub struct Cluster {
    pub network: Network,
    /// Brings the next heartbeat forward, when a worker may have begun to stop.
    pub suspicion: Notify,
    masters: Servers,
    health: Mutex<Health>,
    registered: Mutex<BTreeSet<i32>>,
    has_had_slots: AtomicBool,
    has_told_of_loss: AtomicBool,
    /// The master's reason, while it wants the application stopped.
    quota_excess: Mutex<Option<String>>,
    requests_in_memory: Semaphore,
    commits: AtomicI64,
    /// Since the last heartbeat. The master estimates the size of partitions from them.
    written_bytes: AtomicI64,
    written_files: AtomicI64,
}

/// The form that a master with followers needs.
fn request_id() -> String {
    format!("{}#0", uuid::Uuid::new_v4())
}

impl Cluster {
    pub fn new(network: Network) -> Self {
        let settings = &network.settings;
        let addresses = settings.masters.clone();
        Self {
            masters: Servers::new(Peer::Master, addresses, settings.timeouts.master),
            health: Mutex::new(Health::new(settings.avoidance)),
            network,
            suspicion: Notify::new(),
            registered: Mutex::default(),
            has_had_slots: AtomicBool::new(false),
            has_told_of_loss: AtomicBool::new(false),
            quota_excess: Mutex::default(),
            requests_in_memory: Semaphore::new(MOST_REQUESTS_IN_MEMORY),
            commits: AtomicI64::new(0),
            written_bytes: AtomicI64::new(0),
            written_files: AtomicI64::new(0),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.network.settings
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        lock(&self.health)
    }

    pub fn app_id(&self) -> String {
        self.network.credentials.app_id.clone()
    }

    pub fn user(&self) -> Option<User> {
        Some(User {
            tenant: self.settings().tenant.clone(),
            name: self.settings().user.clone(),
        })
    }

    /// A worker answers a commit whose number it has seen with the reply that it gave then.
    pub fn next_commit_number(&self) -> i64 {
        self.commits.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub fn count_committed(&self, reply: &wire::FilesCommitted) {
        let files = reply.files.into();
        self.written_files.fetch_add(files, Ordering::Relaxed);
        let bytes = reply.written_bytes;
        self.written_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    pub async fn call_worker<Q: Numbered, R: Numbered>(
        &self,
        worker: &Worker,
        request: impl FnOnce() -> Q,
        timeout: Duration,
    ) -> io::Result<R> {
        let address = worker.address(worker.rpc_port);
        let connection = self.network.connection(Peer::Control, &address).await?;
        let reply = {
            let _room = self.requests_in_memory.acquire().await;
            let body = envelope::control("WorkerEndpoint", &request());
            connection.request(&body, None, timeout).await?
        };
        let sent = Instant::now();
        let outcome = reply.wait().await.map_err(|error| match error.kind() {
            // One slow commit ends the connection, which says little about the other requests.
            io::ErrorKind::TimedOut if sent.elapsed() < timeout => io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "another request on the connection got no answer in time",
            ),
            _ => error,
        });
        envelope::from_outcome(outcome)
    }

    async fn ask_masters<R: Numbered>(
        &self,
        request: &impl Numbered,
        patience: Patience,
    ) -> io::Result<R> {
        let body = envelope::control("MasterEndpoint", request);
        let asked = self
            .masters
            .ask(&self.network, &body, envelope::from_outcome, patience);
        asked.await
    }

    async fn call<R: Numbered>(&self, request: &impl Numbered, patience: Patience) -> Result<R> {
        let reply = self.ask_masters(request, patience).await;
        reply.map_err(|causes| no_master(&causes))
    }

    /// Celeborn leaves it to clients to start no shuffle beyond a quota.
    pub async fn check_quota(&self) -> Result<()> {
        if !self.settings().checks_quota {
            return Ok(());
        }
        let request = wire::CheckQuota { user: self.user() };
        let patience = self.settings().retries.master;
        let quota: wire::QuotaChecked = self.call(&request, patience).await?;
        if quota.has_room {
            return Ok(());
        }
        let Settings { tenant, user, .. } = self.settings();
        let message = format!(
            "Celeborn takes no new shuffle of the user {user} of the tenant {tenant}: {}",
            quota.reason
        );
        Err(Error::at(QUOTA.name(), message).fix("free some space, or have the quota raised"))
    }

    pub fn check_not_interrupted(&self) -> Result<()> {
        let Some(reason) = &*lock(&self.quota_excess) else {
            return Ok(());
        };
        let message = format!("Celeborn stops the application, though {NOTHING_LOST}: {reason}");
        let error = Error::at(QUOTA_INTERRUPTS.name(), message);
        Err(error.fix("shuffle less, or have the quota raised"))
    }

    fn slot_request(&self, shuffle_id: i32, partitions: Vec<i32>) -> wire::RequestSlots {
        let settings = self.settings();
        wire::RequestSlots {
            app_id: self.app_id(),
            shuffle_id,
            partitions,
            hostname: settings.bind_host.clone(),
            replicates: settings.replicates,
            request_id: String::new(),
            user: self.user(),
            is_rack_aware: settings.is_rack_aware,
            most_workers: settings.most_workers.try_into().unwrap_or(i32::MAX),
            storage_kinds: wire::LOCAL_DISK,
            excluded: self.health().failed(),
            tags: settings.tags.clone(),
        }
    }

    /// An offer registers the shuffle. It has spare workers too, with no slots.
    async fn ask_for_slots(
        &self,
        request: &mut wire::RequestSlots,
        patience: Patience,
    ) -> Result<SlotsOffered> {
        request.request_id = request_id();
        let mut offer: SlotsOffered = self.call(request, patience).await?;
        // Avoidance is a guess, so those workers get another chance before anything is given up.
        if offer.status != wire::SUCCESS && !request.excluded.is_empty() {
            request.excluded = Vec::new();
            request.request_id = request_id();
            offer = self.call(request, patience).await?;
        }
        if offer.status == wire::SUCCESS {
            lock(&self.registered).insert(request.shuffle_id);
            self.has_had_slots.store(true, Ordering::Relaxed);
            for worker in offer.workers.keys().filter_map(|id| Worker::parse(id)) {
                self.health().note_offered(&worker);
            }
        }
        Ok(offer)
    }

    /// The slots for a new shuffle. It waits for workers if there are none.
    pub async fn first_offer(&self, shuffle_id: i32, partitions: u32) -> Result<SlotsOffered> {
        let retries = &self.settings().retries;
        let mut wait = Wait::new(retries.offer);
        loop {
            let mut request = self.slot_request(shuffle_id, (0..partitions as i32).collect());
            let mut offer = self.ask_for_slots(&mut request, retries.master).await?;
            // A cluster that has lost a worker is not to be mistaken for one that is too small.
            let has_lost_workers = !self.health().are_all_fit();
            if offer.status != wire::SUCCESS && request.replicates && has_lost_workers {
                request.replicates = false;
                offer = self.ask_for_slots(&mut request, retries.master).await?;
            }
            if offer.status == wire::SUCCESS {
                return Ok(offer);
            }
            let error = no_room(offer.status, request.replicates);
            if !wait.has_begun() {
                tracing::warn!("{}; waiting for one", error.message);
            }
            self.suspicion.notify_one();
            if !wait.pause().await {
                return Err(error);
            }
        }
    }

    /// An offer for its workers alone, which include any that have joined.
    pub async fn later_offer(&self, shuffle_id: i32, partitions: &[u32]) -> Result<SlotsOffered> {
        let some = partitions.iter().take(MOST_SLOTS_TO_FIND_WORKERS);
        let mut request = self.slot_request(shuffle_id, some.map(|id| *id as i32).collect());
        request.replicates = false;
        self.ask_for_slots(&mut request, Patience::NONE).await
    }

    pub async fn unregister(&self, shuffle_id: i32) -> Result<()> {
        if !lock(&self.registered).remove(&shuffle_id) {
            return Ok(());
        }
        let request = wire::UnregisterShuffle {
            app_id: self.app_id(),
            shuffle_id,
            request_id: request_id(),
        };
        let patience = self.settings().retries.master;
        let reply = self.call::<wire::ShuffleUnregistered>(&request, patience);
        reply.await.map(drop)
    }

    /// A master stops only applications that have said that they may be stopped.
    pub async fn consent_to_interruption(&self) -> Result<()> {
        let key = format!("celeborn.{}", QUOTA_INTERRUPTS.0[0]);
        let request = wire::DescribeApplication {
            app_id: self.app_id(),
            user: self.user(),
            facts: [(key, true.to_string())].into(),
            request_id: request_id(),
        };
        let reply = self.call::<wire::Noted>(&request, Patience::NONE);
        reply.await.map(drop)
    }

    /// A master drops an application that falls silent, and workers delete what the master does not
    /// know.
    pub async fn heartbeat(&self) -> Result<()> {
        let registered_before = lock(&self.registered).clone();
        let heartbeat = wire::Heartbeat {
            app_id: self.app_id(),
            written_bytes: self.written_bytes.swap(0, Ordering::Relaxed),
            files: self.written_files.swap(0, Ordering::Relaxed),
            request_id: request_id(),
            wants_reply: true,
        };
        let reply: wire::HeartbeatReply = self.call(&heartbeat, Patience::NONE).await?;
        self.health().excluded = reply.excluded.into_iter().collect();
        self.health().stopping = reply.shutting_down.into_iter().collect();
        if self.settings().quota_interrupts {
            let exceeded = reply.quota.filter(|quota| !quota.has_room);
            *lock(&self.quota_excess) = exceeded.map(|quota| quota.reason);
        }
        let known: BTreeSet<i32> = reply.shuffles.into_iter().collect();
        let lost: Vec<i32> = lock(&self.registered)
            .intersection(&registered_before)
            .copied()
            .filter(|id| !known.contains(id))
            .collect();
        if lost.is_empty() {
            return Ok(());
        }
        self.restore(lost).await
    }

    /// A failure is tried again soon, since workers delete what the master does not know.
    async fn restore(&self, shuffles: Vec<i32>) -> Result<()> {
        let request = wire::ReviseLostShuffles {
            app_id: self.app_id(),
            shuffles,
            request_id: request_id(),
        };
        let reply = self.ask_masters::<wire::LostShufflesRevised>(&request, Patience::NONE);
        match reply.await {
            Ok(reply) if reply.is_done => Ok(()),
            Ok(_) => Err(Error::new(
                "the master did not take back the shuffles that it had lost",
            )),
            Err(causes) if envelope::is_unknown_request(&causes) => {
                if !self.has_told_of_loss.swap(true, Ordering::Relaxed) {
                    tracing::warn!(
                        "the Celeborn master has lost this application's shuffles, and before 0.7 \
                         cannot take them back, so Spark may run their maps again"
                    );
                }
                Ok(())
            }
            Err(causes) => Err(no_master(&causes)),
        }
    }

    /// Has the master remove all that the application has left.
    pub async fn leave(&self, limit: Duration) -> Result<()> {
        let request = wire::ApplicationLost {
            app_id: self.app_id(),
            request_id: request_id(),
        };
        let mut patience = Patience::NONE;
        if self.has_had_slots.load(Ordering::Relaxed) {
            patience.limit = limit.min(self.settings().retries.master.limit);
        }
        let reply = self.call::<wire::ApplicationForgotten>(&request, patience);
        reply.await.map(drop)
    }
}

fn no_master(causes: &io::Error) -> Error {
    let fix = match causes.kind() {
        io::ErrorKind::Unsupported => "upgrade Celeborn, or use its Java client with \
             spark.firesteel.shuffle.native=false"
            .to_owned(),
        _ => format!(
            "check the addresses, and that {} and {} are as the cluster needs them",
            AUTHENTICATE.name(),
            TLS.name()
        ),
    };
    Error::at(ENDPOINTS.name(), format!("no master answers: {causes}")).fix(fix)
}

fn no_room(status: i32, replicates: bool) -> Error {
    if status == wire::SLOT_NOT_AVAILABLE && replicates {
        return Error::at(REPLICATE.name(), "Celeborn has no two workers with room")
            .fix("add a worker, or turn replication off");
    }
    Error::new(format!(
        "Celeborn has no worker with room (status {status})"
    ))
    .fix("check its workers and their disks")
}
