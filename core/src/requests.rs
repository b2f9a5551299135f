//! What a pod asks of its node, by the rule that the Kubernetes scheduler uses.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::pod::items;
use crate::{Quantity, Result, SparkPod};

/// Amounts by resource name, such as `cpu`, `memory` or `nvidia.com/gpu`.
pub type Resources = BTreeMap<String, Quantity>;

impl SparkPod {
    /// The pod's effective request: its containers and native sidecars together, or its most
    /// demanding moment of initialisation if that is larger, plus `spec.overhead`. A limit counts
    /// where a request is missing, and `spec.resources` overrides the containers.
    pub fn requests(&self) -> Result<Resources> {
        let spec = &self.pod["spec"];
        let mut running = Resources::new();
        let mut peak = Resources::new();
        for container in items(&spec["initContainers"]) {
            let mut while_it_runs = running.clone();
            add(&mut while_it_runs, requested(container)?);
            let is_native_sidecar = container["restartPolicy"] == "Always";
            if is_native_sidecar {
                running.clone_from(&while_it_runs);
            }
            raise_to(&mut peak, while_it_runs);
        }
        for container in items(&spec["containers"]).iter().chain([&self.container]) {
            add(&mut running, requested(container)?);
        }
        raise_to(&mut running, peak);
        // A pod-level limit becomes the request only where no container asks for that resource.
        for (name, limit) in amounts(&spec["resources"]["limits"])? {
            running.entry(name).or_insert(limit);
        }
        running.extend(amounts(&spec["resources"]["requests"])?);
        add(&mut running, amounts(&spec["overhead"])?);
        Ok(running)
    }
}

fn requested(container: &Value) -> Result<Resources> {
    let resources = &container["resources"];
    let mut requested = amounts(&resources["limits"])?;
    requested.extend(amounts(&resources["requests"])?);
    Ok(requested)
}

fn amounts(map: &Value) -> Result<Resources> {
    let entries = map.as_object().into_iter().flatten();
    entries
        .map(|(name, amount)| Ok((name.clone(), Quantity::from_json(amount)?)))
        .collect()
}

fn add(total: &mut Resources, more: Resources) {
    for (name, amount) in more {
        let sum = total.entry(name).or_default();
        *sum = *sum + amount;
    }
}

fn raise_to(resources: &mut Resources, floor: Resources) {
    for (name, least) in floor {
        let amount = resources.entry(name).or_default();
        *amount = least.max(*amount);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn requests(spec: Value) -> Value {
        let pod = SparkPod::from_pod(json!({ "spec": spec }), None);
        json!(pod.requests().unwrap())
    }

    fn cpu(amount: &str) -> Value {
        json!({"requests": {"cpu": amount}})
    }

    #[test]
    fn containers_add_up_and_limits_stand_in_for_requests() {
        let spec = json!({"overhead": {"cpu": "250m"}, "containers": [
            {"resources": {
                "requests": {"cpu": "1"},
                "limits": {"cpu": "4", "nvidia.com/gpu": "2"},
            }},
            {"resources": {"limits": {"cpu": "500m", "memory": "1Gi"}}},
        ]});
        assert_eq!(
            requests(spec),
            json!({"cpu": "1750m", "memory": "1024Mi", "nvidia.com/gpu": "2"})
        );
    }

    #[test]
    fn an_init_container_runs_beside_only_the_sidecars_before_it() {
        let sidecar = json!({"restartPolicy": "Always", "resources": cpu("1")});
        let init = json!({"resources": cpu("4")});
        let with = |order| {
            requests(json!({"initContainers": order, "containers": [{"resources": cpu("2")}]}))
        };
        assert_eq!(with(json!([sidecar, init])), json!({"cpu": "5"}));
        assert_eq!(with(json!([init, sidecar])), json!({"cpu": "4"}));
        assert_eq!(with(json!([sidecar])), json!({"cpu": "3"}));
    }

    #[test]
    fn pod_level_resources_override_the_containers() {
        let containers = json!([{"resources": cpu("1")}]);
        assert_eq!(
            requests(json!({"resources": cpu("3"), "containers": containers})),
            json!({"cpu": "3"})
        );
        let limits = json!({"limits": {"cpu": "3", "memory": "1Mi"}});
        assert_eq!(
            requests(json!({"resources": limits, "containers": containers})),
            json!({"cpu": "1", "memory": "1Mi"})
        );
    }
}
