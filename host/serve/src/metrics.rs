//! Counters in Prometheus' text format.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

const BOUNDS: [f64; 8] = [0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, f64::INFINITY];

#[derive(Clone, Default)]
struct Counts {
    outcomes: BTreeMap<&'static str, u64>,
    within_bounds: [u64; BOUNDS.len()],
    seconds: f64,
}

#[derive(Default)]
pub struct Metrics(Mutex<Counts>);

impl Metrics {
    pub fn count(&self, outcome: &'static str, time: Duration) {
        let (mut counts, seconds) = (
            self.0.lock().unwrap_or_else(PoisonError::into_inner),
            time.as_secs_f64(),
        );
        *counts.outcomes.entry(outcome).or_default() += 1;
        counts.seconds += seconds;
        counts
            .within_bounds
            .iter_mut()
            .zip(BOUNDS)
            .for_each(|(count, bound)| *count += u64::from(seconds <= bound));
    }

    pub fn render(&self, in_flight: usize) -> String {
        let Counts {
            outcomes,
            within_bounds,
            seconds,
        } = self
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let mut text = format!(
            "# TYPE firesteel_submissions_in_flight gauge\nfiresteel_submissions_in_flight {in_flight}\n"
        );
        text += "# TYPE firesteel_submissions_total counter\n";
        for (outcome, count) in &outcomes {
            let _ = writeln!(
                text,
                "firesteel_submissions_total{{outcome=\"{outcome}\"}} {count}"
            );
        }
        text += "# TYPE firesteel_submission_seconds histogram\n";
        for (bound, count) in BOUNDS.iter().zip(within_bounds) {
            let _ = writeln!(
                text,
                "firesteel_submission_seconds_bucket{{le=\"{}\"}} {count}",
                bound.to_string().replace("inf", "+Inf")
            );
        }
        text + &format!(
            "firesteel_submission_seconds_sum {seconds}\nfiresteel_submission_seconds_count {}\n",
            outcomes.values().sum::<u64>()
        )
    }
}
