//! The API server's rules for the objects around the pods.

use std::collections::HashSet;

use firesteel_core::{Conf, Error, Role, keys};
use firesteel_job::Problems;
use firesteel_job::objects::{items, text, title};
use serde_json::Value;

use super::data;
use super::metadata::{self, Fault, Map};
use crate::plan::Plan;
use crate::steps::declared_volumes::{self, ANNOTATION_PREFIX, LABEL_PREFIX};

/// `role` is that of the pod whose objects these are.
pub(super) fn check<'a>(
    objects: impl IntoIterator<Item = &'a Value>,
    role: Role,
    plan: &Plan,
    problems: &mut Problems,
) {
    let conf = &plan.application.effective_conf;
    let mut seen = HashSet::new();
    for object in objects {
        let kind = text(&object["kind"]);
        // Blames the first of the suspected keys that is set.
        let mut refuse = |suspects: Vec<String>, mut error: Error| {
            error.message = format!("{}: {}", title(object), error.message);
            error.key = suspects.into_iter().find(|key| conf.get(key).is_some());
            problems.error(error);
        };
        if !seen.insert((kind, text(&object["metadata"]["name"]))) {
            let fix = "give each volume or step a name of its own";
            refuse(Vec::new(), Error::new("is created twice").fix(fix));
        }
        for fault in metadata::faults(&object["metadata"]) {
            refuse(metadata_keys(kind, &fault, role, conf), fault.error);
        }
        if matches!(kind, "ConfigMap" | "Secret") {
            for error in data::faults(object, &plan.driver_conf) {
                refuse(Vec::new(), error);
            }
        }
        if kind == "Service"
            && let Err(error) = check_ip_families(&object["spec"])
        {
            refuse(vec![keys::SERVICE_IP_FAMILIES.to_owned()], error);
        }
    }
}

/// The keys that may have set a label or an annotation of an object of this kind.
fn metadata_keys(kind: &str, fault: &Fault<'_>, role: Role, conf: &Conf) -> Vec<String> {
    let (of_service, of_claim) = match fault.map {
        Map::Labels => (keys::SERVICE_LABEL_PREFIX, LABEL_PREFIX),
        Map::Annotations => (keys::SERVICE_ANNOTATION_PREFIX, ANNOTATION_PREFIX),
    };
    match kind {
        "Service" => vec![format!("{of_service}{}", fault.name)],
        "PersistentVolumeClaim" => {
            let option = format!("{of_claim}{}", fault.name);
            let volumes = declared_volumes::all(conf, role);
            let claims = volumes.iter().filter(|volume| volume.creates_claim());
            claims.map(|claim| claim.key(&option)).collect()
        }
        _ => Vec::new(),
    }
}

fn check_ip_families(service_spec: &Value) -> Result<(), Error> {
    let families = items(&service_spec["ipFamilies"]);
    if families.len() > 1 && service_spec["ipFamilyPolicy"] == "SingleStack" {
        let fix = format!("set {}=PreferDualStack", keys::SERVICE_IP_FAMILY_POLICY);
        return Err(Error::new("has two IP families and a single stack").fix(fix));
    }
    Ok(())
}
