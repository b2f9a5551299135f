//! Turns what the API server says of the executor pods into news for the ledger.

use std::time::Duration;

use firesteel_cluster::{EventKind, Failure, Observer, escape};
use firesteel_core::Error;
use http::Method;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::ledger::News;
use crate::observation::Pod;
use crate::requests::Executors;

const PAGE_SIZE: u32 = 250;

pub enum Seen<'a> {
    News(News),
    /// The JSON of a pod that has ended or is leaving. It comes before the ledger's news of it.
    Ending(&'a str),
}

/// Returns only on the API server's definite refusal.
pub async fn watch(executors: &Executors, tell: impl Fn(Seen)) -> Error {
    let observer = PodObserver { executors, tell };
    let refusal = executors
        .api
        .observe(&executors.pods_path(), observer)
        .await;
    refusal.explain("watch the executor pods")
}

/// One page of a list. Its version is required, so that no other reply passes for an empty list.
#[derive(Deserialize)]
struct Page {
    metadata: PageMetadata,
    items: Option<Vec<Box<RawValue>>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PageMetadata {
    resource_version: String,
    /// Empty on the last page.
    #[serde(default, rename = "continue")]
    next_page: String,
}

struct PodObserver<'a, F> {
    executors: &'a Executors,
    tell: F,
}

impl<F: Fn(Seen)> PodObserver<'_, F> {
    /// Also passes the pod on, if it is ending.
    fn parse(&self, json: &RawValue) -> Result<Pod, Failure> {
        let pod: Pod = serde_json::from_str(json.get()).map_err(|_| Failure::unexpected_body())?;
        if pod.is_ending() {
            (self.tell)(Seen::Ending(json.get()));
        }
        Ok(pod)
    }

    async fn page(&self, token: &str) -> Result<Page, Failure> {
        let path = format!(
            "{}&limit={PAGE_SIZE}&continue={}",
            self.executors.pods_path(),
            escape(token)
        );
        self.executors
            .api
            .exchange(Method::GET, &path, &Value::Null)
            .await
    }
}

impl<F: Fn(Seen)> Observer for PodObserver<'_, F> {
    /// A list of thousands of pods is more than a server in trouble should be asked for at once.
    const POLL_AFTER: Duration = Duration::from_secs(30);

    async fn read(&mut self) -> Result<String, Failure> {
        let mut pods = Vec::new();
        let mut token = String::new();
        loop {
            let Page { metadata, items } = self.page(&token).await?;
            for item in items.unwrap_or_default() {
                pods.push(self.parse(&item)?.observe(&self.executors.naming));
            }
            if metadata.next_page.is_empty() {
                let version = metadata.resource_version.parse().unwrap_or(0);
                (self.tell)(Seen::News(News::Listed(pods, version)));
                return Ok(metadata.resource_version);
            }
            token = metadata.next_page;
        }
    }

    fn apply(&mut self, kind: EventKind, object: &RawValue) -> Result<String, Failure> {
        let pod = self.parse(object)?;
        let version = pod.metadata.resource_version.clone();
        let pod = pod.observe(&self.executors.naming);
        match kind {
            EventKind::Added | EventKind::Modified => (self.tell)(Seen::News(News::Changed(pod))),
            EventKind::Deleted => (self.tell)(Seen::News(News::Gone(pod))),
            EventKind::Bookmark | EventKind::Error => {}
        }
        Ok(version)
    }
}
