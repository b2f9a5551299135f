//! Which signals a process ignores.

use std::sync::Once;

use nix::sys::signal::Signal;
use tokio::signal::unix::{SignalKind, signal};

/// It is false where there is no `/proc`.
pub fn is_ignored_by(process: u32, signal: Signal) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.map_or(0, |mask| u64::from_str_radix(mask.trim(), 16).unwrap());
    mask & (1 << (signal as i32 - 1)) != 0
}

/// Tests that run in the background or under `nohup` would pass on ignoring the signals that they
/// send. A signal that is caught is not passed on so.
pub fn reset_for_children() {
    static DONE: Once = Once::new();
    DONE.call_once(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()
            .unwrap();
        let entered = runtime.enter();
        for ignored in [Signal::SIGINT, Signal::SIGHUP] {
            if is_ignored_by(std::process::id(), ignored) {
                drop(signal(SignalKind::from_raw(ignored as i32)).unwrap());
            }
        }
        drop(entered);
        // Dropping a runtime is not allowed inside another.
        runtime.shutdown_background();
    });
}
