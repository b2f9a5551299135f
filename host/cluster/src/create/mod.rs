//! Creates an application whole, or leaves nothing.
//!
//! What the driver needs is created before it, under a marker label. Once the pod exists, one merge
//! patch for each object makes the pod its owner and removes the marker.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use firesteel_core::{Error, Result};
use firesteel_job::Problems;
use firesteel_job::objects::{APP_ID_LABEL, items, owned_by, text, title};
use firesteel_plan::Plan;
use firesteel_storage::{Progress, Uploader};
use futures::future::join_all;
use http::Method;
use serde_json::{Value, json};

use crate::Interrupt;
use crate::api::{Api, Collection, Failure};
use crate::marker::{self, LABEL as MARKER, Marker};

const TIMEOUT: &str = "spark.firesteel.submission.timeout";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);

/// What the API server answered to the first request that failed.
#[derive(Clone, Copy, Default)]
pub struct Rejection {
    pub code: Option<u16>,
    pub is_of_pod: bool,
}

pub struct Submitted {
    /// The driver pod as the server stored it.
    pub pod: Value,
}

/// Uploads the dependencies and creates the objects. After an error or a signal it removes them.
pub async fn submit(
    api: &Api,
    plan: &Plan,
    progress: Progress<'_>,
    interrupt: &Interrupt,
    problems: &mut Problems,
) -> Result<Submitted, Rejection> {
    let mut uploader = Uploader::new(plan);
    let lifetime = plan
        .application
        .effective_conf
        .duration(TIMEOUT, Duration::from_secs(1))
        .ok()
        .flatten()
        .unwrap_or(DEFAULT_TIMEOUT);
    let marker = Marker {
        app_id: plan.application.id.clone(),
        lifetime,
    };
    let transaction = Transaction {
        api: api.until(interrupt),
        marker,
        attempted: Mutex::default(),
        rejection: OnceLock::new(),
    };
    let uploading = uploader.send(&plan.inputs.uploads, progress);
    let outcome = match interrupt.guard(Duration::ZERO, uploading).await.flatten() {
        Ok(()) => {
            let late = || {
                Error::at(
                    TIMEOUT,
                    format!("the objects were not all created within {lifetime:?}"),
                )
                .fix("raise it, or try again when the API server has recovered")
            };
            tokio::time::timeout(lifetime, transaction.run(plan))
                .await
                .unwrap_or_else(|_| Err(late()))
        }
        Err(error) => Err(error),
    };
    match outcome {
        Ok(pod) => return Ok(Submitted { pod }),
        Err(error) => problems.error(error),
    }
    let left = [transaction.roll_back(api).await, uploader.undo().await].concat();
    if !left.is_empty() {
        let fix =
            "delete the pod and any uploads by hand; `firesteel gc` removes the other objects";
        problems.error(
            Error::new(format!(
                "could not make sure that these are gone: {}",
                left.join(", ")
            ))
            .fix(fix),
        );
    }
    Err(transaction.rejection.get().copied().unwrap_or_default())
}

/// An object that exists, or may.
struct Attempt {
    collection: Collection,
    sent: Value,
    uid: Option<Value>,
}

struct Transaction {
    api: Api,
    marker: Marker,
    /// By kind and name.
    attempted: Mutex<BTreeMap<String, Attempt>>,
    rejection: OnceLock<Rejection>,
}

impl Transaction {
    async fn run(&self, plan: &Plan) -> Result<Value> {
        let pod = plan
            .driver
            .as_ref()
            .ok_or_else(|| Error::new("client mode has no driver pod to create"))?
            .pod
            .to_pod();
        let marked = plan.before.iter().cloned().map(|mut object| {
            object["metadata"]["labels"][MARKER] = json!(self.marker.value());
            self.create_or_share(object)
        });
        // Every request is awaited even after one fails, so that the rollback knows all outcomes.
        let needed = join_all(marked)
            .await
            .into_iter()
            .collect::<Result<Vec<_>>>()?;

        let (_, pod) = self.create(pod).await.map_err(|(_, error)| error)?;
        let adoptions = join_all(
            needed
                .iter()
                .flatten()
                .map(|(collection, object)| self.adopt(collection, object, &pod)),
        );
        let followers = join_all(
            plan.after
                .iter()
                .map(|object| self.create(owned_by(object.clone(), &pod["metadata"]))),
        );
        let (adoptions, followers) = futures::join!(adoptions, followers);
        adoptions
            .into_iter()
            .chain(
                followers
                    .into_iter()
                    .map(|created| created.map(drop).map_err(|(_, error)| error)),
            )
            .collect::<Result<()>>()?;
        Ok(pod)
    }

    /// A claim with a fixed name may outlive a job on purpose, so one that exists is used as it is.
    async fn create_or_share(&self, object: Value) -> Result<Option<(Collection, Value)>> {
        let (is_claim, name) = (object["kind"] == "PersistentVolumeClaim", title(&object));
        match self.create(object).await {
            Ok(created) => Ok(Some(created)),
            Err((failure, _)) if is_claim && failure.is(409) => {
                tracing::warn!(
                    "{name} exists already; it is mounted, and will not be deleted with the driver"
                );
                Ok(None)
            }
            Err((_, error)) => Err(error),
        }
    }

