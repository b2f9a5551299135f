//! `spec.driver` and `spec.executor`. What the operator's webhook would add goes into a pod template.

use firesteel_core::keys::EXECUTOR_MEMORY_LIMIT;
use firesteel_core::{Quantity, Role, SparkPod, schema};
use serde_json::{Value, json};

use super::Manifest;
use super::fields::Fields;
use crate::names::{LOCAL_DIR_PREFIX, Rule};
use crate::objects::{items, text};
use crate::{Environment, Since, keys};

/// The beginnings of the variables that Spark sets for executors.
const SET_BY_SPARK: [&str; 8] = [
    "HADOOP_CONF_DIR",
    "SPARK_APPLICATION_ID",
    "SPARK_CLASSPATH",
    "SPARK_CONF_DIR",
    "SPARK_DRIVER_URL",
    "SPARK_EXECUTOR_",
    "SPARK_LOCAL_DIRS",
    "SPARK_USER",
];

/// The application's fields that reach both roles' pods.
pub struct Shared {
    pub batch_scheduler: Option<String>,
    volumes: Vec<Value>,
    /// Each ConfigMap's name, with its volume's, its mount path and the variable that names that.
    conf_dirs: Vec<(String, [&'static str; 3])>,
}

impl Shared {
    pub fn read(spec: &mut Fields<'_>) -> Self {
        let conf_dirs = [
            (
                "hadoopConfigMap",
                [
                    "hadoop-configmap-volume",
                    "/etc/hadoop/conf",
                    "HADOOP_CONF_DIR",
                ],
            ),
            (
                "sparkConfigMap",
                [
                    "spark-configmap-volume",
                    "/etc/spark/conf",
                    "SPARK_CONF_DIR",
                ],
            ),
        ];
        let conf_dirs = conf_dirs
            .into_iter()
            .filter_map(|(field, place)| Some((spec.text(field)?, place)))
            .collect();
        Self {
            batch_scheduler: spec.text("batchScheduler"),
            volumes: spec.list("volumes"),
            conf_dirs,
        }
    }
}

struct Reader<'a, 'b> {
    role: Role,
    fields: Fields<'a>,
    manifest: &'b mut Manifest,
    pod: SparkPod,
}

pub fn read(
    role: Role,
    mut fields: Fields<'_>,
    shared: &Shared,
    manifest: &mut Manifest,
    environment: &mut Environment,
) {
    let mut template = fields.take("template");
    let container = format!("spark-kubernetes-{role}");
    if !template.is_null()
        && let Err(mismatch) = schema::conform_pod(&mut template.clone())
    {
        fields.refuse(
            "template",
            &format!("is not a pod template: {mismatch}"),
            "see `kubectl explain podtemplate.template`",
        );
        template = Value::Null;
    }
    let pod = SparkPod::from_pod(
        if template.is_null() {
            json!({})
        } else {
            template
        },
        Some(&container),
    );
    let mut reader = Reader {
        role,
        fields,
        manifest,
        pod,
    };
    let untouched = reader.pod == SparkPod::from_pod(json!({}), None);
    let before = reader.pod.clone();
    reader.copy_to_conf(shared);
    reader.copy_to_pod();
    reader.add_variables(shared);
    reader.add_volumes(shared);
    reader.limit_memory();

    let Reader {
        fields,
        manifest,
        pod,
        ..
    } = reader;
    if untouched && pod == before {
        return;
    }
    let key = keys::of(role, "podTemplateFile");
    if manifest.settings.conf.get(&key).is_some() {
        fields.warn(
            "template",
            &format!("and the fields beside it replace {key}"),
            "move that file's content into the manifest",
        );
    }
    let mut whole = pod.pod;
    whole["spec"]["containers"] = [pod.container]
        .into_iter()
        .chain(items(&whole["spec"]["containers"]).iter().cloned())
        .collect();
    let name = fields.origin("").trim_end_matches('.').to_owned();
    environment
        .inline_files
        .insert(name.clone(), whole.to_string());
    manifest.settings.set(&key, &name, name.clone());
    manifest
        .settings
        .conf
        .remove(&keys::of(role, "podTemplateContainerName"));
}

impl Reader<'_, '_> {
    fn set(&mut self, key: &str, value: &str, field: &str) {
        self.manifest
            .settings
            .set(key, value, self.fields.origin(field));
    }

    fn variable_prefix(&self) -> &'static str {
        if self.role == Role::Driver {
            "spark.kubernetes.driverEnv."
        } else {
            "spark.executorEnv."
        }
    }

    fn copy_to_conf(&mut self, shared: &Shared) {
        let common = [
            ("image", "spark.kubernetes.*.container.image"),
            ("cores", "spark.*.cores"),
            ("coreRequest", "spark.kubernetes.*.request.cores"),
            ("coreLimit", "spark.kubernetes.*.limit.cores"),
            ("memory", "spark.*.memory"),
            ("memoryOverhead", "spark.*.memoryOverhead"),
            (
                "serviceAccount",
                "spark.kubernetes.authenticate.*.serviceAccountName",
            ),
            ("javaOptions", "spark.*.extraJavaOptions"),
            ("labels", "spark.kubernetes.*.label."),
            ("annotations", "spark.kubernetes.*.annotation."),
            ("nodeSelector", "spark.kubernetes.*.node.selector."),
            ("envVars", self.variable_prefix()),
        ];
        let own: &[_] = match self.role {
            Role::Driver => &[
                ("podName", "spark.kubernetes.driver.pod.name"),
                ("kubernetesMaster", "spark.kubernetes.driver.master"),
                ("serviceLabels", "spark.kubernetes.driver.service.label."),
                (
                    "serviceAnnotations",
                    "spark.kubernetes.driver.service.annotation.",
                ),
            ],
            Role::Executor => &[
                ("instances", "spark.executor.instances"),
                (
                    "deleteOnTermination",
                    "spark.kubernetes.executor.deleteOnTermination",
                ),
            ],
        };
        for (field, key) in common
            .iter()
            .chain(own)
            .map(|(field, key)| (*field, key.replace('*', &self.role.to_string())))
        {
            if key.ends_with('.') {
                self.manifest.copy_map(&mut self.fields, field, &key)
            } else {
                self.manifest.copy(&mut self.fields, field, &key)
            }
        }
        if let Some(name) = self
            .fields
            .text("schedulerName")
            .filter(|_| shared.batch_scheduler.is_none())
        {
            self.set(
                &keys::of(self.role, "scheduler.name"),
                &name,
                "schedulerName",
            );
        }
        for (variable, reference) in self.fields.entries("envSecretKeyRefs") {
            let reference = format!("{}:{}", text(&reference["name"]), text(&reference["key"]));
            self.set(
                &keys::of(self.role, &format!("secretKeyRef.{variable}")),
                &reference,
                "envSecretKeyRefs",
            );
        }
        for mut secret in self.fields.each("secrets") {
            let (name, path) = (
                secret.text("name").unwrap_or_default(),
                secret.text("path").unwrap_or_default(),
            );
            self.set(
                &keys::of(self.role, &format!("secrets.{name}")),
                &path,
                "secrets",
            );
            let (variable, file) = match secret.text("secretType").as_deref() {
                Some("GCPServiceAccount") => ("GOOGLE_APPLICATION_CREDENTIALS", "key.json"),
                Some("HadoopDelegationToken") => ("HADOOP_TOKEN_FILE_LOCATION", "hadoop.token"),
                _ => continue,
            };
            self.set(
                &format!("{}{variable}", self.variable_prefix()),
                &format!("{}/{file}", path.trim_end_matches('/')),
                "secrets",
            );
        }
    }

    fn copy_to_pod(&mut self) {
        let Self {
            fields,
            pod,
            role,
            manifest,
        } = self;
        for (field, list) in [
            ("tolerations", "tolerations"),
            ("hostAliases", "hostAliases"),
            ("initContainers", "initContainers"),
            ("sidecars", "containers"),
        ] {
            fields
                .list(field)
                .into_iter()
                .for_each(|item| pod.add_to_spec(list, item));
        }
        for list in ["envFrom", "ports"] {
            fields
                .list(list)
                .into_iter()
                .for_each(|item| pod.add_to_container(list, item));
        }
        for field in [
            "affinity",
            "dnsConfig",
            "podSecurityContext",
            "priorityClassName",
            "shareProcessNamespace",
            "terminationGracePeriodSeconds",
        ] {
            if let Some(value) = Some(fields.take(field)).filter(|value| !value.is_null()) {
                pod.pod["spec"][if field == "podSecurityContext" {
                    "securityContext"
                } else {
                    field
                }] = value;
            }
        }
        for (field, value) in ["lifecycle", "securityContext"]
            .map(|field| (field, fields.take(field)))
            .into_iter()
            .filter(|(_, value)| !value.is_null())
        {
            pod.container[field] = value;
        }
        if fields.is_on("hostNetwork") {
            (pod.pod["spec"]["hostNetwork"], pod.pod["spec"]["dnsPolicy"]) =
                (json!(true), json!("ClusterFirstWithHostNet"));
        }
        let mut gpu = fields.inner("gpu");
        if let (Some(name), Some(quantity)) = (
            gpu.text("name"),
            gpu.text("quantity").filter(|quantity| quantity != "0"),
        ) {
            pod.container["resources"]["limits"][name] = json!(quantity);
        }

        let grace = pod.pod["spec"]
            .get("terminationGracePeriodSeconds")
            .filter(|_| *role == Role::Executor);
        let escalation = pod.container["securityContext"].get("allowPrivilegeEscalation");
        for (since, field, value) in [
            (
                Since::EXECUTOR_GRACE_PERIOD,
                "terminationGracePeriodSeconds",
                grace,
            ),
            (
                Since::PRIVILEGE_ESCALATION,
                "securityContext.allowPrivilegeEscalation",
                escalation,
            ),
        ] {
            let value = value.map(|value| {
                value
                    .as_str()
                    .map_or_else(|| value.to_string(), str::to_owned)
            });
            manifest.newer.extend(
                value.map(|value| (since, keys::of(*role, field), value, fields.origin(field))),
            );
        }
    }

    /// The webhook's variables follow Spark's, so they can replace those and refer to them.
    fn add_variables(&mut self, shared: &Shared) {
        let conf_dirs = shared
            .conf_dirs
            .iter()
            .map(|(_, [_, path, variable])| json!({"name": variable, "value": path}));
        for mut variable in self.fields.list("env").into_iter().chain(conf_dirs) {
            if let Some(value) = variable
                .get_mut("value")
                .filter(|value| value.is_number() || value.is_boolean())
            {
                *value = json!(value.to_string());
            }
            match self.role {
                Role::Driver => self.manifest.settings.late_changes.variables.push(variable),
                Role::Executor => self.add_executor_variable(variable),
            }
        }
    }

    /// A template's variables come before Spark's and keep their order. The conf's come after, in any order.
    fn add_executor_variable(&mut self, variable: Value) {
        let (name, value) = (text(&variable["name"]), variable["value"].as_str());
        let is_in_template = |name: &str| {
            items(&self.pod.container["env"])
                .iter()
                .any(|known| known["name"] == name)
        };
        let references = text(&variable["value"])
            .split("$(")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0));
        let later: Vec<&str> = references.filter(|name| !is_in_template(name)).collect();
        let replaces_spark_s = SET_BY_SPARK.iter().any(|own| name.starts_with(own));
        let Some(value) = value.filter(|_| replaces_spark_s || !later.is_empty()) else {
            return self.pod.add_to_container("env", variable);
        };
        let is_in_conf = |name: &&&str| {
            [
                "spark.executorEnv.",
                "spark.kubernetes.executor.secretKeyRef.",
            ]
            .iter()
            .any(|prefix| {
                self.manifest
                    .settings
                    .conf
                    .get(&format!("{prefix}{name}"))
                    .is_some()
            })
        };
        if let Some(other) = later.iter().find(is_in_conf) {
            self.fields.warn(
                "env",
                &format!("{name} refers to {other}, which Spark may define after it"),
                &format!("define {other} earlier in env, without references to Spark's variables"),
            );
        }
        self.set(&format!("spark.executorEnv.{name}"), value, "env");
    }

    fn add_volumes(&mut self, shared: &Shared) {
        let mut maps: Vec<_> = shared
            .conf_dirs
            .iter()
            .map(|(name, [volume, path, _])| {
                ((*volume).to_owned(), name.clone(), (*path).to_owned())
            })
            .collect();
        for (index, mut map) in self.fields.each("configMaps").into_iter().enumerate() {
            let name = map.text("name").unwrap_or_default();
            let volume = Some(format!("{name}-vol"))
                .filter(|volume| Rule::DnsLabel.allows(volume))
                .unwrap_or(format!("configmap-{index}-vol"));
            maps.push((volume, name, map.text("path").unwrap_or_default()));
        }
        for (volume, name, path) in maps {
            self.pod.add_to_spec(
                "volumes",
                json!({"name": volume, "configMap": {"name": name}}),
            );
            self.pod.add_to_container(
                "volumeMounts",
                json!({"name": volume, "mountPath": path, "readOnly": true}),
            );
        }
        for mount in self.fields.list("volumeMounts") {
            let name = text(&mount["name"]);
            let source = shared
                .volumes
                .iter()
                .find(|volume| volume["name"] == name)
                .map_or(&Value::Null, |volume| &volume["persistentVolumeClaim"]);
            let claim = source["claimName"].as_str();
            // Only through the conf can a claim be made on demand.
            let Some(claim) = claim.filter(|_| name.starts_with(LOCAL_DIR_PREFIX)) else {
                self.pod.add_to_container("volumeMounts", mount);
                continue;
            };
            let options = [
                ("mount.path", mount["mountPath"].as_str()),
                ("mount.subPath", mount["subPath"].as_str()),
                (
                    "mount.readOnly",
                    (mount["readOnly"] == true || source["readOnly"] == true).then_some("true"),
                ),
                ("options.claimName", Some(claim)),
            ];
            for (option, value) in options
                .into_iter()
                .filter_map(|(option, value)| Some((option, value?)))
            {
                self.set(
                    &keys::of(
                        self.role,
                        &format!("volumes.persistentVolumeClaim.{name}.{option}"),
                    ),
                    value,
                    "volumeMounts",
                );
            }
        }
        for volume in &shared.volumes {
            let spec = &self.pod.pod["spec"];
            let containers = [&self.pod.container]
                .into_iter()
                .chain(items(&spec["containers"]))
                .chain(items(&spec["initContainers"]));
            let is_it = |item: &Value| item["name"] == volume["name"];
            let in_conf = keys::of(
                self.role,
                &format!(
                    "volumes.persistentVolumeClaim.{}.mount.path",
                    text(&volume["name"])
                ),
            );
            let is_declared = items(&spec["volumes"]).iter().any(is_it)
                || self.manifest.settings.conf.get(&in_conf).is_some();
            if containers
                .flat_map(|container| items(&container["volumeMounts"]))
                .any(is_it)
                && !is_declared
            {
                self.pod.add_to_spec("volumes", volume.clone());
            }
        }
    }

    fn limit_memory(&mut self) {
        let Some(limit) = self.fields.text("memoryLimit") else {
            return;
        };
        match mebibytes(&limit) {
            Some(mebibytes) if self.role == Role::Driver => {
                self.manifest.settings.late_changes.memory_limit = Some(format!("{mebibytes}Mi"))
            }
            Some(mebibytes) => self.set(
                EXECUTOR_MEMORY_LIMIT,
                &format!("{mebibytes}m"),
                "memoryLimit",
            ),
            None => self
                .fields
                .refuse("memoryLimit", "is not a size", "write it like 2560m or 4g"),
        }
    }
}

/// A Kubernetes quantity, in which the JVM's units are binary as they are for the operator.
fn mebibytes(size: &str) -> Option<u64> {
    let upper = size.trim().to_ascii_uppercase();
    let in_jvm_s_units = upper
        .trim_end_matches('B')
        .ends_with(['K', 'M', 'G', 'T', 'P']);
    let quantity: Quantity = if in_jvm_s_units {
        format!("{}i", upper.trim_end_matches('B')).parse()
    } else {
        size.parse()
    }
    .ok()?;
    quantity
        .round_up()
        .filter(|bytes| *bytes > 0)
        .map(|bytes| bytes.div_ceil(1 << 20))
}
