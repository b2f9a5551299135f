//! Counts each executor failure once, against Spark's limit.

use std::collections::HashMap;
use std::time::Duration;

use firesteel_core::{Conf, Error, Result};

const LIMIT: &str = "spark.executor.maxNumFailures";
const FIRST_PAUSE_MS: u64 = 500;
const LONGEST_PAUSE_MS: u64 = 30_000;

pub struct Failures {
    /// When each was first seen.
    pub times: HashMap<String, u64>,
    limit: usize,
    validity_ms: Option<u64>,
    /// Failures since an executor last registered.
    streak: u32,
}

impl Failures {
    pub fn new(conf: &Conf) -> Result<Self> {
        let executors = match conf.flag("spark.dynamicAllocation.enabled")? {
            Some(true) => conf
                .count("spark.dynamicAllocation.maxExecutors")?
                .unwrap_or(u32::MAX),
            _ => conf.count("spark.executor.instances")?.unwrap_or(0),
        };
        let validity = conf.duration(
            "spark.executor.failuresValidityInterval",
            Duration::from_millis(1),
        );
        Ok(Self {
            times: HashMap::new(),
            limit: conf
                .count(LIMIT)?
                .unwrap_or(executors.saturating_mul(2).max(3)) as usize,
            // Spark takes -1 for no limit.
            validity_ms: validity
                .ok()
                .flatten()
                .map(|time| time.as_millis() as u64)
                .filter(|time| *time > 0),
            streak: 0,
        })
    }

    /// Returns how long to hold new pods back, which is not at all for an executor that once worked.
    pub fn count(&mut self, key: &str, had_registered: bool, now_ms: u64) -> u64 {
        self.times.insert(key.to_owned(), now_ms);
        if had_registered {
            return 0;
        }
        self.streak += 1;
        (FIRST_PAUSE_MS << (self.streak - 1).min(16)).min(LONGEST_PAUSE_MS)
    }

    pub fn executor_registered(&mut self) {
        self.streak = 0;
    }

    pub fn check(&self, latest: &str, now_ms: u64) -> Result<()> {
        let valid = self.times.values().filter(|at| {
            self.validity_ms
                .is_none_or(|validity| **at + validity > now_ms)
        });
        match valid.count() {
            count if count > self.limit => {
                let message = format!(
                    "{count} executors have failed, and the limit is {}; the last: {latest}",
                    self.limit
                );
                Err(Error::at(LIMIT, message).fix(
                    "keep their logs with spark.kubernetes.executor.deleteOnTermination=false",
                ))
            }
            _ => Ok(()),
        }
    }
}
