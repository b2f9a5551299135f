//! The user's PodGroup template, from a file or from JSON in the conf.

use firesteel_core::keys::{VOLCANO_POD_GROUP_FILE, VOLCANO_POD_GROUP_JSON};
use firesteel_core::{Error, Extras, Job, Quantity, Result, Value, json, serde_json};

pub struct Template {
    /// The conf key that it came from.
    key: &'static str,
    document: Value,
}

impl Template {
    pub fn of(job: &Job) -> Result<Option<Self>> {
        if let Some(document) = job.documents.get(VOLCANO_POD_GROUP_FILE) {
            return Ok(Some(Self {
                key: VOLCANO_POD_GROUP_FILE,
                document: document.clone(),
            }));
        }
        let key = VOLCANO_POD_GROUP_JSON;
        let Some(text) = job.conf.get(key) else {
            return Ok(None);
        };
        let fields = serde_json::from_str(text)
            .map_err(|error| Error::at(key, error).fix("write the PodGroup as a JSON object"))?;
        let document = Value::Object(fields);
        Ok(Some(Self { key, document }))
    }

    /// Applies the template as a merge patch, and checks the result.
    pub fn merge_into(&self, group: &mut Value, extras: &mut Extras) -> Result<()> {
        json_patch::merge(group, &self.document);
        if let Err(problem) = conform(group) {
            let fix = "see `kubectl explain podgroups.scheduling.volcano.sh`";
            return Err(Error::at(self.key, problem).fix(fix));
        }
        if let Some(problem) = unreachable_quorum(&group["spec"]) {
            let fix = "set minMember to 1, and reserve room for the executors with minResources";
            extras.warnings.push(Error::at(self.key, problem).fix(fix));
        }
        Ok(())
    }
}

/// Checks the group's shape, and gives its bare scalars the types that the CRD wants.
fn conform(group: &mut Value) -> Result<(), String> {
    remove_kind(group)?;
    for field in ["metadata", "spec"] {
        match &mut group[field] {
            absent @ Value::Null => *absent = json!({}),
            Value::Object(_) => {}
            _ => return Err(not_a_mapping(field)),
        }
    }
    for path in [
        "metadata/labels",
        "metadata/annotations",
        "spec/minResources",
    ] {
        let Some(map) = group.pointer_mut(&format!("/{path}")) else {
            continue;
        };
        let entries = map.as_object_mut().ok_or_else(|| not_a_mapping(path))?;
        for value in entries.values_mut() {
            make_text(value);
        }
    }
    conform_spec(&mut group["spec"])
}

fn remove_kind(group: &mut Value) -> Result<(), String> {
    let Some(fields) = group.as_object_mut() else {
        return Ok(());
    };
    for spelling in ["kind", "Kind"] {
        if let Some(kind) = fields.remove(spelling)
            && kind != "PodGroup"
        {
            return Err(format!("the template has the kind {kind}, not PodGroup"));
        }
    }
    Ok(())
}

fn conform_spec(spec: &mut Value) -> Result<(), String> {
    for field in ["queue", "priorityClassName"] {
        if let Some(name) = spec.get_mut(field) {
            make_text(name);
        }
    }
    if let Some(Value::Object(resources)) = spec.get("minResources") {
        for (name, amount) in resources {
            Quantity::from_json(amount).map_err(|error| format!("minResources.{name}: {error}"))?;
        }
    }
    if let Some(members) = spec.get_mut("minMember")
        && !members.is_u64()
    {
        let number = members.as_str().and_then(|text| text.parse::<u32>().ok());
        *members = json!(number.ok_or("minMember is not a whole number")?);
    }
    Ok(())
}

fn not_a_mapping(path: &str) -> String {
    format!("the template's {path} is not a mapping")
}

fn make_text(value: &mut Value) {
    if value.is_number() || value.is_boolean() {
        *value = json!(value.to_string());
    }
}

/// Says what is wrong with a group that waits for more pods than the driver alone.
fn unreachable_quorum(spec: &Value) -> Option<String> {
    let tasks = spec["minTaskMember"].as_object().into_iter().flatten();
    let of_tasks = tasks
        .filter_map(|(_, members)| members.as_u64())
        .fold(0, u64::saturating_add);
    let of_group = spec["minMember"].as_u64().unwrap_or(0);
    let members = of_tasks.max(of_group);
    if members <= 1 {
        return None;
    }
    let field = if of_tasks > of_group {
        "minTaskMember"
    } else {
        "minMember"
    };
    Some(format!(
        "{field} asks for {members} pods and can never be met: \
         the driver waits for executors that only it can create"
    ))
}
