//! A stream of changes to the objects that a selector picks.

use std::collections::VecDeque;
use std::sync::Arc;

use serde_json::Value;
use tokio::sync::watch;

use crate::selector::Selector;
use crate::status::Refusal;
use crate::store::Store;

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
        let present = if since.is_some() {
            Vec::new()
        } else {
            state.list(&selector)
        };
        let (version, ready) = (
            since.unwrap_or(state.version),
            present
                .into_iter()
                .map(|object| ("ADDED", object))
                .collect(),
        );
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
            for change in changes
                .into_iter()
                .filter(|change| change.resource == self.selector.resource)
            {
                let was_in = change.old.is_some_and(|old| self.selector.matches(&old));
                let kind = match (
                    was_in,
                    !change.is_deletion && self.selector.matches(&change.new),
                ) {
                    (false, true) => "ADDED",
                    (true, true) => "MODIFIED",
                    (true, false) => "DELETED",
                    (false, false) => continue,
                };
                self.ready.push_back((kind, change.new));
            }
        }
    }
}
