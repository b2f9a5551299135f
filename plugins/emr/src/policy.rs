//! Reads a template as EMR does, and reports everything in it that EMR would refuse.

use firesteel_core::{Error, Extras, FeatureStep, Job, Result, Role, SparkPod, Value, json};

use crate::items;

const POD_FIELDS: &[&str] = &["apiVersion", "kind", "metadata", "spec"];

const SPEC_FIELDS: &[&str] = &[
    "activeDeadlineSeconds",
    "affinity",
    "containers",
    "enableServiceLinks",
    "ephemeralContainers",
    "hostAliases",
    "hostname",
    "imagePullSecrets",
    "initContainers",
    "nodeName",
    "nodeSelector",
    "overhead",
    "preemptionPolicy",
    "priority",
    "priorityClassName",
    "readinessGates",
    "restartPolicy",
    "runtimeClassName",
    "schedulerName",
    "subdomain",
    "terminationGracePeriodSeconds",
    "tolerations",
    "topologySpreadConstraints",
    "volumes",
];

const MAIN_CONTAINER_FIELDS: &[&str] = &[
    "env",
    "envFrom",
    "lifecycle",
    "livenessProbe",
    "name",
    "readinessProbe",
    "resources",
    "startupProbe",
    "stdin",
    "stdinOnce",
    "terminationMessagePath",
    "terminationMessagePolicy",
    "tty",
    "volumeDevices",
    "volumeMounts",
    "workingDir",
];

const HEARTBEAT_VOLUME: &str = "emr-container-communicate";

/// EMR's own volumes, and where it mounts each in Spark's container.
const RESERVED: [(&str, Option<&str>); 8] = [
    ("config-volume", None),
    (
        "emr-container-application-log-dir",
        Some("/var/log/spark/user"),
    ),
    (HEARTBEAT_VOLUME, Some("/var/log/fluentd")),
    ("emr-container-event-log-dir", Some("/var/log/spark/apps")),
    ("emr-container-s3", None),
    ("home-dir", Some("/home/hadoop")),
    ("mnt-dir", Some("/mnt")),
    ("temp-data-dir", Some("/tmp")),
];

pub struct Policy;

impl FeatureStep for Policy {
    fn prepare(&self, job: &Job, template: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        let key = format!("spark.kubernetes.{}.podTemplateFile", job.role);
        choose_main_container(job, &key, template, extras);
        let mut refuse =
            |message: String, fix: &str| extras.errors.push(Error::at(&key, message).fix(fix));

        let parts = [
            ("", &template.pod, POD_FIELDS),
            ("spec.", &template.pod["spec"], SPEC_FIELDS),
            (
                "the main container's ",
                &template.container,
                MAIN_CONTAINER_FIELDS,
            ),
        ];
        for (prefix, part, allowed) in parts {
            for field in part
                .as_object()
                .into_iter()
                .flat_map(|fields| fields.keys())
                .filter(|field| !allowed.contains(&field.as_str()))
            {
                refuse(
                    format!("EMR does not allow {prefix}{field}"),
                    "remove it from the template",
                );
            }
        }
        let is_reserved = |item: &&Value| RESERVED.iter().any(|(name, _)| item["name"] == *name);
        for volume in items(&template.pod["spec"]["volumes"])
            .iter()
            .filter(is_reserved)
        {
            refuse(
                format!("EMR reserves the volume name {}", volume["name"]),
                "rename the volume",
            );
        }
        for mount in items(&template.container["volumeMounts"]) {
            let path = mount["mountPath"]
                .as_str()
                .unwrap_or_default()
                .trim_end_matches('/');
            if RESERVED.iter().any(|(_, reserved)| *reserved == Some(path)) {
                refuse(
                    format!("EMR reserves the main container's mount path {path}"),
                    "mount the volume elsewhere",
                );
            } else if RESERVED
                .iter()
                .any(|(name, path)| mount["name"] == *name && path.is_some())
            {
                refuse(
                    format!("EMR mounts {} in the main container itself", mount["name"]),
                    "remove the mount",
                );
            }
        }
        Ok(())
    }

    /// Other containers may mount EMR's volumes, which do not exist elsewhere, so empty ones stand in.
    fn apply(&self, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
        for (name, path) in RESERVED {
            let spec = &pod.pod["spec"];
            let others = items(&spec["containers"])
                .iter()
                .chain(items(&spec["initContainers"]));
            let is_mounted = others
                .flat_map(|container| items(&container["volumeMounts"]))
                .any(|mount| mount["name"] == name);
            if !is_mounted
                || items(&spec["volumes"])
                    .iter()
                    .any(|volume| volume["name"] == name)
            {
                continue;
            }
            match path {
                Some(path) => pod.mount(name, path, json!({"emptyDir": {}})),
                None => pod.add_to_spec("volumes", json!({"name": name, "emptyDir": {}})),
            }
            if name == HEARTBEAT_VOLUME {
                let silent = Error::new(format!(
                    "a {} sidecar mounts {name}, where only EMR's images write a heartbeat",
                    job.role
                ));
                extras
                    .warnings
                    .push(silent.fix("drop its heartbeat check, and add the step native-sidecars"));
            }
        }
        Ok(())
    }
}

