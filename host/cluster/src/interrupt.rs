//! SIGINT, SIGTERM and SIGHUP as a request to stop cleanly.

use std::io;
use std::time::Duration;

use firesteel_core::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Holds the number of the first signal that arrived.
#[derive(Clone)]
pub struct Interrupt(watch::Receiver<Option<i32>>);

impl Interrupt {
    /// From now on the first signal is recorded, and a second ends the process at once.
    pub fn listen() -> io::Result<Self> {
        let (sender, receiver) = watch::channel(None);
        for kind in [
            SignalKind::interrupt(),
            SignalKind::terminate(),
            SignalKind::hangup(),
        ] {
            if kind == SignalKind::hangup() && is_under_nohup() {
                continue;
            }
            let (mut signals, sender, number) =
                (signal(kind)?, sender.clone(), kind.as_raw_value());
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

/// Listening for SIGHUP would undo the parent's choice to ignore it.
fn is_under_nohup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_none_or(|mask| mask & 1 == 1)
}
