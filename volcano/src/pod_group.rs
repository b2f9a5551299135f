//! The PodGroup that both steps create, and its template.

use firesteel_core::{Error, Extras, Job, Result, SparkPod, Value, json, serde_json};

pub const TEMPLATE_FILE: &str = "spark.kubernetes.scheduler.volcano.podGroupTemplateFile";
const TEMPLATE_JSON: &str = "spark.kubernetes.scheduler.volcano.podGroupTemplateJson";
const API_VERSION: &str = "scheduling.volcano.sh/v1beta1";

fn name(job: &Job) -> String {
    format!("{}-podgroup", job.app_id)
}

/// This annotation is the only one by which the scheduler finds a pod's group.
pub fn join(job: &Job, pod: &mut SparkPod) {
    pod.set_annotation("scheduling.k8s.io/group-name", name(job));
}

/// Creates the group from `spec`, with the user's template laid over it as a merge patch.
pub fn create(job: &Job, spec: Value, extras: &mut Extras) -> Result<()> {
    let mut group = json!({"metadata": {}, "spec": spec});
    if let Some((key, template)) = template(job)? {
        json_patch::merge(&mut group, &template);
        tidy(&mut group).map_err(|problem| {
            Error::at(key, problem).fix("see `kubectl explain podgroups.scheduling.volcano.sh`")
        })?;
        extras
            .warnings
            .extend(unreachable_quorum(&group["spec"]).map(|problem| {
                Error::at(key, problem)
                    .fix("set minMember to 1, and reserve room for the executors with minResources")
            }));
    }
    (group["apiVersion"], group["kind"]) = (json!(API_VERSION), json!("PodGroup"));
    group["metadata"]["name"] = json!(name(job));

    let queue = group["spec"]["queue"].as_str().unwrap_or("default");
    extras.expected.push(
        json!({"apiVersion": API_VERSION, "kind": "Queue", "metadata": {"name": queue}, "status": {"state": "Open"}}),
    );
    if let Some(class) = group["spec"]["priorityClassName"].as_str() {
        extras
            .expected
            .push(json!({"apiVersion": "scheduling.k8s.io/v1", "kind": "PriorityClass", "metadata": {"name": class}}));
    }
    extras.before.push(group);
    Ok(())
}

fn template(job: &Job) -> Result<Option<(&'static str, Value)>> {
    if let Some(document) = job.documents.get(TEMPLATE_FILE) {
        return Ok(Some((TEMPLATE_FILE, document.clone())));
    }
    let parse = |text| {
        serde_json::from_str(text).map_err(|error| {
            Error::at(TEMPLATE_JSON, error).fix("write the PodGroup as a JSON object")
        })
    };
    job.conf
        .get(TEMPLATE_JSON)
        .map(|text| Ok((TEMPLATE_JSON, Value::Object(parse(text)?))))
        .transpose()
}

/// Checks the template's shape, and gives its bare scalars the types that the CRD wants.
fn tidy(group: &mut Value) -> Result<(), String> {
    let kinds = ["kind", "Kind"].map(|field| {
        group
            .as_object_mut()
            .and_then(|fields| fields.remove(field))
    });
    if let Some(other) = kinds.into_iter().flatten().find(|kind| kind != "PodGroup") {
        return Err(format!("the template has the kind {other}, not PodGroup"));
    }
    for path in ["/metadata", "/spec"] {
        match &mut group[&path[1..]] {
            absent @ Value::Null => *absent = json!({}),
            Value::Object(_) => {}
            _ => return Err(format!("the template's {} is not a mapping", &path[1..])),
        }
    }
    for path in [
        "/metadata/labels",
        "/metadata/annotations",
        "/spec/minResources",
    ] {
        let Some(map) = group.pointer_mut(path) else {
            continue;
        };
        map.as_object_mut()
            .ok_or_else(|| format!("the template's {} is not a mapping", &path[1..]))?
            .values_mut()
            .for_each(as_text);
    }
    for path in ["/spec/queue", "/spec/priorityClassName"] {
        group.pointer_mut(path).into_iter().for_each(as_text);
    }
    for (name, amount) in group["spec"]
        .get("minResources")
        .and_then(Value::as_object)
        .into_iter()
        .flatten()
    {
        firesteel_core::Quantity::from_json(amount)
            .map_err(|error| format!("minResources.{name}: {error}"))?;
    }
    if let Some(members) = group
        .pointer_mut("/spec/minMember")
        .filter(|members| !members.is_u64())
    {
        *members = json!(
            members
                .as_str()
                .and_then(|text| text.parse::<u32>().ok())
                .ok_or("minMember is not a whole number")?
        );
    }
    Ok(())
}

fn as_text(value: &mut Value) {
    if value.is_number() || value.is_boolean() {
        *value = json!(value.to_string());
    }
}

fn unreachable_quorum(spec: &Value) -> Option<String> {
    let by_task = spec["minTaskMember"]
        .as_object()
        .into_iter()
        .flatten()
        .filter_map(|(_, members)| members.as_u64());
    let (field, members) = [
        ("minTaskMember", by_task.fold(0, u64::saturating_add)),
        ("minMember", spec["minMember"].as_u64().unwrap_or(0)),
    ]
    .into_iter()
    .max_by_key(|(_, members)| *members)?;
    (members > 1).then(|| format!("{field} asks for {members} pods and can never be met: the driver waits for executors that only it can create"))
}
