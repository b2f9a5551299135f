//! The API server's rules for a pod, each traced back to the key, template or plugin that broke it.

use std::collections::{HashMap, HashSet};

use firesteel_core::keys::EXECUTOR_MEMORY_LIMIT;
use firesteel_core::{Conf, Error, Quantity, Role};
use firesteel_job::names::Rule;
use firesteel_job::objects::{items, text};
use firesteel_job::{Problem, Problems, Severity, keys};
use serde_json::Value;

use super::objects::{BadMetadata, bad_label, bad_metadata, entries};
use crate::fold::{Built, StepTrace};
use crate::steps::declared_volumes as volumes;

pub fn check(built: &Built, role: Role, conf: &Conf, problems: &mut Problems) {
    let mut checker = Checker {
        built,
        role,
        conf,
        problems,
    };
    checker.metadata();
    checker.volumes();
    super::fields::faults(&built.pod)
        .into_iter()
        .for_each(|(path, error)| checker.refuse(&path, &[], error));
    let spec = &built.pod.pod["spec"];
    let others = ["initContainers", "containers"]
        .into_iter()
        .flat_map(|list| {
            items(&spec[list])
                .iter()
                .map(move |container| (list, container))
        });
    let others = others.map(|(list, container)| {
        (
            format!("spec.{list}[{}]", text(&container["name"])),
            container,
        )
    });
    let mut names = HashSet::new();
    for (path, container) in [("container".to_owned(), &built.pod.container)]
        .into_iter()
        .chain(others)
    {
        if !names.insert(text(&container["name"])) {
            checker.refuse(
                &path,
                &[],
                Error::new(format!("two containers are named {}", container["name"]))
                    .fix("rename one"),
            );
        }
        checker.container(&path, container);
        checker.mounts(&path, container);
        checker.resources(&path, &container["resources"]);
    }
    checker.overwritten_template_fields();
}

struct Checker<'a> {
    built: &'a Built,
    role: Role,
    conf: &'a Conf,
    problems: &'a mut Problems,
}

impl<'a> Checker<'a> {
    fn key(&self, rest: &str) -> String {
        keys::of(self.role, rest)
    }

