//! The objects, and the recent history of changes to them.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};
use tokio::sync::watch;

use crate::catalog::{PODS, Resource};
use crate::selector::Selector;
use crate::status::Refusal;
use crate::{items, text, timestamp};

/// A watch that is further behind than this has expired.
const HISTORY: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub resource: Resource,
    /// Empty for a cluster-wide object.
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn of(resource: Resource, object: &Value) -> Self {
        Self {
            resource,
            namespace: text(&object["metadata"]["namespace"]).to_owned(),
            name: text(&object["metadata"]["name"]).to_owned(),
        }
    }

    fn refusal(&self, code: u16, reason: &'static str, what: &str) -> Refusal {
        Refusal::new(
            code,
            reason,
            format!("{} {:?} {what}", self.resource.plural, self.name),
        )
    }
}

#[derive(Clone)]
pub struct Change {
    pub resource: Resource,
    pub old: Option<Arc<Value>>,
    /// For a deletion, the object's last state.
    pub new: Arc<Value>,
    pub is_deletion: bool,
}

#[derive(Default)]
pub struct State {
    /// The uids of deleted objects. An owner that was never here may be of a kind that the sandbox lacks.
    departed: BTreeSet<String>,
    objects: BTreeMap<Key, Arc<Value>>,
    /// By the owner's uid. An entry may be stale, so it is checked before use.
    dependants: HashMap<String, BTreeSet<Key>>,
    history: VecDeque<Change>,
    pub version: u64,
}

pub struct Store {
    state: Mutex<State>,
    changed: watch::Sender<()>,
}

impl Default for Store {
    fn default() -> Self {
        // Version 0 means "any" to clients, so counting starts after it.
        Self {
            state: Mutex::new(State {
                version: 1,
                ..State::default()
            }),
            changed: watch::Sender::new(()),
        }
    }
}

impl Store {
    pub fn read(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.read();
        let before = state.version;
        let outcome = change(&mut state);
        self.changed.send_if_modified(|()| state.version != before);
        outcome
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }
}

impl State {
    pub fn get(&self, key: &Key) -> Result<Arc<Value>, Refusal> {
        self.objects
            .get(key)
            .cloned()
            .ok_or_else(|| key.refusal(404, "NotFound", "not found"))
    }

    pub fn list(&self, selector: &Selector) -> Vec<Arc<Value>> {
        let first = Key {
            resource: selector.resource,
            namespace: String::new(),
            name: String::new(),
        };
        let of_kind = self
            .objects
            .range(first..)
            .take_while(|(key, _)| key.resource == selector.resource);
        of_kind
            .map(|(_, object)| object)
            .filter(|object| selector.matches(object))
            .cloned()
            .collect()
    }

    pub fn changes_since(&self, version: u64) -> Result<Vec<Change>, Refusal> {
        let missed = self.version.saturating_sub(version) as usize;
        let start = self.history.len().checked_sub(missed).ok_or_else(|| {
            Refusal::new(
                410,
                "Expired",
                format!("too old resource version: {version}"),
            )
        })?;
        Ok(self.history.range(start..).cloned().collect())
    }