/// EMR finds Spark's container by a fixed name, wherever it stands. The rest are sidecars.
fn choose_main_container(
    job: &Job,
    template_key: &str,
    template: &mut SparkPod,
    extras: &mut Extras,
) {
    let names: &[&str] = match job.role {
        Role::Driver => &["spark-kubernetes-driver"],
        Role::Executor => &["spark-kubernetes-executors", "spark-kubernetes-executor"],
    };
    let name_key = format!("spark.kubernetes.{}.podTemplateContainerName", job.role);
    if job
        .conf
        .get(&name_key)
        .is_some_and(|name| !names.contains(&name))
    {
        extras.errors.push(
            Error::at(name_key, format!("EMR fixes this name as {}", names[0]))
                .fix("remove the key, and rename the container"),
        );
    }
    let is_main = |container: &Value| names.iter().any(|name| container["name"] == *name);
    if is_main(&template.container) || template.container == json!({}) {
        return;
    }
    let mut sidecars = [
        std::slice::from_ref(&template.container),
        items(&template.pod["spec"]["containers"]),
    ]
    .concat();
    let main = sidecars
        .iter()
        .position(is_main)
        .map(|index| sidecars.remove(index));
    if main.is_none() {
        let sidecar = Error::at(
            template_key,
            format!(
                "no container is named {}, so EMR takes {} for a sidecar",
                names[0], sidecars[0]["name"]
            ),
        );
        let sidecar = sidecar.fix("rename it if it is meant to run Spark");
        // Without an image it cannot be one.
        if sidecars[0]["image"].is_null() {
            return extras.errors.push(sidecar);
        }
        extras.warnings.push(sidecar);
    }
    template.container = main.unwrap_or(json!({}));
    template.pod["spec"]["containers"] = json!(sidecars);
}

#[cfg(test)]
mod tests {
    use firesteel_core::testing::TestJob;

    use super::*;

    fn prepare(role: Role, spec: Value) -> TestJob {
        TestJob::new()
            .prepare(crate::plugins(), "emr", role, json!({ "spec": spec }))
            .unwrap()
    }

    #[test]
    fn every_violation_is_reported() {
        let main = json!({"name": "spark-kubernetes-driver", "command": ["sh"], "image": "x",
            "volumeMounts": [{"name": "own", "mountPath": "/tmp/"}, {"name": "own", "mountPath": "/tmp2"}, {"name": "mnt-dir", "mountPath": "/x"}]});
        let built = prepare(
            Role::Driver,
            json!({"hostNetwork": true, "tolerations": [], "volumes": [{"name": "home-dir"}], "containers": [main]}),
        );
        let expected = [
            "EMR does not allow spec.hostNetwork",
            "EMR does not allow the main container's command",
            "EMR does not allow the main container's image",
            "EMR reserves the volume name \"home-dir\"",
            "EMR reserves the main container's mount path /tmp",
            "EMR mounts \"mnt-dir\" in the main container itself",
        ];
        assert_eq!(
            built
                .extras
                .errors
                .iter()
                .map(|error| &error.message)
                .collect::<Vec<_>>(),
            expected
        );
    }

    #[test]
    fn the_main_container_is_found_by_either_spelling_wherever_it_stands() {
        for name in ["spark-kubernetes-executors", "spark-kubernetes-executor"] {
            let built = prepare(
                Role::Executor,
                json!({"containers": [{"name": "logs", "image": "x", "command": ["y"]}, {"name": name}]}),
            );
            assert_eq!(
                (&built.executor.container["name"], &built.extras.errors[..]),
                (&json!(name), &[][..])
            );
        }
    }

    #[test]
    fn a_main_container_under_another_name_is_refused() {
        let built = prepare(Role::Driver, json!({"containers": [{"name": "main"}]}));
        assert!(
            built.extras.errors[0]
                .message
                .starts_with("no container is named spark-kubernetes-driver")
        );
    }

    #[test]
    fn a_sidecar_can_mount_a_predefined_volume() {
        let mut job = TestJob::new();
        job.driver.add_to_spec(
            "containers",
            json!({"name": "logs", "volumeMounts": [{"name": "temp-data-dir", "mountPath": "/in"}]}),
        );
        let driver = job.run_step(crate::plugins(), "emr").unwrap().driver;
        assert_eq!(
            driver.container["volumeMounts"],
            json!([{"name": "temp-data-dir", "mountPath": "/tmp"}])
        );
        assert_eq!(
            driver.pod["spec"]["volumes"],
            json!([{"name": "temp-data-dir", "emptyDir": {}}])
        );
    }
}