    fn last_step(&self, path: &str) -> Option<&'a StepTrace> {
        self.built
            .trace
            .iter()
            .rfind(|trace| trace.changes.iter().any(|change| change.touches(path)))
    }

    /// Blames a plugin that touched `path`, or the first of `keys` that is set, or the template.
    fn refuse(&mut self, path: &str, keys: &[String], mut error: Error) {
        let plugin = self
            .last_step(path)
            .filter(|trace| trace.is_plugin)
            .map(|trace| trace.step.clone());
        let template = self.key("podTemplateFile");
        error.key = keys
            .iter()
            .chain([&template])
            .find(|key| plugin.is_none() && self.conf.get(key).is_some())
            .cloned();
        if error.key.as_ref().is_none_or(|key| *key == template) {
            error.message = format!("{} pod, {path}: {}", self.role, error.message);
        }
        self.problems.add(Problem {
            plugin,
            ..Problem::new(Severity::Error, error)
        });
    }

    fn name(&mut self, path: &str, keys: &[String], value: &Value, rule: Rule, what: &str) {
        if !value.is_null() && !rule.allows(text(value)) {
            self.refuse(
                path,
                keys,
                Error::new(format!("{value} cannot be {what}")).fix(rule.advice()),
            );
        }
    }

    fn metadata(&mut self) {
        let pod = &self.built.pod.pod;
        for BadMetadata {
            family,
            name,
            error,
        } in bad_metadata(&pod["metadata"])
        {
            self.refuse(
                &format!("metadata.{family}s.{name}"),
                &[self.key(&format!("{family}.{name}"))],
                error,
            );
        }
        for (name, value) in entries(&pod["spec"]["nodeSelector"]) {
            let keys = [
                self.key(&format!("node.selector.{name}")),
                format!("spark.kubernetes.node.selector.{name}"),
            ];
            bad_label(name, text(value))
                .into_iter()
                .for_each(|error| self.refuse(&format!("spec.nodeSelector.{name}"), &keys, error));
        }
        let prefix = self.key("podNamePrefix");
        // A prefix that is no name at all has been reported as such.
        if self
            .conf
            .get(&prefix)
            .is_none_or(|prefix| Rule::DnsSubdomain.allows(prefix))
        {
            self.name(
                "metadata.name",
                &[self.key("pod.name")],
                &pod["metadata"]["name"],
                Rule::DnsSubdomain,
                "a pod's name",
            );
            self.name(
                "spec.hostname",
                &[prefix],
                &pod["spec"]["hostname"],
                Rule::DnsLabel,
                "a host name",
            );
        }
        let accounts = [self.role, Role::Driver]
            .map(|role| format!("spark.kubernetes.authenticate.{role}.serviceAccountName"));
        for (field, keys, what) in [
            ("serviceAccountName", &accounts[..], "a service account"),
            ("priorityClassName", &[], "a priority class"),
        ] {
            if pod["spec"][field] != "" {
                self.name(
                    &format!("spec.{field}"),
                    keys,
                    &pod["spec"][field],
                    Rule::DnsSubdomain,
                    what,
                );
            }
        }
    }

    /// The keys that may have declared a volume.
    fn volume_keys(&self, name: &str) -> Vec<String> {
        let declared = volumes::all(self.conf, self.role)
            .into_iter()
            .filter(|volume| volume.name == name);
        let secret = name
            .strip_suffix("-volume")
            .map(|secret| self.key(&format!("secrets.{secret}")));
        let local_dir = name
            .starts_with("spark-local-dir-")
            .then(|| "spark.local.dir".to_owned());
        declared
            .map(|volume| volume.key("mount.path"))
            .chain(secret)
            .chain(local_dir)
            .filter(|key| self.conf.get(key).is_some())
            .collect()
    }

    /// Everything that declares a volume of this name.
    fn volume_sources(&self, name: &str) -> String {
        let path = format!("spec.volumes[{name}]");
        let steps = self
            .built
            .trace
            .iter()
            .filter(|trace| trace.changes.iter().any(|change| change.touches(&path)));
        let is_new = steps
            .clone()
            .flat_map(|trace| &trace.changes)
            .any(|change| change.path == path && change.old.is_null());
        let mut sources = self.volume_keys(name);
        let is_from_conf = !sources.is_empty();
        sources.extend(
            steps
                .filter(|trace| trace.is_plugin || !is_from_conf)
                .map(|trace| match trace.is_plugin {
                    true => format!("the plugin {}", trace.step),
                    false => format!("Spark's {}", trace.step),
                }),
        );
        sources.extend((!is_new).then(|| "the pod template".to_owned()));
        sources.join(" and ")
    }

    fn volumes(&mut self) {
        let mut names = HashSet::new();
        for volume in items(&self.built.pod.pod["spec"]["volumes"]) {
            let name = text(&volume["name"]);
            let path = format!("spec.volumes[{name}]");
            if !names.insert(name) {
                let clash = Error::new(format!(
                    "the volume {name} is declared twice, by {}",
                    self.volume_sources(name)
                ));
                self.refuse(
                    &path,
                    &self.volume_keys(name),
                    clash.fix("rename one of them"),
                );
            } else if !Rule::DnsLabel.allows(name) {
                let fix = format!(
                    "{}; a Secret with another name can be mounted through a pod template",
                    Rule::DnsLabel.advice()
                );
                self.refuse(
                    &path,
                    &self.volume_keys(name),
                    Error::new(format!("{name:?} cannot be a volume's name")).fix(fix),
                );
            }
            let claim = &volume[volumes::CLAIM]["claimName"];
            if !claim.is_null() && !Rule::DnsSubdomain.allows(text(claim)) {
                let key = self.key(&format!(
                    "volumes.{}.{name}.options.claimName",
                    volumes::CLAIM
                ));
                self.name(&path, &[key], claim, Rule::DnsSubdomain, "a claim's name");
            }
        }
    }

    fn mounts(&mut self, container_path: &str, container: &Value) {
        let declared: HashSet<&str> = items(&self.built.pod.pod["spec"]["volumes"])
            .iter()
            .map(|volume| text(&volume["name"]))
            .collect();
        // The Kubeflow operator's webhook adds volumes after submission.
        let awaits_webhook = self
            .built
            .pod
            .label("sparkoperator.k8s.io/launched-by-spark-operator")
            == Some("true");
        let mut taken: HashMap<&str, &str> = HashMap::new();
        for mount in items(&container["volumeMounts"]) {
            let (name, at) = (text(&mount["name"]), text(&mount["mountPath"]));
            let sub_path = text(&mount["subPath"]);
            let earlier = taken.insert(at, name);
            let error = if let Some(earlier) = earlier {
                let (first, second) = (self.volume_sources(earlier), self.volume_sources(name));
                Error::new(format!(
                    "{at} is mounted twice: {earlier} from {first}, and {name} from {second}"
                ))
                .fix("mount one of them elsewhere")
            } else if !declared.contains(name) && !awaits_webhook {
                Error::new(format!(
                    "{at} mounts the volume {name:?}, which the pod does not have"
                ))
                .fix("add it to spec.volumes")
            } else if at.is_empty() {
                Error::new(format!("the volume {name} has an empty mount path"))
                    .fix("give it an absolute path")
            } else if sub_path.starts_with('/') || sub_path.split('/').any(|part| part == "..") {
                Error::new(format!(
                    "the sub-path {sub_path:?} of the volume {name} leaves the volume"
                ))
                .fix("use a relative path without ..")
            } else {
                continue;
            };
            let keys: Vec<String> = earlier
                .into_iter()
                .chain([name])
                .flat_map(|name| self.volume_keys(name))
                .collect();
            self.refuse(
                &format!("{container_path}.volumeMounts[{at}]"),
                &keys,
                error,
            );
        }
    }

    fn container(&mut self, path: &str, container: &Value) {
        let is_spark = path == "container";
        let own = |keys: Vec<String>| if is_spark { keys } else { Vec::new() };
        self.name(
            &format!("{path}.name"),
            &[],
            &Value::from(text(&container["name"])),
            Rule::DnsLabel,
            "a container's name",
        );
        let image = text(&container["image"]);
        // Spark's missing image has been reported by its step.
        if (image.is_empty() || image.trim() != image)
            && !(is_spark && container["image"].is_null())
        {
            let keys = own(vec![
                self.key("container.image"),
                "spark.kubernetes.container.image".to_owned(),
            ]);
            self.refuse(
                &format!("{path}.image"),
                &keys,
                Error::new(format!("{image:?} cannot be an image"))
                    .fix("name an image, with no spaces around it"),
            );
        }
        if image.trim().contains([' ', '"', '\'']) {
            let mut warning = Error::new(format!("{image:?} can never be pulled"))
                .fix("remove the quotes or the comment from the image's name");
            warning.key = own(vec![
                self.key("container.image"),
                "spark.kubernetes.container.image".to_owned(),
            ])
            .into_iter()
            .find(|key| self.conf.get(key).is_some());
            self.problems.warn(warning);
        }
        for variable in items(&container["env"]) {
            let name = text(&variable["name"]);
            let (path, keys) = (
                format!("{path}.env[{name}]"),
                own(vec![
                    format!("spark.kubernetes.driverEnv.{name}"),
                    self.key(&format!("secretKeyRef.{name}")),
                ]),
            );
            if name.is_empty() || !name.chars().all(|c| (' '..='~').contains(&c) && c != '=') {
                self.refuse(
                    &path,
                    &keys,
                    Error::new(format!("{name:?} cannot be a variable's name"))
                        .fix("use printable ASCII without ="),
                );
            }
            let reference = &variable["valueFrom"]["secretKeyRef"];
            let is_legal = Rule::DnsSubdomain.allows(text(&reference["name"]))
                && Rule::DataKey.allows(text(&reference["key"]));
            if !reference.is_null() && !is_legal {
                self.refuse(
                    &path,
                    &keys,
                    Error::new("does not name a Secret and one of its keys")
                        .fix(Rule::DnsSubdomain.advice()),
                );
            }
        }
        let (mut names, mut numbers) = (HashSet::new(), HashSet::new());
        for port in items(&container["ports"]) {
            let (name, number) = (
                text(&port["name"]),
                port["containerPort"].as_i64().unwrap_or(0),
            );
            let keys = own(port_keys(name)
                .iter()
                .map(|key| (*key).to_owned())
                .collect());
            let error = if !(1..=65535).contains(&number) {
                Error::new(format!("{number} cannot be the port {name}")).fix("use 1 to 65535")
            } else if !name.is_empty() && !names.insert(name) {
                Error::new(format!("two ports are named {name}"))
                    .fix("rename or remove the template's port")
            } else if is_spark && !port_keys(name).is_empty() && !numbers.insert(number) {
                Error::new(format!("two of Spark's ports are {number}"))
                    .fix("give each its own number")
            } else {
                continue;
            };
            self.refuse(&format!("{path}.ports[{name}]"), &keys, error);
        }
    }

    fn resources(&mut self, container_path: &str, resources: &Value) {
        let names: HashSet<&str> = ["requests", "limits"]
            .iter()
            .flat_map(|side| entries(&resources[side]))
            .map(|(name, _)| name)
            .collect();
        let mut names = Vec::from_iter(names);
        names.sort_unstable();
        for name in names {
            let Err(error) = check_amounts(
                name,
                resources["requests"].get(name),
                resources["limits"].get(name),
            ) else {
                continue;
            };
            let keys = match name {
                _ if container_path != "container" => Vec::new(),
                "memory" => vec![EXECUTOR_MEMORY_LIMIT.to_owned()],
                "cpu" => vec![self.key("limit.cores"), self.key("request.cores")],
                _ => vec![format!(
                    "spark.{}.resource.{}.vendor",
                    self.role,
                    name.rsplit('/').next().unwrap_or(name)
                )],
            };
            self.refuse(&format!("{container_path}.resources"), &keys, error);
        }
    }

    fn overwritten_template_fields(&mut self) {
        let key = self.key("podTemplateFile");
        let built_in = self
            .built
            .trace
            .iter()
            .filter(|trace| !trace.is_plugin && trace.step != "manifest")
            .flat_map(|trace| &trace.changes);
        let mut added = HashSet::new();
        let replaced = built_in.filter(|change| {
            added.insert(&change.path) && !change.old.is_null() && !change.old.is_array()
        });
        let paths: Vec<&str> = replaced
            .map(|change| change.path.as_str())
            .filter(|path| !path.contains(".volume"))
            .collect();
        if self.conf.get(&key).is_some() && !paths.is_empty() {
            let warning = Error::at(
                key,
                format!(
                    "Spark overwrites these fields of the template: {}",
                    paths.join(", ")
                ),
            );
            self.problems.warn(
                warning
                    .fix("set them through Spark's conf keys, and remove them from the template"),
            );
        }
    }
}

