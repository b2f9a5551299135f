//! One Celeborn shuffle: the files of each partition, from their reservation to their commit.
//!
//! A partition's files are numbered by *epoch*, and only the latest takes pushes. To *revive* a
//! file is to give it a successor. To *seal* a generation is to commit all of its files.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;
use std::sync::atomic::Ordering;

use firesteel_core::{Error, Result, tracing};

use super::master::Cluster;
use super::{Places, Route, StoredFile};
use crate::connection::describe;
use crate::wire::envelope::Numbered;
use crate::wire::messages::{self as wire, Location, Storage, Worker};

const PRIMARY: i32 = 0;
const REPLICA: i32 = 1;
const MOST_CALLS_AT_ONCE: usize = 32;

#[derive(Clone)]
struct File {
    partition: u32,
    epoch: u32,
    route: Route,
    /// The master's choice of disk for each copy, if it made one.
    disks: [Option<Storage>; 2],
}

impl File {
    /// A partition's first file, where the master has offered a slot for it.
    fn offered(primary: &Location) -> Self {
        let replica = primary.peer.as_ref();
        Self {
            partition: primary.partition as u32,
            epoch: 0,
            route: Route {
                primary: primary.worker(),
                replica: replica.map(|peer| peer.worker()),
            },
            disks: [
                primary.storage.clone(),
                replica.and_then(|peer| peer.storage.clone()),
            ],
        }
    }

    fn id(&self) -> String {
        format!("{}-{}", self.partition, self.epoch)
    }

    fn copies(&self) -> impl Iterator<Item = (i32, &Worker)> {
        [(PRIMARY, &self.route.primary)]
            .into_iter()
            .chain(self.route.replica.iter().map(|replica| (REPLICA, replica)))
    }

    fn location(&self, mode: i32, worker: &Worker) -> Location {
        let Worker {
            host,
            rpc_port,
            push_port,
            fetch_port,
            replicate_port,
        } = worker.clone();
        let any_disk = || Storage {
            kind: 1,
            mount_point: String::new(),
            available_kinds: wire::LOCAL_DISK,
        };
        let storage = Some(self.disks[mode as usize].clone().unwrap_or_else(any_disk));
        Location {
            mode,
            partition: self.partition as i32,
            epoch: self.epoch as i32,
            host,
            rpc_port,
            push_port,
            fetch_port,
            replicate_port,
            peer: None,
            storage,
        }
    }
}

pub struct Generation {
    id: i32,
    maps: u32,
    shuffle_key: String,
    /// By partition, in order of epoch.
    files: Vec<Vec<File>>,
    workers: Vec<Worker>,
    next_worker: usize,
    /// Once it is sealed, the names of the copies that hold something.
    committed: Option<HashSet<String>>,
}

impl Generation {
    pub fn start(cluster: &Cluster, id: i32, maps: u32, partitions: u32) -> Result<Self> {
        let offer = cluster.request_slots(id, partitions)?;
        let primaries = offer.workers.values().flat_map(|slots| &slots.primaries);
        let offered: BTreeMap<u32, File> = primaries
            .map(File::offered)
            .map(|file| (file.partition, file))
            .collect();
        if !offered.keys().copied().eq(0..partitions) {
            return Err(Error::new(
                "the Celeborn master offered other slots than were asked for",
            ));
        }
        let mut generation = Self {
            id,
            maps,
            shuffle_key: format!("{}-{id}", cluster.app_id),
            files: vec![Vec::new(); partitions as usize],
            workers: offer
                .workers
                .keys()
                .filter_map(|worker| Worker::parse(worker))
                .collect(),
            next_worker: 0,
            committed: None,
        };
        generation.reserve(cluster, offered.into_values().collect())?;
        Ok(generation)
    }

    pub fn is_sealed(&self) -> bool {
        self.committed.is_some()
    }

    fn latest(&self, partition: u32) -> Option<&File> {
        self.files.get(partition as usize)?.last()
    }

    pub fn places(&self, partitions: impl Iterator<Item = u32>) -> Places {
        let mut routes: BTreeMap<&Route, Vec<(u32, u32)>> = BTreeMap::new();
        for file in partitions.filter_map(|partition| self.latest(partition)) {
            routes
                .entry(&file.route)
                .or_default()
                .push((file.partition, file.epoch));
        }
        let routes = routes
            .into_iter()
            .map(|(route, files)| (route.clone(), files))
            .collect();
        Places {
            generation: self.id,
            shuffle_key: self.shuffle_key.clone(),
            routes,
        }
    }

