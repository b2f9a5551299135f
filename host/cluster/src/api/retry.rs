//! The policy for every transient fault: how long to try, how long to pause, and when to warn.

use std::time::{Duration, Instant};

use super::Failure;

const BRIEF_RETRIES: u32 = 3;
/// A server that asks for patience gets more of it than one that fails.
const BRIEF_RETRIES_WHEN_THROTTLED: u32 = 10;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(30);
const WARNING_INTERVAL: Duration = Duration::from_secs(20);
/// Keeps a server that fails every other request from filling the log.
const LEAST_WARNING_INTERVAL: Duration = Duration::from_secs(2);
/// A server that has just restarted refuses everyone until it has read its roles.
pub(super) const WARM_UP: Duration = Duration::from_secs(15);

/// For how long a request is repeated. A definite answer ends it under each of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// A few times. For a command that someone waits for, or a caller that will ask again itself.
    Brief,
    /// For a job that does not run yet. An outage is waited out, but what is more likely a mistake
    /// is reported soon: a server that was never reached, and the server's own 401 or 500.
    BeforeStart,
    /// Until the caller stops waiting. For a job that runs.
    Endless,
}

/// The failures of one request so far.
#[derive(Default)]
pub(super) struct Tally {
    failures: u32,
    /// Those that are more likely a mistake than an outage.
    mistakes: u32,
    /// Whether a try went unanswered after it was sent, so that what it creates may be running.
    may_have_landed: bool,
}

impl Tally {
    /// Counts a failure, and says whether to try again. `has_answered` says whether the address
    /// and the credentials are known to work.
    pub fn allows_retry(
        &mut self,
        failure: &Failure,
        patience: Patience,
        has_answered: bool,
    ) -> bool {
        let is_outage = match (failure.code, failure.http_code) {
            (_, Some(429 | 502..=504)) => true,
            (Some(401 | 500), _) => false,
            _ => has_answered,
        };
        self.failures += 1;
        self.mistakes += u32::from(!is_outage);
        self.may_have_landed |= is_outage && failure.is_uncertain;
        let is_allowed = match patience {
            Patience::Brief if failure.http_code == Some(429) => {
                self.failures <= BRIEF_RETRIES_WHEN_THROTTLED
            }
            Patience::Brief => self.failures <= BRIEF_RETRIES,
            Patience::BeforeStart => self.may_have_landed || self.mistakes <= BRIEF_RETRIES,
            Patience::Endless => true,
        };
        is_allowed && failure.is_transient()
    }
}

/// Pauses that double. Each is cut by up to half at random, so that clients do not return together.
#[derive(Default)]
pub(super) struct Backoff {
    retries: u32,
}

impl Backoff {
    /// The next pause, which is longer if the server has asked for that.
    pub fn next(&mut self, failure: Option<&Failure>) -> Duration {
        let full = FIRST_PAUSE.saturating_mul(1 << self.retries.min(16));
        self.retries = self.retries.saturating_add(1);
        let jittered = full.min(LONGEST_PAUSE).mul_f64(1.0 - fastrand::f64() / 2.0);
        let asked = failure.and_then(|failure| failure.retry_after);
        asked.unwrap_or_default().min(LONGEST_RETRY_AFTER) + jittered
    }
}

/// What all of a client's requests know of the server together, so that they warn as one.
#[derive(Default)]
pub(super) struct Health {
    last_unreachable: Option<Instant>,
    last_warning: Option<Instant>,
    /// Since when the server has failed, if the user has been told.
    outage_since: Option<Instant>,
    /// The cause of the latest retry, until the server answers again.
    pub trouble: Option<String>,
}

impl Health {
    /// Returns a line for the log, if this ends an outage that the user knows of.
    pub fn note_answer(&mut self) -> Option<&'static str> {
        self.trouble = None;
        self.outage_since
            .take()
            .map(|_| "The API server answers again")
    }

    pub fn note_unreachable(&mut self, now: Instant) {
        self.last_unreachable = Some(now);
    }

    pub fn may_be_warming_up(&self, now: Instant) -> bool {
        self.last_unreachable.is_some_and(|at| now - at < WARM_UP)
    }

    /// Returns a warning if one is due: at once, and then periodically.
    pub fn note_retry(&mut self, cause: &str, now: Instant) -> Option<String> {
        self.trouble = Some(cause.to_owned());
        let interval = match self.outage_since {
            Some(_) => WARNING_INTERVAL,
            None => LEAST_WARNING_INTERVAL,
        };
        if self.last_warning.is_some_and(|at| now - at < interval) {
            return None;
        }
        self.last_warning = Some(now);
        let since = *self.outage_since.get_or_insert(now);
        let duration = match (now - since).as_secs() {
            0 => String::new(),
            seconds => format!(" for {seconds} s"),
        };
        Some(format!(
            "cannot use the API server{duration}; still trying: {cause}"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn before_the_start_an_outage_uses_up_no_tries() {
        let tries = |codes: &[u16]| {
            let mut tally = Tally::default();
            let failures = codes
                .iter()
                .map(|code| Failure::from_status(*code, &serde_json::Value::Null));
            failures
                .take_while(|failure| tally.allows_retry(failure, Patience::BeforeStart, true))
                .count()
        };
        assert_eq!(tries(&[401; 9]), 3);
        assert_eq!(tries(&[429, 429, 429, 429, 401, 401, 401, 401]), 7);
        // After a 503 the pod may exist.
        assert_eq!(tries(&[503, 401, 401, 401, 401, 401, 403]), 6);
    }

    #[test]
    fn pauses_double_up_to_a_limit_and_differ() {
        let mut backoff = Backoff::default();
        let pauses: Vec<Duration> = (0..200).map(|_| backoff.next(None)).collect();
        assert!((FIRST_PAUSE / 2..=FIRST_PAUSE).contains(&pauses[0]));
        assert!((FIRST_PAUSE * 4..=FIRST_PAUSE * 8).contains(&pauses[3]));
        let longest = &pauses[6..];
        assert!(
            longest
                .iter()
                .all(|pause| (LONGEST_PAUSE / 2..=LONGEST_PAUSE).contains(pause))
        );
        assert!(longest.iter().any(|pause| *pause != longest[0]));
    }

    #[test]
    fn a_warning_comes_at_once_and_then_periodically() {
        let start = Instant::now();
        let mut health = Health::default();
        let mut warn_at =
            |seconds| health.note_retry("reset", start + Duration::from_secs(seconds));
        let warnings: Vec<String> = (0..45).filter_map(&mut warn_at).collect();
        assert_eq!(
            warnings,
            [
                "cannot use the API server; still trying: reset",
                "cannot use the API server for 20 s; still trying: reset",
                "cannot use the API server for 40 s; still trying: reset",
            ]
        );
        assert!(health.note_answer().is_some());
        assert!(health.note_answer().is_none());
        let next_outage = start + Duration::from_secs(46);
        assert!(health.note_retry("reset", next_outage).is_some());
    }
}
