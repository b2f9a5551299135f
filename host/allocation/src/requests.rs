//! Sends the ledger's requests to the API server, and says what came of each.

use std::collections::BTreeSet;

use firesteel_cluster::{Api, Collection, Failure, escape};
use firesteel_core::Result;
use firesteel_job::objects::{APP_ID_LABEL, items, owned_by, text, title};
use http::Method;
use serde_json::{Value, json};

use crate::ledger::Outcome;
use crate::observation::Pod;
use crate::prototype::Naming;

pub struct Executors {
    pub api: Api,
    pub namespace: String,
    pub app_id: String,
    pub naming: Naming,
    /// The driver pod's name and uid, if it runs in one.
    pub driver: Option<Value>,
    pub driver_owns_claims: bool,
}

type Attempt<T = Outcome> = std::result::Result<T, Outcome>;

fn refusal(action: &str, failure: &Failure) -> Outcome {
    let is_quota = failure.is(403)
        && ["exceeded quota", "status unknown for quota"]
            .iter()
            .any(|text| failure.message.contains(text));
    if failure.may_pass() || is_quota || failure.is(409) {
        return Outcome::Later(failure.message.clone());
    }
    let error = failure.explain(action);
    Outcome::Never(
        match failure.is(403) && failure.message.contains("must specify") {
            true => error
                .fix("set what the quota asks for, as with spark.kubernetes.executor.limit.cores"),
            false => error,
        },
    )
}

impl Executors {
    pub fn collection(&self, plural: &str) -> Collection {
        Collection::core(plural, Some(&self.namespace))
    }

    pub fn selector(&self) -> String {
        format!(
            "labelSelector={}",
            escape(&format!(
                "{APP_ID_LABEL}={},spark-role=executor",
                self.app_id
            ))
        )
    }

    /// `None` if there will never be a set without its pod.
    pub async fn claim_sets(&self) -> Result<Option<BTreeSet<u64>>> {
        if self.naming.claims.is_empty() || !self.driver_owns_claims {
            return Ok(None);
        }
        let selector = escape(&format!("{APP_ID_LABEL}={}", self.app_id));
        let list = self
            .api
            .get(&format!(
                "{}?labelSelector={selector}",
                self.collection("persistentvolumeclaims").path()
            ))
            .await;
        let list = list.map_err(|failure| failure.explain("list the executors' claims"))?;
        Ok(Some(
            items(&list["items"])
                .iter()
                .filter_map(|claim| self.naming.claim_set(text(&claim["metadata"]["name"])))
                .collect(),
        ))
    }

    pub async fn create(&self, pod: Value, claims: Vec<Value>) -> Attempt {
        let (first, last) = if self.driver_owns_claims {
            (claims, Vec::new())
        } else {
            (Vec::new(), claims)
        };
        for claim in first {
            self.provide_claim(claim).await?;
        }
        let (pods, action) = (self.collection("pods"), format!("create {}", title(&pod)));
        let stored: Pod = match self.api.exchange(Method::POST, &pods.path(), &pod).await {
            // An earlier try of ours has landed, or another application has the name.
            Err(failure) if failure.is(409) && failure.reason == "AlreadyExists" => {
                let stored = self
                    .api
                    .exchange(
                        Method::GET,
                        &pods.item(text(&pod["metadata"]["name"])),
                        &Value::Null,
                    )
                    .await;
                stored.map_err(|failure| {
                    if failure.is(404) {
                        Outcome::Done
                    } else {
                        refusal(&action, &failure)
                    }
                })?
            }
            stored => stored.map_err(|failure| refusal(&action, &failure))?,
        };
        if stored.metadata.labels.get(APP_ID_LABEL) != Some(&self.app_id) {
            tracing::warn!("another application has {}; its id is skipped", title(&pod));
            return Err(Outcome::Abandoned);
        }
        let owner = json!({"name": pod["metadata"]["name"], "uid": stored.metadata.uid});
        for claim in last {
            // The watch shows the pod, so the ledger would not send this request again.
            while let Err(outcome) = self.provide_claim(owned_by(claim.clone(), &owner)).await {
                let Outcome::Later(cause) = outcome else {
                    return Err(outcome);
                };
                tracing::warn!("{} must wait: {cause}", title(&claim));
                tokio::time::sleep(std::time::Duration::from_secs(5)).await;
                if self
                    .api
                    .get(&pods.item(text(&owner["name"])))
                    .await
                    .is_err_and(|failure| failure.is(404))
                {
                    return Ok(Outcome::Done);
                }
            }
        }
        Ok(Outcome::Created(stored.observe(&self.naming)))
    }

    /// Looks first, since a quota that is full refuses even a claim that exists.
    async fn provide_claim(&self, claim: Value) -> Attempt<()> {
        let claims = self.collection("persistentvolumeclaims");
        let name = text(&claim["metadata"]["name"]);
        let stored = match self.api.get(&claims.item(name)).await {
            Err(failure) if failure.is(404) => {
                self.api.send(Method::POST, &claims.path(), &claim).await
            }
            found => found,
        };
        let stored =
            stored.map_err(|failure| refusal(&format!("create {}", title(&claim)), &failure))?;
        let is_anothers = stored["metadata"]["labels"][APP_ID_LABEL] != self.app_id.as_str();
        let is_usable = stored["metadata"]["deletionTimestamp"].is_null() && !is_anothers;
        // A claim with a fixed name has no other to stand in for it.
        if is_usable || self.naming.claim_set(name).is_none() {
            Ok(())
        } else {
            Err(Outcome::Abandoned)
        }
    }

    /// A null `patch` deletes the pod.
    pub async fn change(&self, name: &str, patch: &Value) -> Outcome {
        let (method, verb) = if patch.is_null() {
            (Method::DELETE, "delete")
        } else {
            (Method::PATCH, "patch")
        };
        match self
            .api
            .send(method, &self.collection("pods").item(name), patch)
            .await
        {
            Ok(_) => Outcome::Done,
            Err(failure) if failure.is(404) => Outcome::Abandoned,
            Err(failure) => refusal(&format!("{verb} Pod {name}"), &failure),
        }
    }

    /// Where a workload is, or will be.
    pub fn place_of(&self, workload: &Value) -> Collection {
        Collection {
            namespace: Some(self.namespace.clone()),
            ..Collection::of(workload)
        }
    }

    pub async fn scale(&self, workload: &Value) -> Outcome {
        let (collection, patch) = (
            self.place_of(workload),
            json!({"spec": {"replicas": workload["spec"]["replicas"]}}),
        );
        let scaled = match self
            .api
            .send(
                Method::PATCH,
                &collection.item(text(&workload["metadata"]["name"])),
                &patch,
            )
            .await
        {
            Err(failure) if failure.is(404) => {
                let owned = self.driver.iter().fold(workload.clone(), owned_by);
                self.api
                    .send(Method::POST, &collection.path(), &owned)
                    .await
            }
            scaled => scaled,
        };
        scaled.map_or_else(
            |failure| refusal(&format!("scale {}", title(workload)), &failure),
            |_| Outcome::Done,
        )
    }
}
