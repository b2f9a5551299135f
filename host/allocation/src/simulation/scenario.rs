//! What a simulation is given, and what it reports.

use std::collections::BTreeSet;

use serde::Serialize;

/// Tasks that read the previous stage's shuffle. Without tasks it is a pause between two jobs.
#[derive(Clone, Copy, Debug)]
pub struct Stage {
    pub tasks: u32,
    pub each_ms: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Scenario {
    pub stages: Vec<Stage>,
    /// How many executors the nodes have room for.
    pub room: usize,
    /// How many pods the namespace may hold.
    pub quota: Option<usize>,
    /// Node selector terms that no node meets.
    pub no_room_for: Vec<(String, String)>,
    pub startup_ms: u64,
    /// The mean time between lost pods.
    pub lose_every_ms: Option<u64>,
    /// Events are late, lost and repeated, replies are lost, and the agent is killed.
    pub is_unruly: bool,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Sample {
    pub at_ms: u64,
    pub target: u32,
    pub pending: u32,
    pub running: u32,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// When the last task ended.
    pub finished_ms: Option<u64>,
    /// When everything had come to rest.
    pub ended_ms: u64,
    pub pods_created: u32,
    pub pods_lost: u32,
    pub claim_sets: usize,
    pub requests: u32,
    pub agent_restarts: u32,
    pub executor_seconds: u64,
    /// What no allocator may do.
    pub faults: BTreeSet<String>,
    /// How many busy executors a controller removed that the agent could not have known of.
    pub races: u32,
    /// One for each change.
    pub samples: Vec<Sample>,
}
