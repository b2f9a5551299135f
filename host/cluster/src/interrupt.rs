//! SIGINT, SIGTERM and SIGHUP as a request to stop cleanly.

use std::io;
use std::process::Command;
use std::time::Duration;

use firesteel_core::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Holds the number of the first signal that arrived.
#[derive(Clone)]
pub struct Interrupt(watch::Receiver<Option<i32>>);

impl Interrupt {
    /// From now on the first signal is recorded, and a second ends the process at once.
    /// A signal that is ignored stays so.
    pub fn listen() -> io::Result<Self> {
        let (sender, receiver) = watch::channel(None);
        for kind in [
            SignalKind::interrupt(),
            SignalKind::terminate(),
            SignalKind::hangup(),
        ] {
            let number = kind.as_raw_value();
            if is_ignored(number) {
                continue;
            }
            let mut signals = signal(kind)?;
            let sender = sender.clone();
            tokio::spawn(async move {
                while signals.recv().await.is_some() {
                    if sender.send_replace(Some(number)).is_some() {
                        std::process::exit(128 + number);
                    }
                }
            });
        }
        Ok(Self(receiver))
    }

    /// One that never fires.
    pub fn never() -> Self {
        Self(watch::channel(None).1)
    }

    pub fn signal(&self) -> Option<i32> {
        *self.0.borrow()
    }

    pub async fn wait(&self) {
        if self.0.clone().wait_for(Option::is_some).await.is_err() {
            std::future::pending().await
        }
    }

    /// Runs `work` unless a signal has come, and gives it up `grace` after one comes.
    pub async fn guard<T>(&self, grace: Duration, work: impl Future<Output = T>) -> Result<T> {
        let interrupted = || Error::new("interrupted by a signal");
        if self.signal().is_some() {
            return Err(interrupted());
        }
        tokio::select! {
            done = work => Ok(done),
            () = async { self.wait().await; tokio::time::sleep(grace).await } => Err(interrupted()),
        }
    }
}

/// Whether the parent chose to ignore it, as `nohup` and notebooks do. Listening would undo that.
fn is_ignored(number: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    match mask {
        Some(mask) => mask & (1 << (number - 1)) != 0,
        None => child_survives(number),
    }
}

/// A child inherits what is ignored, which tells it where there is no `/proc`.
fn child_survives(number: i32) -> bool {
    let script = format!("kill -{number} $$");
    let status = Command::new("/bin/sh").args(["-c", &script]).status();
    status.is_ok_and(|status| status.success())
}
