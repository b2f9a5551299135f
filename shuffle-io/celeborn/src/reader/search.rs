//! Which copy of a partition's files to try next, when the first choices left something missing.

use std::collections::{HashMap, VecDeque};
use std::io;

use super::form::Form;
use crate::executor::{Source, Stored};
use crate::network::describe;
use crate::patience::{Patience, Wait, is_lasting};
use crate::protocol::Condition;

/// A worker that stopped gracefully has kept its files, but its pod may take minutes to return. So
/// it is waited for this many times as long as one that has failed.
const PATIENCE_FOR_RESTARTS: u32 = 8;
/// A sort is dear, and one break may be an outage's, or another file's on the same connection.
const BREAKS_BEFORE_SORTING: u32 = 2;

/// What has come of one copy so far.
#[derive(Clone, Copy, Default)]
struct Record {
    is_read: bool,
    failures: u32,
    /// The failures that were not outages: the copy was damaged, or its worker does not have it.
    faults: u32,
    /// How often in a row its worker has opened it, and then failed to send a chunk.
    breaks: u32,
    /// What to ask for since the best form has failed.
    form: Option<Form>,
    /// By form: whether it has been changed to before.
    has_changed_to: [bool; 2],
}

pub struct Search {
    partition: u32,
    best_form: Form,
    patience: Patience,
    wait: Wait,
    restart_wait: Wait,
    /// The addresses of the workers that were stopping or stopped when this round began.
    pub stopping: Vec<String>,
    /// By file, and whether the copy is the replica.
    records: HashMap<((i32, u32), bool), Record>,
    /// What is left of this round.
    queue: VecDeque<Source>,
    rounds: u32,
    pub last_failure: Option<String>,
}

fn restart_wait(patience: Patience) -> Wait {
    let limit = patience.limit.saturating_mul(PATIENCE_FOR_RESTARTS);
    Wait::new(Patience { limit, ..patience })
}

impl Search {
    pub fn new(partition: u32, best_form: Form, patience: Patience) -> Self {
        Self {
            partition,
            best_form,
            patience,
            wait: Wait::new(patience),
            restart_wait: restart_wait(patience),
            stopping: Vec::new(),
            records: HashMap::new(),
            queue: VecDeque::new(),
            rounds: 0,
            last_failure: None,
        }
    }

    fn record(&self, file: (i32, u32), is_replica: bool) -> Record {
        let record = self.records.get(&(file, is_replica));
        record.copied().unwrap_or_default()
    }

    fn record_mut(&mut self, source: &Source) -> &mut Record {
        let copy = (source.file(), source.is_replica);
        self.records.entry(copy).or_default()
    }

    /// Something that was missing has come, so an outage from now on is a new one.
    pub fn note_progress(&mut self) {
        self.wait = Wait::new(self.patience);
        self.restart_wait = restart_wait(self.patience);
    }

    pub fn note_end(&mut self, source: &Source) {
        self.record_mut(source).is_read = true;
    }

    /// The form in which to ask for a copy.
    pub fn form(&self, source: &Source) -> Form {
        let record = self.record(source.file(), source.is_replica);
        record.form.unwrap_or(self.best_form)
    }

    /// A sort can take minutes to fail, so the first change to a form is tried whatever the time.
    fn change_form(&mut self, source: &Source, form: Form) {
        let record = self.record_mut(source);
        record.form = Some(form);
        let is_repeat = std::mem::replace(&mut record.has_changed_to[form as usize], true);
        if !is_repeat {
            self.queue.push_front(source.clone());
            self.note_progress();
        }
    }

    pub fn note_chunk(&mut self, source: &Source) {
        self.record_mut(source).breaks = 0;
    }

    /// The worker has failed at the first chunk of a copy that was fetched by itself.
    pub fn note_break(&mut self, source: &Source) {
        let record = self.record_mut(source);
        record.breaks += 1;
        if record.breaks >= BREAKS_BEFORE_SORTING {
            record.breaks = 0;
            self.change_form(source, Form::Sorted);
        }
    }

    pub fn note_failure(&mut self, source: &Source, error: &io::Error) {
        use io::ErrorKind::{InvalidData, NotFound};
        let may_be_the_sort = error.kind() == NotFound && self.form(source) == Form::Sorted;
        self.record_mut(source).failures += 1;
        if may_be_the_sort {
            self.change_form(source, Form::Whole);
        } else if matches!(error.kind(), InvalidData | NotFound) || is_lasting(error) {
            self.record_mut(source).faults += 1;
        }
        self.last_failure = Some(describe(&source.address, error));
    }

    pub fn next_copy(&mut self) -> Option<Source> {
        self.queue.pop_front()
    }

    /// The copies that may hold something missing, the likeliest first.
    fn candidates(&self, stored: &Stored) -> Vec<Source> {
        let mut sources = stored.sources(self.partition);
        sources.retain(|source| {
            let record = self.record(source.file(), source.is_replica);
            source.condition != Condition::Committing
                && !record.is_read
                && record.faults < self.patience.tries
        });
        sources.sort_by_key(|source| {
            let record = self.record(source.file(), source.is_replica);
            let twin = self.record(source.file(), !source.is_replica);
            (twin.is_read, record.failures, source.condition)
        });
        sources
    }

    pub fn has_begun(&self) -> bool {
        self.rounds > 0
    }

    pub fn begin_round(&mut self, stored: &Stored) {
        self.rounds += 1;
        self.queue = self.candidates(stored).into();
    }

    /// Pauses before another round. Returns false if none could help.
    pub async fn pause(&mut self, stored: &Stored) -> bool {
        let sources = stored.sources(self.partition);
        let mut conditions = sources.iter().map(|source| source.condition);
        // The coordinator has a patience of its own for commits, and says when that has run out.
        let awaits_commit = conditions.any(|condition| condition == Condition::Committing);
        let candidates = self.candidates(stored);
        let is_stopping = |source: &Source| self.stopping.contains(&source.address);
        let wait = if candidates.iter().any(is_stopping) {
            // A failure just after the worker's return begins a new outage.
            self.wait = Wait::new(self.patience);
            &mut self.restart_wait
        } else {
            &mut self.wait
        };
        let is_over = wait.runs_out() || candidates.is_empty();
        if is_over && !awaits_commit {
            return false;
        }
        wait.sleep().await;
        true
    }
}
