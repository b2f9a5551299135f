//! The label on an object that waits for its driver pod. It says whose it is, and for how long.

use std::time::Duration;

use firesteel_job::objects::{owner_reference, text};
use serde_json::{Value, json};

pub const LABEL: &str = "firesteel-pending";

pub struct Marker {
    pub app_id: String,
    /// The submission gives up when this has passed, so an older object has been abandoned.
    pub lifetime: Duration,
}

impl Marker {
    pub fn of(object: &Value) -> Option<Self> {
        let (app_id, seconds) = text(&object["metadata"]["labels"][LABEL]).split_once('.')?;
        let is_ours = app_id
            .strip_prefix("spark-")
            .is_some_and(|hex| hex.len() == 32 && hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
        if !is_ours {
            return None;
        }
        let seconds: u32 = seconds.parse().ok()?;
        Some(Self {
            app_id: app_id.to_owned(),
            lifetime: Duration::from_secs(seconds.into()),
        })
    }

    pub fn value(&self) -> String {
        format!(
            "{}.{}",
            self.app_id,
            self.lifetime.as_secs_f64().ceil() as u32
        )
    }
}

/// The merge patch that gives an object to its driver, and leaves it as Spark would.
pub fn adoption(pod: &Value) -> Value {
    json!({"metadata": {
        "labels": {LABEL: null},
        "ownerReferences": [owner_reference(&pod["metadata"])],
    }})
}