    /// Gives a successor to each of these files that has none yet.
    pub fn revive(&mut self, cluster: &Cluster, files: &[(u32, u32)]) -> Result<()> {
        let is_latest = |(partition, epoch): &(u32, u32)| {
            self.latest(*partition)
                .is_some_and(|file| file.epoch == *epoch)
        };
        let full: BTreeSet<(u32, u32)> = files.iter().copied().filter(is_latest).collect();
        let avoided = cluster.avoided();
        let successors = full
            .into_iter()
            .map(|(partition, epoch)| self.place(cluster, partition, epoch + 1, &avoided));
        let successors = successors.collect::<Result<_>>()?;
        self.reserve(cluster, successors)
    }

    fn place(
        &mut self,
        cluster: &Cluster,
        partition: u32,
        epoch: u32,
        avoided: &BTreeSet<Worker>,
    ) -> Result<File> {
        let healthy: Vec<&Worker> = self
            .workers
            .iter()
            .filter(|worker| !avoided.contains(worker))
            .collect();
        let candidates = if healthy.is_empty() {
            self.workers.iter().collect()
        } else {
            healthy
        };
        self.next_worker += 1;
        let pick = |offset: usize| {
            candidates
                .get((self.next_worker + offset) % candidates.len().max(1))
                .copied()
                .cloned()
        };
        let primary = pick(0).ok_or_else(|| {
            Error::new("no Celeborn worker is left").fix("check its workers and their disks")
        })?;
        let replica = pick(1).filter(|replica| cluster.settings.replicates && *replica != primary);
        Ok(File {
            partition,
            epoch,
            route: Route { primary, replica },
            disks: [None, None],
        })
    }

    /// A worker that refuses is dropped, and its files go to others.
    fn reserve(&mut self, cluster: &Cluster, mut files: Vec<File>) -> Result<()> {
        let settings = &cluster.settings;
        while !files.is_empty() {
            if settings.replicates && files.iter().any(|file| file.route.replica.is_none()) {
                tracing::warn!(
                    "only one Celeborn worker is left, so new files of {} have no replica",
                    self.shuffle_key
                );
            }
            let refusals = refusals(call_workers(cluster, self.reservations(cluster, &files)));
            for (worker, cause) in &refusals {
                tracing::warn!("a Celeborn worker reserved nothing: {cause}");
                self.workers.retain(|other| other != worker);
                cluster.avoid(worker.clone());
            }
            let avoided = cluster.avoided();
            for file in std::mem::take(&mut files) {
                let Some(cause) = file.copies().find_map(|(_, worker)| refusals.get(worker)) else {
                    self.files[file.partition as usize].push(file.clone());
                    continue;
                };
                // The other copy may have been reserved, so its name is not used again.
                let successor = self.place(cluster, file.partition, file.epoch + 1, &avoided);
                files.push(successor.map_err(|mut error| {
                    error.message += &format!("; the last: {cause}");
                    error
                })?);
            }
        }
        Ok(())
    }

