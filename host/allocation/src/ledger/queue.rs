//! A queue of requests that runs as wide as the server bears, and pauses when it is refused.

use std::collections::VecDeque;

const FIRST_PAUSE_MS: u64 = 200;
const LONGEST_PAUSE_MS: u64 = 30_000;

pub struct Queue<T> {
    pub waiting: VecDeque<T>,
    in_flight: usize,
    width: usize,
    full_width: usize,
    pause_ms: u64,
    resume_at_ms: u64,
}

impl<T> Queue<T> {
    pub fn new(width: usize) -> Self {
        Self {
            waiting: VecDeque::new(),
            in_flight: 0,
            width,
            full_width: width,
            pause_ms: 0,
            resume_at_ms: 0,
        }
    }

    pub fn is_quiet(&self) -> bool {
        self.in_flight == 0
    }

    /// Each request that this returns is reported back to `accepted` or `refused`.
    pub fn next(&mut self, now_ms: u64) -> Option<T> {
        if self.in_flight >= self.width || now_ms < self.resume_at_ms {
            return None;
        }
        self.waiting.pop_front().inspect(|_| self.in_flight += 1)
    }

    /// When a pause that holds requests back will end.
    pub fn wake_at_ms(&self, now_ms: u64) -> Option<u64> {
        (!self.waiting.is_empty() && self.resume_at_ms > now_ms).then_some(self.resume_at_ms)
    }

    pub fn accepted(&mut self) {
        self.in_flight -= 1;
        self.width = (self.width + 1).min(self.full_width);
        self.pause_ms = 0;
    }

    /// After the pause a single request tests the way. Returns whether this began a pause.
    pub fn refused(&mut self, now_ms: u64) -> bool {
        self.in_flight -= 1;
        self.width = 1;
        // Requests that were sent side by side are refused for one reason.
        let is_news = now_ms >= self.resume_at_ms;
        if is_news {
            self.pause_ms = (self.pause_ms * 2).clamp(FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
            self.resume_at_ms = now_ms + self.pause_ms;
        }
        is_news
    }

    pub fn pause_until(&mut self, at_ms: u64) {
        self.resume_at_ms = self.resume_at_ms.max(at_ms);
    }

    /// Cuts a long pause short, because what caused it may be over.
    pub fn hurry(&mut self, now_ms: u64) {
        if self.pause_ms > 0 {
            self.pause_ms = FIRST_PAUSE_MS;
            self.resume_at_ms = self.resume_at_ms.min(now_ms + FIRST_PAUSE_MS);
        }
    }
}
