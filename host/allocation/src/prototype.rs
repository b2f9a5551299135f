//! Executor pods, copied from one that the steps built with a placeholder for its id.

use firesteel_core::allocator::{NewPod, Profile};
use firesteel_core::{Error, Result};
use firesteel_job::objects::{APP_ID_LABEL, items, text};
use firesteel_job::{Problems, ProfileRequests, Severity, names};
use firesteel_plan::Plan;
use serde_json::{Value, json};

pub const EXECUTOR_ID_LABEL: &str = "spark-exec-id";
pub const PROFILE_LABEL: &str = "spark-exec-resourceprofile-id";
/// The annotation that keeps an allocator's note on a pod.
pub const TAG: &str = "firesteel/allocator-tag";
/// What an executor is called until it has asked the driver for an id.
const UNNUMBERED: &str = "EXECID";

/// How an application's pods and claims are named after ids.
#[derive(Clone, Debug, Default)]
pub struct Naming {
    /// A pod's name without its id.
    pub pod: String,
    /// What comes before and after the id, in the name of each claim of a set.
    pub claims: Vec<(String, String)>,
    /// Spark's container.
    pub container: String,
}

impl Naming {
    pub fn pod_name(&self, id: u64) -> String {
        format!("{}{id}", self.pod)
    }

    /// Whether the agent creates such a pod itself. The others are a workload's.
    pub fn is_own(&self, pod_name: &str) -> bool {
        pod_name.starts_with(&self.pod)
    }

    /// The set that a claim belongs to.
    pub fn claim_set(&self, claim_name: &str) -> Option<u64> {
        self.claims.iter().find_map(|(before, after)| {
            let id = claim_name.strip_prefix(before)?.strip_suffix(after)?;
            id.parse().ok()
        })
    }
}

pub struct Prototype {
    /// What the pod and the claims have wherever the id belongs.
    placeholder: String,
    /// As JSON.
    pod: String,
    claims: String,
}

impl Prototype {
    pub fn new(plan: &Plan, profile: u32, resources: &ProfileRequests) -> Result<Self> {
        let placeholder = uuid::Uuid::new_v4().simple().to_string();
        let mut problems = Problems::default();
        let (pod, claims) =
            plan.executor_of_profile(&placeholder, profile, resources, &mut problems);
        let mut problems = problems.take().into_iter();
        if let Some(error) = problems.find(|problem| problem.severity == Severity::Error) {
            return Err(Error::new(format!("resource profile {profile}: {error}")));
        }
        Ok(Self {
            placeholder,
            pod: pod.to_string(),
            claims: json!(claims).to_string(),
        })
    }

    pub fn naming(&self) -> Result<Naming> {
        let around_id = |object: &Value| {
            let (before, after) =
                text(&object["metadata"]["name"]).split_once(&self.placeholder)?;
            Some((before.to_owned(), after.to_owned()))
        };
        let pod = self.pod(&self.placeholder)?;
        let claims = self.claims(&self.placeholder)?;
        let Some((before_id, _)) = around_id(&pod) else {
            return Err(Error::new("executor pods are not named after their ids"));
        };
        let spark = items(&pod["spec"]["containers"]).last();
        Ok(Naming {
            pod: before_id,
            claims: claims.iter().filter_map(around_id).collect(),
            container: spark.map_or("", |spark| text(&spark["name"])).to_owned(),
        })
    }

    pub fn profile(&self) -> Result<Profile> {
        let mut profile = Profile::default();
        profile.pod = self.pod(UNNUMBERED)?;
        profile.claims = self.claims(UNNUMBERED)?;
        Ok(profile)
    }

    fn pod(&self, id: &str) -> Result<Value> {
        let json = self.pod.replace(&self.placeholder, id);
        Ok(serde_json::from_str(&json)?)
    }

    fn claims(&self, id: &str) -> Result<Vec<Value>> {
        let json = self.claims.replace(&self.placeholder, id);
        Ok(serde_json::from_str(&json)?)
    }

    /// An executor's pod, and the claims that it mounts.
    pub fn stamp(&self, id: u64, wanted: &NewPod) -> Result<(Value, Vec<Value>)> {
        let mut pod = self.pod(&id.to_string())?;
        pod["spec"]["hostname"] = json!(names::hostname(text(&pod["metadata"]["name"])));
        let own_claims = self.claims(&id.to_string())?;
        let claims = self.claims(&wanted.claim_set.unwrap_or(id).to_string())?;
        swap_claims(&mut pod, &own_claims, &claims);
        if !wanted.tag.is_empty() {
            pod["metadata"]["annotations"][TAG] = json!(wanted.tag);
        }
        if !wanted.patch.is_null() {
            let before = identity(&pod);
            json_patch::merge(&mut pod, &wanted.patch);
            if identity(&pod) != before {
                return Err(plugin_bug(
                    "the allocator's patch changes the pod's name, or a label of Spark's",
                ));
            }
        }
        Ok((pod, claims))
    }
}

/// Mounts each of `new` in place of the claim at the same position in `old`.
fn swap_claims(pod: &mut Value, old: &[Value], new: &[Value]) {
    for volume in pod["spec"]["volumes"].as_array_mut().into_iter().flatten() {
        let mounted = &volume["persistentVolumeClaim"]["claimName"];
        let is_mounted = |claim: &Value| claim["metadata"]["name"] == *mounted;
        if let Some(index) = old.iter().position(is_mounted) {
            volume["persistentVolumeClaim"]["claimName"] = new[index]["metadata"]["name"].clone();
        }
    }
}

/// What the agent and Spark know a pod by.
fn identity(pod: &Value) -> Value {
    let metadata = &pod["metadata"];
    let labels = [APP_ID_LABEL, "spark-role", EXECUTOR_ID_LABEL, PROFILE_LABEL];
    let labels = labels.map(|label| &metadata["labels"][label]);
    json!([metadata["name"], metadata["namespace"], labels])
}

pub fn plugin_bug(what: impl Into<String>) -> Error {
    Error::new(what.into()).fix("this is a bug in the plugin; report it to its authors")
}
