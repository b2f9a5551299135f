//! Pushes a map's batches: merged by route, pipelined, and sent elsewhere when a file is full or
//! fails.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use firesteel_core::shuffle::{Attempt, MapOutput, MapWriter};
use firesteel_core::{Error, Result};

use crate::connection::{Connection, Pool, describe};
use crate::coordinator::{Link, Places, Question, Route};
use crate::settings::Settings;
use crate::wire::block::{Encoder, Header};
use crate::wire::frame::{self, Incoming};
use crate::wire::messages::{self as wire, Splits, Worker};
use crate::wire::{envelope, malformed};

const PUSH_BYTES: usize = 256 << 10;
/// Together these bound a task's memory. Past the second, the task waits for the workers.
const MOST_WAITING_BYTES: usize = 4 << 20;
const MOST_UNACKNOWLEDGED_BYTES: usize = 4 << 20;
const CONGESTION_PAUSE: Duration = Duration::from_millis(20);
/// A file that is full at once, again and again, means that no disk has room.
const MOST_SPLITS: u32 = 100;

/// Batches for one partition, and how often they have been turned away.
#[derive(Default)]
struct Parcel {
    bytes: Vec<u8>,
    failures: u32,
    splits: u32,
}

/// What waits to go by one route.
struct Outbox {
    route: Route,
    parcels: BTreeMap<u32, Parcel>,
    bytes: usize,
}

/// One request to a worker, with parcels from one outbox.
struct Push {
    route: Route,
    /// Each with its partition and the epoch that it went to.
    parcels: Vec<(u32, u32, Parcel)>,
    bytes: usize,
}

#[derive(Clone, Default)]
struct Partition {
    epoch: u32,
    outbox: usize,
    batches: i32,
    bytes: u64,
}

/// A connection to a worker, and the pushes on it that await a reply, by request id.
struct Pipeline {
    connection: Connection,
    unacknowledged: HashMap<u64, Push>,
}

impl Pipeline {
    /// The next reply, with the push that it answers.
    fn read_reply(&mut self) -> io::Result<(Push, Result<Vec<u8>, String>)> {
        match frame::read(&mut self.connection.stream)? {
            Incoming::Reply(id, reply) => {
                let push = self.unacknowledged.remove(&id);
                let push = push.ok_or_else(|| malformed("a reply is to no push"))?;
                Ok((push, reply))
            }
            Incoming::Chunk { .. } => Err(malformed("a chunk came in reply to a push")),
        }
    }
}

pub struct Writer {
    settings: Arc<Settings>,
    pool: Arc<Pool>,
    link: Link,
    attempt: Attempt,
    generation: i32,
    shuffle_key: String,
    encoder: Encoder,
    partitions: Vec<Partition>,
    outboxes: Vec<Outbox>,
    /// By push address.
    pipelines: HashMap<String, Pipeline>,
    /// The address of each unacknowledged push, oldest first.
    sent: VecDeque<String>,
    waiting_bytes: usize,
    unacknowledged_bytes: usize,
}

impl Writer {
    pub fn new(settings: Arc<Settings>, pool: Arc<Pool>, output: &MapOutput) -> Result<Self> {
        let link = Link::new(&output.shuffle, &settings)?;
        let places: Places = link.ask(&Question::Write {
            maps: output.shuffle.maps,
            partitions: output.shuffle.partitions,
        })?;
        let mut writer = Self {
            encoder: Encoder::new(settings.codec)?,
            settings,
            pool,
            link,
            attempt: output.attempt,
            generation: places.generation,
            shuffle_key: places.shuffle_key.clone(),
            partitions: vec![Partition::default(); output.shuffle.partitions as usize],
            outboxes: Vec::new(),
            pipelines: HashMap::new(),
            sent: VecDeque::new(),
            waiting_bytes: 0,
            unacknowledged_bytes: 0,
        };
        writer.redirect(places);
        Ok(writer)
    }

    fn header(&self, batch: i32) -> Header {
        Header {
            map: self.attempt.index as i32,
            attempt: self.attempt.id as i32,
            batch,
        }
    }

    /// The index of the route's outbox, which is added if there is none.
    fn outbox_for(&mut self, route: Route) -> usize {
        if let Some(index) = self
            .outboxes
            .iter()
            .position(|outbox| outbox.route == route)
        {
            return index;
        }
        self.outboxes.push(Outbox {
            route,
            parcels: BTreeMap::new(),
            bytes: 0,
        });
        self.outboxes.len() - 1
    }

