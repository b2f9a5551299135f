//! Counters in Prometheus' text format.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The upper bounds of the histogram's buckets, in seconds.
const BOUNDS: [f64; 8] = [0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, f64::INFINITY];

#[derive(Clone, Default)]
struct Counts {
    outcomes: BTreeMap<&'static str, u64>,
    /// For each bound, how many requests took no longer.
    within_bounds: [u64; BOUNDS.len()],
    /// The time that all requests took together.
    seconds: f64,
}

#[derive(Default)]
pub(crate) struct Metrics(Mutex<Counts>);

impl Metrics {
    /// Counts one request that has been answered.
    pub fn count(&self, outcome: &'static str, time: Duration) {
        let seconds = time.as_secs_f64();
        let mut counts = self.lock();
        *counts.outcomes.entry(outcome).or_default() += 1;
        counts.seconds += seconds;
        for (count, bound) in counts.within_bounds.iter_mut().zip(BOUNDS) {
            if seconds <= bound {
                *count += 1;
            }
        }
    }

    pub fn render(&self, in_flight: usize) -> String {
        const IN_FLIGHT: &str = "firesteel_submissions_in_flight";
        const TOTAL: &str = "firesteel_submissions_total";
        const SECONDS: &str = "firesteel_submission_seconds";
        let counts = self.lock().clone();

        let mut text = format!("# TYPE {IN_FLIGHT} gauge\n");
        text += &format!("{IN_FLIGHT} {in_flight}\n");

        text += &format!("# TYPE {TOTAL} counter\n");
        for (outcome, count) in &counts.outcomes {
            text += &format!("{TOTAL}{{outcome=\"{outcome}\"}} {count}\n");
        }

        text += &format!("# TYPE {SECONDS} histogram\n");
        for (bound, count) in BOUNDS.iter().zip(counts.within_bounds) {
            let bound = bound.to_string().replace("inf", "+Inf");
            text += &format!("{SECONDS}_bucket{{le=\"{bound}\"}} {count}\n");
        }
        let requests: u64 = counts.outcomes.values().sum();
        text += &format!("{SECONDS}_sum {}\n", counts.seconds);
        text += &format!("{SECONDS}_count {requests}\n");
        text
    }

    fn lock(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
