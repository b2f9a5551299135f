//! A stream of changes to the objects that a selector picks.

use std::collections::VecDeque;
use std::sync::Arc;

use serde_json::Value;
use tokio::sync::watch;

use crate::selector::Selector;
use crate::status::Refusal;
use crate::store::{Change, Store};

pub struct Watch {
    store: Arc<Store>,
    selector: Selector,
    changed: watch::Receiver<()>,
    version: u64,
    ready: VecDeque<(&'static str, Arc<Value>)>,
}

impl Watch {
    /// Without a version, it begins with every object that there is.
    pub fn new(store: Arc<Store>, selector: Selector, since: Option<u64>) -> Self {
        let changed = store.subscribe();
        let state = store.read();
        let version = since.unwrap_or(state.version);
        let mut ready = VecDeque::new();
        if since.is_none() {
            for object in state.list(&selector) {
                ready.push_back(("ADDED", object));
            }
        }
        drop(state);
        Self {
            store,
            selector,
            changed,
            version,
            ready,
        }
    }

    pub async fn next(&mut self) -> Result<(&'static str, Arc<Value>), Refusal> {
        loop {
            if let Some(event) = self.ready.pop_front() {
                return Ok(event);
            }
            let changes = self.store.read().changes_since(self.version)?;
            if changes.is_empty() {
                let _ = self.changed.changed().await;
            }
            self.version += changes.len() as u64;
            for change in changes {
                if let Some(kind) = self.event_type(&change) {
                    self.ready.push_back((kind, change.new));
                }
            }
        }
    }

    /// An object that begins or ceases to match the selector counts as added or deleted.
    fn event_type(&self, change: &Change) -> Option<&'static str> {
        if change.resource != self.selector.resource {
            return None;
        }
        let old = change.old.as_deref();
        let was_selected = old.is_some_and(|old| self.selector.matches(old));
        let is_selected = !change.is_deletion && self.selector.matches(&change.new);
        match (was_selected, is_selected) {
            (false, true) => Some("ADDED"),
            (true, true) => Some("MODIFIED"),
            (true, false) => Some("DELETED"),
            (false, false) => None,
        }
    }
}