    /// Points partitions at new files, and moves what waits for them to the new files' outboxes.
    fn redirect(&mut self, places: Places) {
        for (route, files) in places.routes {
            let outbox = self.outbox_for(route);
            for (partition, epoch) in files {
                let Some(state) = self.partitions.get_mut(partition as usize) else {
                    continue;
                };
                let old = &mut self.outboxes[state.outbox];
                state.outbox = outbox;
                state.epoch = epoch;
                if let Some(parcel) = old.parcels.remove(&partition) {
                    old.bytes -= parcel.bytes.len();
                    self.waiting_bytes -= parcel.bytes.len();
                    self.post(partition, parcel);
                }
            }
        }
    }

    /// Adds a parcel to what waits in its partition's outbox.
    fn post(&mut self, partition: u32, mut parcel: Parcel) {
        let outbox = &mut self.outboxes[self.partitions[partition as usize].outbox];
        outbox.bytes += parcel.bytes.len();
        self.waiting_bytes += parcel.bytes.len();
        let held = outbox.parcels.entry(partition).or_default();
        held.failures = held.failures.max(parcel.failures);
        held.splits = held.splits.max(parcel.splits);
        if held.bytes.is_empty() {
            held.bytes = parcel.bytes
        } else {
            held.bytes.append(&mut parcel.bytes)
        }
    }

    /// Sends every outbox that holds at least so much, and waits if too much is then on its way.
    fn flush(&mut self, least_bytes: usize) -> Result<()> {
        while let Some(outbox) = self
            .outboxes
            .iter_mut()
            .find(|outbox| outbox.bytes >= least_bytes)
        {
            let mut parcels = Vec::new();
            let mut bytes = 0;
            while bytes < 2 * PUSH_BYTES
                && let Some((partition, parcel)) = outbox.parcels.pop_first()
            {
                bytes += parcel.bytes.len();
                parcels.push((partition, self.partitions[partition as usize].epoch, parcel));
            }
            outbox.bytes -= bytes;
            self.waiting_bytes -= bytes;
            let push = Push {
                route: outbox.route.clone(),
                parcels,
                bytes,
            };
            self.send(push)?;
            while self.unacknowledged_bytes > MOST_UNACKNOWLEDGED_BYTES {
                self.receive()?;
            }
        }
        Ok(())
    }

    fn send(&mut self, push: Push) -> Result<()> {
        let address = push.route.primary.address(push.route.primary.push_port);
        let pipeline = match self.pipelines.entry(address.clone()) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(slot) => match self.pool.take(&address, self.settings.push_timeout) {
                Ok(connection) => slot.insert(Pipeline {
                    connection,
                    unacknowledged: HashMap::new(),
                }),
                Err(error) => return self.fail(push, &describe(&address, &error)),
            },
        };
        let id = pipeline.connection.next_id();
        let files: Vec<_> = push
            .parcels
            .iter()
            .map(|(partition, epoch, parcel)| (format!("{partition}-{epoch}"), parcel.bytes.len()))
            .collect();
        let start = frame::merged_push(id, &self.shuffle_key, &files);
        let parts: Vec<&[u8]> = [&start[..]]
            .into_iter()
            .chain(push.parcels.iter().map(|(_, _, parcel)| &parcel.bytes[..]))
            .collect();
        let outcome = pipeline.connection.send(&parts);
        self.unacknowledged_bytes += push.bytes;
        pipeline.unacknowledged.insert(id, push);
        self.sent.push_back(address.clone());
        outcome.or_else(|error| self.break_off(&address, &error))
    }

    /// Takes one reply from the worker that has been waited for longest.
    fn receive(&mut self) -> Result<()> {
        let Some(address) = self.sent.pop_front() else {
            return Ok(());
        };
        let Some(pipeline) = self.pipelines.get_mut(&address) else {
            return Ok(());
        };
        let (push, reply) = match pipeline.read_reply() {
            Ok(answered) => answered,
            Err(error) => return self.break_off(&address, &error),
        };
        self.unacknowledged_bytes -= push.bytes;
        let outcome = reply.and_then(|reply| {
            statuses(&reply, push.parcels.len()).map_err(|error| error.to_string())
        });
        match outcome {
            Ok(statuses) => self.acknowledge(push, &statuses),
            Err(cause) => self.fail(push, &format!("{address}: {cause}")),
        }
    }

    fn acknowledge(&mut self, push: Push, statuses: &[i32]) -> Result<()> {
        if statuses.contains(&wire::MAP_ENDED) {
            return Err(Error::new(
                "the shuffle is being read already, so this attempt is too late",
            ));
        }
        if statuses
            .iter()
            .any(|status| wire::CONGESTED.contains(status))
        {
            std::thread::sleep(CONGESTION_PAUSE);
        }
        let mut full = Vec::new();
        for ((partition, epoch, mut parcel), status) in push.parcels.into_iter().zip(statuses) {
            if matches!(*status, wire::HARD_SPLIT | wire::SOFT_SPLIT) {
                full.push((partition, epoch));
            }
            if *status == wire::HARD_SPLIT {
                parcel.splits += 1;
                if parcel.splits > MOST_SPLITS {
                    return Err(Error::new("every new Celeborn file is full at once")
                        .fix("check the workers' disks"));
                }
                self.post(partition, parcel);
            }
        }
        self.revive(full, None)
    }

    /// Gives up a connection, and fails every push on it that has had no reply.
    fn break_off(&mut self, address: &str, error: &io::Error) -> Result<()> {
        self.sent.retain(|other| other != address);
        let Some(pipeline) = self.pipelines.remove(address) else {
            return Ok(());
        };
        // The connection closes before its pushes are tried again.
        drop(pipeline.connection);
        for push in pipeline.unacknowledged.into_values() {
            self.unacknowledged_bytes -= push.bytes;
            self.fail(push, &describe(address, error))?;
        }
        Ok(())
    }

    /// The batches may have been written all the same. Readers drop repeats.
    fn fail(&mut self, push: Push, cause: &str) -> Result<()> {
        let mut failed = Vec::new();
        for (partition, epoch, mut parcel) in push.parcels {
            parcel.failures += 1;
            if parcel.failures > self.settings.most_revivals {
                return Err(Error::new(format!(
                    "a push to Celeborn failed {} times; the last: {cause}",
                    parcel.failures
                )));
            }
            failed.push((partition, epoch));
            self.post(partition, parcel);
        }
        let Route { primary, replica } = push.route;
        let at_fault = match replica {
            Some(replica) if cause.contains("REPLICA") => replica,
            _ => primary,
        };
        self.revive(failed, Some(at_fault))
    }

    /// Asks the coordinator for a successor to each of these files that is still in use.
    fn revive(&mut self, mut files: Vec<(u32, u32)>, at_fault: Option<Worker>) -> Result<()> {
        files.retain(|(partition, epoch)| self.partitions[*partition as usize].epoch == *epoch);
        if !files.is_empty() {
            let places = self.link.ask(&Question::Revive {
                generation: self.generation,
                files,
                at_fault,
            })?;
            self.redirect(places);
        }
        Ok(())
    }
}