    async fn create(&self, sent: Value) -> Result<(Collection, Value), (Failure, Error)> {
        // Noted first, since the time may run out while the request is on its way.
        let name = title(&sent);
        self.attempted().insert(
            name.clone(),
            Attempt {
                collection: Collection::of(&sent),
                sent: sent.clone(),
                uid: None,
            },
        );
        let (collection, mut outcome) = post(&self.api, &sent, "").await;
        // A conflict may be with our own earlier request, whose reply was lost.
        if let Err(conflict) = &mut outcome
            && conflict.is(409)
        {
            match self
                .api
                .get(&collection.item(text(&sent["metadata"]["name"])))
                .await
            {
                Ok(stored) if is_ours(&sent, &stored) => outcome = Ok(stored),
                Ok(_) => conflict.is_uncertain = false,
                Err(_) => {}
            }
        }
        if let Some(failure) = outcome
            .as_ref()
            .err()
            .filter(|failure| !(failure.is(409) && sent["kind"] == "PersistentVolumeClaim"))
        {
            self.rejection.get_or_init(|| Rejection {
                code: failure.code,
                is_of_pod: sent["kind"] == "Pod",
            });
        }
        let uid = outcome
            .as_ref()
            .ok()
            .map(|stored| stored["metadata"]["uid"].clone());
        match &outcome {
            Err(failure) if !failure.is_uncertain => self.attempted().remove(&name),
            _ => self.attempted().insert(
                name.clone(),
                Attempt {
                    collection: collection.clone(),
                    sent,
                    uid,
                },
            ),
        };
        let stored = outcome
            .map_err(|failure| (failure.clone(), failure.explain(&format!("create {name}"))))?;
        tracing::info!("Created {name}");
        Ok((collection, stored))
    }

    async fn adopt(&self, collection: &Collection, object: &Value, pod: &Value) -> Result<()> {
        let patch = marker::adoption(pod);
        let patched = self
            .api
            .send(
                Method::PATCH,
                &collection.item(text(&object["metadata"]["name"])),
                &patch,
            )
            .await;
        patched.map(drop).map_err(|failure| {
            failure.explain(&format!("make the driver the owner of {}", title(object)))
        })
    }

    /// Returns what may be left. `api` must not stop on the signal that caused the rollback.
    async fn roll_back(&self, api: &Api) -> Vec<String> {
        let attempted = std::mem::take(&mut *self.attempted());
        if !attempted.is_empty() {
            tracing::info!("Removing what was created");
        }
        // The driver goes first, so that it never runs without what it needs.
        let (pods, others): (Vec<_>, Vec<_>) = attempted
            .into_values()
            .partition(|attempt| attempt.sent["kind"] == "Pod");
        let mut left = Vec::new();
        for group in [pods, others] {
            let outcomes = join_all(group.iter().map(|attempt| remove(api, attempt))).await;
            let failed = group.iter().zip(outcomes).filter(|(_, outcome)| {
                outcome
                    .as_ref()
                    .is_err_and(|failure| !failure.is(404) && !failure.is(409))
            });
            left.extend(failed.map(|(attempt, _)| title(&attempt.sent)));
        }
        left
    }

    fn attempted(&self) -> MutexGuard<'_, BTreeMap<String, Attempt>> {
        self.attempted
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

/// Asks the server for the kind's collection only if the guess at it is not found.
pub(crate) async fn post(
    api: &Api,
    object: &Value,
    query: &str,
) -> (Collection, Result<Value, Failure>) {
    let send = async |collection: &Collection| {
        api.send(
            Method::POST,
            &format!("{}{query}", collection.path()),
            object,
        )
        .await
    };
    let guess = Collection::of(object);
    let mut outcome = send(&guess).await;
    if let Err(failure) = &mut outcome
        && failure.is(404)
        && !failure.message.starts_with("namespaces ")
    {
        match api.discover(object).await {
            Ok(Some(found)) if found.plural != guess.plural => {
                return (found.clone(), send(&found).await);
            }
            Ok(None) => {
                failure.message = format!(
                    "the cluster has no {} in {}; is its CRD installed?",
                    text(&object["kind"]),
                    guess.api_version
                )
            }
            _ => {}
        }
    }
    (guess, outcome)
}

/// Whether `stored` carries the mark of this submission that `sent` has.
fn is_ours(sent: &Value, stored: &Value) -> bool {
    let (sent, stored) = (&sent["metadata"], &stored["metadata"]);
    match [MARKER, APP_ID_LABEL]
        .into_iter()
        .find(|label| sent["labels"][label].is_string())
    {
        Some(label) => sent["labels"][label] == stored["labels"][label],
        None => items(&sent["ownerReferences"])
            .first()
            .is_some_and(|owner| stored["ownerReferences"][0]["uid"] == owner["uid"]),
    }
}

async fn remove(api: &Api, attempt: &Attempt) -> Result<(), Failure> {
    let path = attempt
        .collection
        .item(text(&attempt.sent["metadata"]["name"]));
    let uid = match &attempt.uid {
        Some(uid) => uid.clone(),
        None => match api.get(&path).await {
            Ok(stored) if is_ours(&attempt.sent, &stored) => stored["metadata"]["uid"].clone(),
            other => return other.map(drop),
        },
    };
    let options =
        json!({"apiVersion": "v1", "kind": "DeleteOptions", "preconditions": {"uid": uid}});
    api.send(Method::DELETE, &path, &options).await.map(drop)
}