fn port_keys(name: &str) -> &'static [&'static str] {
    match name {
        "driver-rpc-port" => &["spark.driver.port"],
        "blockmanager" => &["spark.driver.blockManager.port", "spark.blockManager.port"],
        "spark-ui" => &["spark.ui.port"],
        "spark-connect" => &["spark.connect.grpc.binding.port"],
        _ => &[],
    }
}

fn check_amounts(name: &str, request: Option<&Value>, limit: Option<&Value>) -> Result<(), Error> {
    let (request, limit) = (
        request.map(Quantity::from_json).transpose()?,
        limit.map(Quantity::from_json).transpose()?,
    );
    let is_device = name.contains('/') && !name.contains("kubernetes.io/");
    let is_standard =
        matches!(name, "cpu" | "memory" | "ephemeral-storage") || name.starts_with("hugepages-");
    match (request, limit) {
        _ if !Rule::QualifiedName.allows(name) || !(is_standard || name.contains('/')) => {
            Err(Error::new(format!("{name:?} is not a resource"))
                .fix("use cpu, memory, ephemeral-storage or DOMAIN/DEVICE"))
        }
        (Some(request), Some(limit)) if request > limit => Err(Error::new(format!(
            "the {name} limit, {limit}, is below the request, {request}"
        ))
        .fix("raise the limit, or lower the request")),
        _ if is_device
            && (!limit.is_some_and(Quantity::is_whole)
                || request.is_some_and(|request| Some(request) != limit)) =>
        {
            Err(
                Error::new(format!("{name} cannot be shared or overcommitted"))
                    .fix("give a whole number as its limit, and no other request"),
            )
        }
        _ => Ok(()),
    }
}
