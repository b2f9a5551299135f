//! Stops a plugin's panic on the plugin's side of the boundary.

use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::{Error, Result};

thread_local! {
    static CATCHING: Cell<bool> = const { Cell::new(false) };
    static LOCATION: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub(super) fn catch<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        // Only a hook learns where a panic happened. Panics elsewhere go to the previous one.
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| match CATCHING.get() {
            true => LOCATION.set(info.location().map(|location| format!(" at {location}"))),
            false => previous(info),
        }));
    });
    let was_catching = CATCHING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    CATCHING.set(was_catching);
    outcome.unwrap_or_else(|payload| {
        let text = payload
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(payload.downcast_ref().copied());
        let location = LOCATION.take().unwrap_or_default();
        Err(Error::new(format!(
            "panicked{location}: {}",
            text.unwrap_or("no message")
        ))
        .fix("this is a bug in the plugin; report it to its authors"))
    })
}
