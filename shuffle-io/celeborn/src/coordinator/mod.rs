//! The application's one view of its shuffles, in the driver, and how other processes reach it.
//!
//! A shuffle is written in generations, each a Celeborn shuffle of its own. The first reader seals
//! one. A map that comes later, because a stage runs again, starts the next under a fresh id. So
//! does one that comes after the shuffle has been removed.

mod generation;
mod link;
mod master;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, Mutex};

use firesteel_core::{Error, Result, Value, json};
use serde::{Deserialize, Serialize};

use self::generation::Generation;
pub use self::link::{Link, Server};
use self::master::Cluster;
use crate::lock;
use crate::wire::messages::Worker;

#[derive(Serialize, Deserialize)]
pub enum Question {
    /// Answered with [`Places`] for every partition.
    Write { maps: u32, partitions: u32 },
    /// The files that can take no more, as partitions and epochs. Answered with [`Places`] for
    /// those.
    Revive {
        generation: i32,
        files: Vec<(u32, u32)>,
        at_fault: Option<Worker>,
    },
    /// Every push of this attempt has been acknowledged.
    Commit { generation: i32, attempt: u64 },
    /// Answered with a list of [`StoredFile`].
    Read {
        attempts: Vec<u64>,
        partitions: Range<u32>,
    },
}

/// The workers that a file is on. One push goes to files of one route.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Route {
    pub primary: Worker,
    pub replica: Option<Worker>,
}

#[derive(Serialize, Deserialize)]
pub struct Places {
    pub generation: i32,
    pub shuffle_key: String,
    /// Each route, with the partitions and epochs that go by it.
    pub routes: Vec<(Route, Vec<(u32, u32)>)>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredFile {
    pub shuffle_key: String,
    pub partition: u32,
    /// The fetch address and file name of each copy that was committed.
    pub copies: Vec<(String, String)>,
}

#[derive(Default)]
struct Record {
    generations: BTreeMap<i32, Generation>,
    /// The generation that holds each committed attempt.
    attempts: HashMap<u64, i32>,
}

struct Coordinator {
    cluster: Cluster,
    shuffles: Mutex<HashMap<u32, Arc<Mutex<Record>>>>,
    next_generation: AtomicI32,
}

impl Coordinator {
    fn new(cluster: Cluster) -> Self {
        Self {
            cluster,
            shuffles: Mutex::default(),
            next_generation: AtomicI32::new(0),
        }
    }

    fn remove(&self, shuffle_id: u32) -> Result<()> {
        let Some(record) = lock(&self.shuffles).get(&shuffle_id).cloned() else {
            return Ok(());
        };
        let removed = std::mem::take(&mut *lock(&record));
        drop(record);
        self.forget_if_unused(shuffle_id);
        // Every generation is tried, and the first error is returned.
        let mut outcome = Ok(());
        for id in removed.generations.into_keys() {
            let unregistered = self.cluster.unregister(id);
            outcome = outcome.and(unregistered);
        }
        outcome
    }

    /// A writer that has the record already may be about to start a generation in it.
    fn forget_if_unused(&self, shuffle_id: u32) {
        let mut shuffles = lock(&self.shuffles);
        let is_unused = shuffles.get(&shuffle_id).is_some_and(|record| {
            Arc::strong_count(record) == 1 && lock(record).generations.is_empty()
        });
        if is_unused {
            shuffles.remove(&shuffle_id);
        }
    }

    /// Questions about one shuffle take turns, so that each file is reserved and committed once.
    fn answer(&self, shuffle_id: u32, question: Question) -> Result<Value> {
        let record = match question {
            Question::Write { .. } => {
                Some(lock(&self.shuffles).entry(shuffle_id).or_default().clone())
            }
            _ => lock(&self.shuffles).get(&shuffle_id).cloned(),
        };
        let record =
            record.ok_or_else(|| Error::new(format!("shuffle {shuffle_id} has been removed")))?;
        let Record {
            generations,
            attempts,
        } = &mut *lock(&record);
        match question {
            Question::Write { maps, partitions } => {
                let open = generations
                    .values()
                    .next_back()
                    .filter(|generation| !generation.is_sealed());
                let generation = match open {
                    Some(generation) => generation,
                    None => {
                        let id = self.next_generation.fetch_add(1, Ordering::Relaxed);
                        let started = Generation::start(&self.cluster, id, maps, partitions);
                        let started = started.inspect_err(|_| self.cluster.abandon(id))?;
                        generations.entry(id).or_insert(started)
                    }
                };
                Ok(json!(generation.places(0..partitions)))
            }
            Question::Revive {
                generation,
                files,
                at_fault,
            } => {
                let generation = still_open(generations, generation)?;
                if let Some(worker) = at_fault {
                    self.cluster.avoid(worker);
                }
                generation.revive(&self.cluster, &files)?;
                let partitions = files.iter().map(|(partition, _)| *partition);
                Ok(json!(generation.places(partitions)))
            }
            Question::Commit {
                generation,
                attempt,
            } => {
                still_open(generations, generation)?;
                attempts.insert(attempt, generation);
                Ok(Value::Null)
            }
            Question::Read {
                attempts: wanted,
                partitions,
            } => {
                let holders = holders(attempts, &wanted, shuffle_id)?;
                let mut files = Vec::new();
                for (id, generation) in generations.iter_mut() {
                    if holders.contains(id) {
                        generation.seal(&self.cluster);
                        files.extend(generation.stored(partitions.clone()));
                    }
                }
                files.sort_by_key(|file| file.partition);
                Ok(json!(files))
            }
        }
    }
}

/// The ids of the generations that hold the `wanted` attempts.
fn holders(attempts: &HashMap<u64, i32>, wanted: &[u64], shuffle_id: u32) -> Result<BTreeSet<i32>> {
    let mut holders = BTreeSet::new();
    for attempt in wanted {
        let Some(generation) = attempts.get(attempt) else {
            return Err(Error::new(format!(
                "map {attempt} of shuffle {shuffle_id} has been removed, or was never committed"
            )));
        };
        holders.insert(*generation);
    }
    Ok(holders)
}

fn still_open(generations: &mut BTreeMap<i32, Generation>, id: i32) -> Result<&mut Generation> {
    let open = generations
        .get_mut(&id)
        .filter(|generation| !generation.is_sealed());
    open.ok_or_else(|| {
        Error::new("the shuffle has been read or removed, so this attempt is too late")
    })
}