    /// `object` has a `metadata` mapping with its namespace in it.
    pub fn create(
        &mut self,
        resource: Resource,
        mut object: Value,
        is_dry_run: bool,
    ) -> Result<Arc<Value>, Refusal> {
        let uid = uuid::Uuid::new_v4().to_string();
        if let (None, Some(prefix)) = (
            object["metadata"]["name"].as_str(),
            object["metadata"]["generateName"].as_str(),
        ) {
            object["metadata"]["name"] = json!(format!("{prefix}{}", &uid[..5]));
        }
        let key = Key::of(resource, &object);
        if !(1..=253).contains(&key.name.len())
            || !key
                .name
                .chars()
                .all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c))
        {
            return Err(key.refusal(
                422,
                "Invalid",
                "is invalid: metadata.name must be a lowercase RFC 1123 subdomain",
            ));
        }
        if self.objects.contains_key(&key) {
            return Err(key.refusal(409, "AlreadyExists", "already exists"));
        }
        (object["apiVersion"], object["kind"]) =
            (json!(resource.api_version), json!(resource.kind));
        (
            object["metadata"]["uid"],
            object["metadata"]["creationTimestamp"],
        ) = (json!(uid), json!(timestamp(0)));
        if resource == PODS {
            object["status"] = json!({"phase": "Pending"});
        }
        Ok(if is_dry_run {
            Arc::new(object)
        } else {
            self.put(key, object)
        })
    }

    /// `object` has a `metadata` mapping.
    pub fn replace(
        &mut self,
        key: &Key,
        mut object: Value,
        is_dry_run: bool,
    ) -> Result<Arc<Value>, Refusal> {
        let old = self.get(key)?;
        check_preconditions(key, &object["metadata"], &old)?;
        for field in [
            "name",
            "namespace",
            "uid",
            "resourceVersion",
            "creationTimestamp",
        ] {
            if let Some(value) = old["metadata"].get(field) {
                object["metadata"][field] = value.clone();
            }
        }
        Ok(if is_dry_run || object == *old {
            Arc::new(object)
        } else {
            self.put(key.clone(), object)
        })
    }

    /// A pod that runs on a node only gets a deadline, and the node deletes it once it has stopped.
    pub fn delete(&mut self, key: &Key, options: &Value) -> Result<Arc<Value>, Refusal> {
        let old = self.get(key)?;
        check_preconditions(key, &options["preconditions"], &old)?;
        let mut object = Value::clone(&old);
        let grace = options["gracePeriodSeconds"]
            .as_i64()
            .or(old["spec"]["terminationGracePeriodSeconds"].as_i64())
            .unwrap_or(30);
        let is_running = key.resource == PODS
            && old["spec"]["nodeName"].is_string()
            && !matches!(text(&old["status"]["phase"]), "Succeeded" | "Failed");
        let grace = if is_running { grace.max(0) } else { 0 };
        if key.resource == PODS {
            (
                object["metadata"]["deletionTimestamp"],
                object["metadata"]["deletionGracePeriodSeconds"],
            ) = (json!(timestamp(grace)), json!(grace));
        }
        if grace > 0 {
            let has_deadline = old["metadata"]["deletionTimestamp"].is_string();
            return Ok(if has_deadline {
                old
            } else {
                self.put(key.clone(), object)
            });
        }
        self.objects.remove(key);
        let last = self.record(key.resource, Some(old.clone()), object, true);
        if options["propagationPolicy"] != "Orphan" {
            self.departed
                .insert(text(&old["metadata"]["uid"]).to_owned());
            self.collect_garbage(text(&old["metadata"]["uid"]));
        }
        Ok(last)
    }

    fn collect_garbage(&mut self, uid: &str) {
        for key in self.dependants.remove(uid).unwrap_or_default() {
            let Ok(dependant) = self.get(&key) else {
                continue;
            };
            let (gone, others): (Vec<&Value>, Vec<&Value>) =
                items(&dependant["metadata"]["ownerReferences"])
                    .iter()
                    .partition(|owner| owner["uid"] == uid);
            if others.is_empty() && !gone.is_empty() {
                let _ = self.delete(&key, &Value::Null);
            } else if !gone.is_empty() {
                let mut object = Value::clone(&dependant);
                object["metadata"]["ownerReferences"] = json!(others);
                self.put(key, object);
            }
        }
    }

    fn put(&mut self, key: Key, object: Value) -> Arc<Value> {
        for owner in items(&object["metadata"]["ownerReferences"]) {
            self.dependants
                .entry(text(&owner["uid"]).to_owned())
                .or_default()
                .insert(key.clone());
        }
        let stored = self.record(key.resource, self.objects.get(&key).cloned(), object, false);
        self.objects.insert(key, stored.clone());
        let mut owners = items(&stored["metadata"]["ownerReferences"])
            .iter()
            .map(|owner| text(&owner["uid"]));
        if let Some(uid) = owners.find(|uid| self.departed.contains(*uid)) {
            self.collect_garbage(uid);
        }
        stored
    }

    fn record(
        &mut self,
        resource: Resource,
        old: Option<Arc<Value>>,
        mut object: Value,
        is_deletion: bool,
    ) -> Arc<Value> {
        self.version += 1;
        remove_nulls(&mut object);
        object["metadata"]["resourceVersion"] = json!(self.version.to_string());
        let new = Arc::new(object);
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(Change {
            resource,
            old,
            new: new.clone(),
            is_deletion,
        });
        new
    }
}

/// A real server has no way to store one.
fn remove_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => fields.retain(|_, field| {
            remove_nulls(field);
            !field.is_null()
        }),
        Value::Array(items) => items.iter_mut().for_each(remove_nulls),
        _ => {}
    }
}

fn check_preconditions(key: &Key, given: &Value, stored: &Value) -> Result<(), Refusal> {
    let differs =
        |field: &&str| !text(&given[field]).is_empty() && given[field] != stored["metadata"][field];
    ["uid", "resourceVersion"]
        .into_iter()
        .find(differs)
        .map_or(Ok(()), |field| {
            Err(key.refusal(409, "Conflict", &format!("has another {field} now")))
        })
}
