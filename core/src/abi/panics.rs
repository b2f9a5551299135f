//! Stops a plugin's panic on the plugin's side of the boundary.

use std::any::Any;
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
    HOOK.call_once(install_hook);
    let was_catching = CATCHING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    CATCHING.set(was_catching);
    outcome.unwrap_or_else(|payload| {
        let location = LOCATION.take().unwrap_or_default();
        let message = message_of(payload.as_ref());
        Err(Error::new(format!("panicked{location}: {message}"))
            .fix("this is a bug in the plugin; report it to its authors"))
    })
}

/// Only a hook learns where a panic happened. Panics outside [`catch`] go to the previous hook.
fn install_hook() {
    let previous = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if CATCHING.get() {
            LOCATION.set(info.location().map(|location| format!(" at {location}")));
        } else {
            previous(info);
        }
    }));
}

fn message_of(payload: &(dyn Any + Send)) -> &str {
    if let Some(formatted) = payload.downcast_ref::<String>() {
        formatted
    } else if let Some(literal) = payload.downcast_ref::<&str>() {
        literal
    } else {
        "no message"
    }
}