/// What became of each file of a push.
pub fn statuses(reply: &[u8], files: usize) -> io::Result<Vec<i32>> {
    let status = reply
        .first()
        .map_or(wire::SUCCESS, |status| i32::from(*status));
    let is_known = matches!(
        status,
        wire::SUCCESS | wire::MAP_ENDED | wire::HARD_SPLIT | wire::SOFT_SPLIT
    );
    if !is_known && !wire::CONGESTED.contains(&status) {
        return Err(malformed(format!("a push ended with the status {status}")));
    }
    if reply.len() <= 1 {
        return Ok(vec![status; files]);
    }
    let splits = envelope::from_bare::<Splits>(&reply[1..])?;
    let mut statuses = vec![wire::SUCCESS; files];
    for (file, status) in splits.files.into_iter().zip(splits.statuses) {
        *statuses
            .get_mut(file as usize)
            .ok_or_else(|| malformed("a split names a file that was not pushed"))? = status;
    }
    Ok(statuses)
}

impl MapWriter for Writer {
    fn write(&mut self, partition: u32, batch: &[u8]) -> Result<()> {
        let state = self
            .partitions
            .get(partition as usize)
            .ok_or_else(|| Error::new(format!("there is no partition {partition}")))?;
        let mut parcel = Parcel::default();
        self.encoder
            .encode(self.header(state.batches), batch, &mut parcel.bytes)?;
        let state = &mut self.partitions[partition as usize];
        state.batches += 1;
        state.bytes += parcel.bytes.len() as u64;
        self.post(partition, parcel);
        let least_bytes = if self.waiting_bytes > MOST_WAITING_BYTES {
            1
        } else {
            PUSH_BYTES
        };
        self.flush(least_bytes)
    }

    fn commit(mut self: Box<Self>) -> Result<Vec<u64>> {
        for partition in 0..self.partitions.len() {
            let batches = self.partitions[partition].batches;
            if batches > 0 {
                let end_marker = Parcel {
                    bytes: self.header(-batches).encode(0).collect(),
                    ..Parcel::default()
                };
                self.post(partition as u32, end_marker);
            }
        }
        while self.waiting_bytes > 0 || !self.sent.is_empty() {
            self.flush(1)?;
            self.receive()?;
        }
        for (_, pipeline) in self.pipelines.drain() {
            self.pool.give_back(pipeline.connection);
        }
        self.link.ask::<()>(&Question::Commit {
            generation: self.generation,
            attempt: self.attempt.id,
        })?;
        Ok(self
            .partitions
            .iter()
            .map(|partition| partition.bytes)
            .collect())
    }
}
