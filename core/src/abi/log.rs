//! Carries `tracing` events out of a library, which has its own copy of `tracing`'s globals.

use std::fmt::{self, Write};

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

/// A level crosses the boundary as its position here, counted from 1.
const LEVELS: [Level; 5] = [
    Level::ERROR,
    Level::WARN,
    Level::INFO,
    Level::DEBUG,
    Level::TRACE,
];

fn rank(filter: LevelFilter) -> u8 {
    LEVELS.iter().filter(|level| **level <= filter).count() as u8
}

pub(super) fn most_verbose() -> u8 {
    rank(LevelFilter::current())
}

/// Logs, in the host, an event that came from a library.
pub(super) fn emit(level: u8, plugin: &str, message: &str) {
    match level {
        1 => tracing::error!(plugin, "{message}"),
        2 => tracing::warn!(plugin, "{message}"),
        3 => tracing::info!(plugin, "{message}"),
        4 => tracing::debug!(plugin, "{message}"),
        _ => tracing::trace!(plugin, "{message}"),
    }
}

/// Sends the library's events to `sink`. If the library is loaded twice, its first sink stays.
pub(super) fn forward(most_verbose: u8, sink: impl Fn(u8, &str, &str) + Send + Sync + 'static) {
    let _ = tracing::subscriber::set_global_default(Forwarder { most_verbose, sink });
}

struct Forwarder<F> {
    most_verbose: u8,
    sink: F,
}

impl<F: Fn(u8, &str, &str) + 'static> Subscriber for Forwarder<F> {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && rank((*metadata.level()).into()) <= self.most_verbose
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = Line::default();
        event.record(&mut line);
        let metadata = event.metadata();
        let level = rank((*metadata.level()).into());
        (self.sink)(level, metadata.target(), line.0.trim_start());
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

#[derive(Default)]
struct Line(String);

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let _ = match field.name() {
            "message" => write!(self.0, " {value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}
