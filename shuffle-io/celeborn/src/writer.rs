//! Pushes a map's batches: merged by route, pipelined, and sent elsewhere when a file is full or fails.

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

struct Pipeline {
    connection: Connection,
    unacknowledged: HashMap<u64, Push>,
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

    fn redirect(&mut self, places: Places) {
        for (route, files) in places.routes {
            let outbox = self
                .outboxes
                .iter()
                .position(|outbox| outbox.route == route)
                .unwrap_or_else(|| {
                    self.outboxes.push(Outbox {
                        route,
                        parcels: BTreeMap::new(),
                        bytes: 0,
                    });
                    self.outboxes.len() - 1
                });
            for (partition, epoch) in files {
                let Some(state) = self.partitions.get_mut(partition as usize) else {
                    continue;
                };
                let old = &mut self.outboxes[std::mem::replace(&mut state.outbox, outbox)];
                state.epoch = epoch;
                if let Some(parcel) = old.parcels.remove(&partition) {
                    old.bytes -= parcel.bytes.len();
                    self.waiting_bytes -= parcel.bytes.len();
                    self.post(partition, parcel);
                }
            }
        }
    }

    fn post(&mut self, partition: u32, mut parcel: Parcel) {
        let outbox = &mut self.outboxes[self.partitions[partition as usize].outbox];
        outbox.bytes += parcel.bytes.len();
        self.waiting_bytes += parcel.bytes.len();
        let held = outbox.parcels.entry(partition).or_default();
        (held.failures, held.splits) = (
            held.failures.max(parcel.failures),
            held.splits.max(parcel.splits),
        );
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
            let (mut parcels, mut bytes) = (Vec::new(), 0);
            while let Some((partition, parcel)) = (bytes < 2 * PUSH_BYTES)
                .then(|| outbox.parcels.pop_first())
                .flatten()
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
            std::collections::hash_map::Entry::Occupied(open) => open.into_mut(),
            std::collections::hash_map::Entry::Vacant(slot) => {
                match self.pool.take(&address, self.settings.push_timeout) {
                    Ok(connection) => slot.insert(Pipeline {
                        connection,
                        unacknowledged: HashMap::new(),
                    }),
                    Err(error) => return self.fail(push, &describe(&address, &error)),
                }
            }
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
        let answered =
            frame::read(&mut pipeline.connection.stream).and_then(|incoming| match incoming {
                Incoming::Reply(id, reply) => Ok((
                    pipeline
                        .unacknowledged
                        .remove(&id)
                        .ok_or_else(|| malformed("a reply is to no push"))?,
                    reply,
                )),
                Incoming::Chunk { .. } => Err(malformed("a chunk came in reply to a push")),
            });
        let (push, reply) = match answered {
            Ok(answered) => answered,
            Err(error) => return self.break_off(&address, &error),
        };
        self.unacknowledged_bytes -= push.bytes;
        match reply.and_then(|reply| {
            statuses(&reply, push.parcels.len()).map_err(|error| error.to_string())
        }) {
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

    fn break_off(&mut self, address: &str, error: &io::Error) -> Result<()> {
        self.sent.retain(|other| other != address);
        for push in self
            .pipelines
            .remove(address)
            .into_iter()
            .flat_map(|pipeline| pipeline.unacknowledged.into_values())
        {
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
        self.revive(
            failed,
            Some(
                replica
                    .filter(|_| cause.contains("REPLICA"))
                    .unwrap_or(primary),
            ),
        )
    }

    fn revive(&mut self, mut files: Vec<(u32, u32)>, at_fault: Option<Worker>) -> Result<()> {
        files.retain(|(partition, epoch)| self.partitions[*partition as usize].epoch == *epoch);
        if !files.is_empty() {
            self.redirect(self.link.ask(&Question::Revive {
                generation: self.generation,
                files,
                at_fault,
            })?);
        }
        Ok(())
    }
}

/// What became of each file of a push.
pub fn statuses(reply: &[u8], files: usize) -> io::Result<Vec<i32>> {
    let status = reply
        .first()
        .map_or(wire::SUCCESS, |status| i32::from(*status));
    if ![
        wire::SUCCESS,
        wire::MAP_ENDED,
        wire::HARD_SPLIT,
        wire::SOFT_SPLIT,
    ]
    .contains(&status)
        && !wire::CONGESTED.contains(&status)
    {
        return Err(malformed(format!("a push ended with the status {status}")));
    }
    if reply.len() <= 1 {
        return Ok(vec![status; files]);
    }
    let (splits, mut statuses) = (
        envelope::from_bare::<Splits>(&reply[1..])?,
        vec![wire::SUCCESS; files],
    );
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
        (state.batches, state.bytes) = (state.batches + 1, state.bytes + parcel.bytes.len() as u64);
        self.post(partition, parcel);
        self.flush(if self.waiting_bytes > MOST_WAITING_BYTES {
            1
        } else {
            PUSH_BYTES
        })
    }

    fn commit(mut self: Box<Self>) -> Result<Vec<u64>> {
        for partition in 0..self.partitions.len() {
            if let batches @ 1.. = self.partitions[partition].batches {
                self.post(
                    partition as u32,
                    Parcel {
                        bytes: self.header(-batches).encode(0).collect(),
                        ..Parcel::default()
                    },
                );
            }
        }
        while self.waiting_bytes > 0 || !self.sent.is_empty() {
            self.flush(1)?;
            self.receive()?;
        }
        self.pipelines
            .drain()
            .for_each(|(_, pipeline)| self.pool.give_back(pipeline.connection));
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
