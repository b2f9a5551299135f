//! Counts each executor failure once, against Spark's limit.

use std::collections::HashMap;
use std::time::Duration;

use firesteel_core::{Conf, Error, Result, keys};

const STREAMING_DYNAMIC: &str = "spark.streaming.dynamicAllocation.enabled";
const STREAMING_MAX_EXECUTORS: &str = "spark.streaming.dynamicAllocation.maxExecutors";
const FIRST_PAUSE_MS: u64 = 500;
const LONGEST_PAUSE_MS: u64 = 30_000;

pub struct Failures {
    /// When each was first seen.
    times: HashMap<String, u64>,
    limit: usize,
    /// How long a failure counts.
    validity_ms: Option<u64>,
    /// Failures since an executor last registered.
    streak: u32,
}

impl Failures {
    pub fn new(conf: &Conf) -> Result<Self> {
        let limit = conf.count(keys::MAX_EXECUTOR_FAILURES)?;
        // Spark takes -1, which is no duration, for failures that never expire.
        let validity = conf.duration(keys::FAILURES_VALIDITY_INTERVAL, Duration::from_millis(1));
        let validity = validity.ok().flatten().filter(|time| !time.is_zero());
        Ok(Self {
            times: HashMap::new(),
            limit: limit.unwrap_or(default_limit(conf)?) as usize,
            validity_ms: validity.map(|time| time.as_millis() as u64),
            streak: 0,
        })
    }

    pub fn has(&self, key: &str) -> bool {
        self.times.contains_key(key)
    }

    /// Takes over a failure that an earlier agent counted.
    pub fn recall(&mut self, key: &str, at_ms: u64) {
        self.times.insert(key.to_owned(), at_ms);
    }

    /// Returns how long to hold new pods back: not at all for an executor that once worked.
    pub fn count(&mut self, key: &str, had_registered: bool, now_ms: u64) -> u64 {
        self.times.insert(key.to_owned(), now_ms);
        if had_registered {
            return 0;
        }
        let doublings = self.streak.min(16);
        self.streak += 1;
        (FIRST_PAUSE_MS << doublings).min(LONGEST_PAUSE_MS)
    }

    pub fn executor_registered(&mut self) {
        self.streak = 0;
    }

    /// `latest` is the cause of the last failure.
    pub fn check(&self, latest: &str, now_ms: u64) -> Result<()> {
        let is_valid = |at_ms: &&u64| self.validity_ms.is_none_or(|ms| **at_ms + ms > now_ms);
        let count = self.times.values().filter(is_valid).count();
        let limit = self.limit;
        if count <= limit {
            return Ok(());
        }
        let message =
            format!("{count} executors have failed, and the limit is {limit}; the last: {latest}");
        let fix = format!(
            "keep their logs with {}=false",
            keys::EXECUTOR_DELETE_ON_TERMINATION
        );
        Err(Error::at(keys::MAX_EXECUTOR_FAILURES, message).fix(fix))
    }
}

/// Twice the most executors that the job can have, and at least 3.
fn default_limit(conf: &Conf) -> Result<u32> {
    let executors = if conf.flag(STREAMING_DYNAMIC) == Ok(Some(true)) {
        conf.count(STREAMING_MAX_EXECUTORS)?.unwrap_or(u32::MAX)
    } else if conf.flag(keys::DYNAMIC_ALLOCATION)? == Some(true) {
        conf.count(keys::MAX_EXECUTORS)?.unwrap_or(u32::MAX)
    } else {
        conf.count(keys::EXECUTOR_INSTANCES)?.unwrap_or(0)
    };
    Ok(executors.saturating_mul(2).max(3))
}
