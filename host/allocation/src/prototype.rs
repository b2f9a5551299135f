//! Executor pods, stamped out of one that the steps built with a stand-in for its id.

use firesteel_core::allocator::{NewPod, Profile};
use firesteel_core::{Error, Result};
use firesteel_job::objects::text;
use firesteel_job::{Problems, ProfileRequests, Severity, names};
use firesteel_plan::Plan;
use serde_json::{Value, json};

/// The annotation that keeps an allocator's note on a pod.
pub const TAG: &str = "firesteel/allocator-tag";
/// What an executor is called until it has asked the driver for an id.
const UNNUMBERED: &str = "EXECID";

/// How an application's pods and claims are named after ids.
#[derive(Clone, Debug, Default)]
pub struct Naming {
    /// A pod's name without its id.
    pub pod: String,
    /// What stands before and after the id, in the name of each claim of a set.
    pub claims: Vec<(String, String)>,
    /// Spark's container.
    pub container: String,
}

impl Naming {
    pub fn pod_name(&self, id: u64) -> String {
        format!("{}{id}", self.pod)
    }

    pub fn is_own(&self, pod_name: &str) -> bool {
        pod_name.starts_with(&self.pod)
    }

    pub fn claim_set(&self, claim_name: &str) -> Option<u64> {
        self.claims.iter().find_map(|(before, after)| {
            claim_name
                .strip_prefix(before)?
                .strip_suffix(after)?
                .parse()
                .ok()
        })
    }
}

pub struct Prototype {
    stand_in: String,
    /// As JSON.
    pod: String,
    claims: String,
}

impl Prototype {
    pub fn new(plan: &Plan, profile: u32, resources: &ProfileRequests) -> Result<Self> {
        let (stand_in, mut problems) = (
            uuid::Uuid::new_v4().simple().to_string(),
            Problems::default(),
        );
        let (pod, claims) = plan.executor_of_profile(&stand_in, profile, resources, &mut problems);
        if let Some(problem) = problems
            .take()
            .into_iter()
            .find(|problem| problem.severity == Severity::Error)
        {
            return Err(Error::new(format!("resource profile {profile}: {problem}")));
        }
        Ok(Self {
            stand_in,
            pod: pod.to_string(),
            claims: json!(claims).to_string(),
        })
    }

    pub fn naming(&self) -> Result<Naming> {
        let around_id = |object: &Value| {
            let (before, after) = text(&object["metadata"]["name"]).split_once(&self.stand_in)?;
            Some((before.to_owned(), after.to_owned()))
        };
        let pod: Value = serde_json::from_str(&self.pod)?;
        let spark = firesteel_job::objects::items(&pod["spec"]["containers"])
            .last()
            .unwrap_or(&Value::Null);
        Ok(Naming {
            pod: around_id(&pod)
                .ok_or_else(|| Error::new("executor pods are not named after their ids"))?
                .0,
            claims: self
                .claims(&self.stand_in)?
                .iter()
                .filter_map(around_id)
                .collect(),
            container: text(&spark["name"]).to_owned(),
        })
    }

    pub fn profile(&self) -> Result<Profile> {
        let mut profile = Profile::default();
        (profile.pod, profile.claims) = (self.pod(UNNUMBERED)?, self.claims(UNNUMBERED)?);
        Ok(profile)
    }

    fn pod(&self, id: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.pod.replace(&self.stand_in, id))?)
    }

    fn claims(&self, id: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(
            &self.claims.replace(&self.stand_in, id),
        )?)
    }

    /// The pod, and the claims that it mounts.
    pub fn stamp(&self, id: u64, wanted: &NewPod) -> Result<(Value, Vec<Value>)> {
        let (mut pod, own_claims) = (self.pod(&id.to_string())?, self.claims(&id.to_string())?);
        pod["spec"]["hostname"] = json!(names::hostname(text(&pod["metadata"]["name"])));
        let claims = self.claims(&wanted.claim_set.unwrap_or(id).to_string())?;
        for volume in pod["spec"]["volumes"].as_array_mut().into_iter().flatten() {
            let mounted = &volume["persistentVolumeClaim"]["claimName"];
            if let Some(index) = own_claims
                .iter()
                .position(|claim| claim["metadata"]["name"] == *mounted)
            {
                volume["persistentVolumeClaim"]["claimName"] =
                    claims[index]["metadata"]["name"].clone();
            }
        }
        if !wanted.tag.is_empty() {
            pod["metadata"]["annotations"][TAG] = json!(wanted.tag);
        }
        if !wanted.patch.is_null() {
            let identity = |pod: &Value| {
                let labels = [
                    "spark-app-selector",
                    "spark-role",
                    "spark-exec-id",
                    "spark-exec-resourceprofile-id",
                ];
                json!([
                    pod["metadata"]["name"],
                    pod["metadata"]["namespace"],
                    labels.map(|label| &pod["metadata"]["labels"][label])
                ])
            };
            let before = identity(&pod);
            json_patch::merge(&mut pod, &wanted.patch);
            if identity(&pod) != before {
                return Err(Error::new(
                    "the allocator's patch changes the pod's name, or a label of Spark's",
                )
                .fix("this is a bug in the plugin; report it to its authors"));
            }
        }
        Ok((pod, claims))
    }
}