    /// What to ask of each worker that is to hold a copy of one of `files`.
    fn reservations<'a>(
        &self,
        cluster: &Cluster,
        files: &'a [File],
    ) -> BTreeMap<&'a Worker, wire::ReserveSlots> {
        let settings = &cluster.settings;
        let empty_request = || wire::ReserveSlots {
            app_id: cluster.app_id.clone(),
            shuffle_id: self.id,
            split_bytes: settings.split_bytes as i64,
            split_mode: settings.splits_hard.into(),
            user: cluster.user(),
            push_timeout_ms: settings.push_timeout.as_millis() as i64,
            may_split: true,
            ..wire::ReserveSlots::default()
        };
        let mut requests = BTreeMap::new();
        for file in files {
            for (mode, worker) in file.copies() {
                let request = requests.entry(worker).or_insert_with(empty_request);
                let other_copy = file.copies().find(|(other, _)| *other != mode);
                let location = Location {
                    peer: other_copy.map(|(other, peer)| Box::new(file.location(other, peer))),
                    ..file.location(mode, worker)
                };
                if mode == PRIMARY {
                    request.primaries.push(location);
                } else {
                    request.replicas.push(location);
                }
            }
        }
        requests
    }

    /// What to ask of each worker that holds a copy of any file.
    fn commits(&self, cluster: &Cluster) -> BTreeMap<&Worker, wire::CommitFiles> {
        let empty_request = || wire::CommitFiles {
            app_id: cluster.app_id.clone(),
            shuffle_id: self.id,
            // Workers use these only to tell a late push that its map has ended.
            map_attempts: vec![0; self.maps as usize],
            epoch: 1,
            ..wire::CommitFiles::default()
        };
        let mut requests = BTreeMap::new();
        for file in self.files.iter().flatten() {
            for (mode, worker) in file.copies() {
                let request = requests.entry(worker).or_insert_with(empty_request);
                if mode == PRIMARY {
                    request.primaries.push(file.id());
                } else {
                    request.replicas.push(file.id());
                }
            }
        }
        requests
    }

    /// A copy that cannot be committed is left out. Readers find out whether they needed it.
    pub fn seal(&mut self, cluster: &Cluster) {
        if self.is_sealed() {
            return;
        }
        let requests = self.commits(cluster);
        let mut committed = HashSet::new();
        for (worker, reply) in call_workers::<_, wire::FilesCommitted>(cluster, requests) {
            let reply = match reply {
                Ok(reply) => reply,
                Err(cause) => {
                    tracing::warn!("a Celeborn worker committed nothing: {cause}");
                    cluster.avoid(worker);
                    continue;
                }
            };
            cluster
                .written_bytes
                .fetch_add(reply.written_bytes, Ordering::Relaxed);
            cluster
                .written_files
                .fetch_add(reply.files.into(), Ordering::Relaxed);
            for (mode, ids) in [(PRIMARY, reply.primaries), (REPLICA, reply.replicas)] {
                committed.extend(ids.into_iter().map(|id| format!("{id}-{mode}")));
            }
        }
        self.committed = Some(committed);
    }

    pub fn stored(&self, partitions: Range<u32>) -> impl Iterator<Item = StoredFile> {
        let files = self
            .files
            .iter()
            .take(partitions.end as usize)
            .skip(partitions.start as usize)
            .flatten();
        let stored = files.map(|file| {
            let copies = file.copies().map(|(mode, worker)| {
                let name = format!("{}-{mode}", file.id());
                (worker.address(worker.fetch_port), name)
            });
            let copies = copies.filter(|(_, name)| {
                self.committed
                    .as_ref()
                    .is_some_and(|committed| committed.contains(name))
            });
            StoredFile {
                shuffle_key: self.shuffle_key.clone(),
                partition: file.partition,
                copies: copies.collect(),
            }
        });
        stored.filter(|file| !file.copies.is_empty())
    }
}

/// The workers that reserved nothing, each with the cause.
fn refusals(
    replies: Vec<(Worker, Result<wire::SlotsReserved, String>)>,
) -> BTreeMap<Worker, String> {
    let mut refusals = BTreeMap::new();
    for (worker, reply) in replies {
        let cause = match reply {
            Ok(reply) if reply.status == wire::SUCCESS => continue,
            Ok(refusal) => format!("{}: {}", worker.address(worker.rpc_port), refusal.reason),
            Err(cause) => cause,
        };
        refusals.insert(worker, cause);
    }
    refusals
}

/// Calls the workers in parallel. Both kinds of request may be repeated, so each gets a second try.
fn call_workers<Q: Numbered, R: Numbered>(
    cluster: &Cluster,
    requests: BTreeMap<&Worker, Q>,
) -> Vec<(Worker, Result<R, String>)> {
    let call = |(worker, request): &(&Worker, Q)| {
        let address = worker.address(worker.rpc_port);
        let attempt = || {
            cluster.pool.call(
                &address,
                "WorkerEndpoint",
                request,
                cluster.settings.control_timeout,
            )
        };
        let reply = attempt().or_else(|_| attempt());
        let reply = reply.map_err(|error| describe(&address, &error));
        ((*worker).clone(), reply)
    };
    let requests: Vec<_> = requests.into_iter().collect();
    std::thread::scope(|scope| {
        let shares = requests.chunks(requests.len().div_ceil(MOST_CALLS_AT_ONCE).max(1));
        let threads: Vec<_> = shares
            .map(|share| scope.spawn(|| share.iter().map(call).collect::<Vec<_>>()))
            .collect();
        threads
            .into_iter()
            .flat_map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect()
    })
}
