//! A Kubeflow `SparkApplication`, as the conf, arguments and templates that mean the same.

mod fields;
mod role;

use std::cell::RefCell;
use std::path::Path;

use firesteel_core::{Error, Result, Role};
use serde_json::{Value, json};

use self::fields::Fields;
use crate::formats::{text, yaml};
use crate::{Arguments, Environment, NO_RESOURCE, Problems, Settings, Since, SparkVersion, keys};

const API_VERSION: &str = "sparkoperator.k8s.io/v1beta2";
const STEPS: &str = "spark.kubernetes.driver.pod.featureSteps";
const NEEDS_CONTROLLER: [&str; 8] = [
    "driverIngressOptions",
    "driverPodDisruptionBudget",
    "failureRetries",
    "monitoring",
    "retryInterval",
    "sparkUIOptions",
    "suspend",
    "timeToLiveSeconds",
];

#[derive(Default)]
pub struct Manifest {
    pub spark_version: Option<String>,
    pub settings: Settings,
    /// Keys that Spark needs from some release on, since from then it overwrites the template's field.
    newer: Vec<(Since, String, String, String)>,
}

impl Manifest {
    /// `arguments` gets the application, and `environment` the templates.
    pub fn read(
        path: &Path,
        arguments: &mut Arguments,
        environment: &mut Environment,
        problems: &mut Problems,
    ) -> Result<Self> {
        let name = path.display().to_string();
        if let Some(resource) = &arguments.resource {
            let error = Error::new(format!("{resource} and {name} both name the application"));
            return Err(error.fix("put the application and its arguments in the manifest"));
        }
        let content = text::read(&if name == "-" {
            "/dev/stdin".into()
        } else {
            environment.path(path)
        })?;
        let document = yaml::parse_choosing(&content, &name, |documents| {
            let (count, is_application) = (documents.len(), |document: &Value| {
                document["kind"] == "SparkApplication"
            });
            if count > 1 && documents.iter().any(is_application) {
                documents.retain(is_application);
                let others = Error::new(format!(
                    "{name} has {} other objects, which are not created",
                    count - documents.len()
                ));
                if documents.len() < count {
                    problems.warn(others.fix("create them with kubectl first"));
                }
            }
        })?;
        let problems = RefCell::new(problems);
        let mut root = Fields::new(format!("{name}: "), document.value, &problems);
        let kind = root.text("kind").or(root.text("Kind"));
        if root.text("apiVersion").as_deref() != Some(API_VERSION)
            || kind.as_deref() != Some("SparkApplication")
        {
            root.ignore_the_rest();
            return Err(
                Error::new(format!("{name} is not a SparkApplication of {API_VERSION}"))
                    .fix("check its apiVersion and kind"),
            );
        }
        root.take("status");
        let (mut manifest, mut spec) = (Self::default(), root.inner("spec"));
        manifest.read_application(&mut spec, arguments);
        manifest.read_metadata(root.inner("metadata"));
        manifest.read_dynamic_allocation(spec.inner("dynamicAllocation"));
        let shared = role::Shared::read(&mut spec);
        manifest.read_scheduler(&mut spec, &shared);
        for (role, field) in [(Role::Driver, "driver"), (Role::Executor, "executor")] {
            role::read(role, spec.inner(field), &shared, &mut manifest, environment);
        }
        let conf = &manifest.settings.conf;
        if conf.get("spark.executor.instances").is_none()
            && conf.flag("spark.dynamicAllocation.enabled") != Ok(Some(true))
        {
            manifest.settings.set(
                "spark.executor.instances",
                "1",
                format!("{name}: the operator's default"),
            );
        }
        warn_of_controller_fields(&mut spec);
        Ok(manifest)
    }

    /// Adds the keys that this Spark has, unless the command line has set them.
    pub fn adapt(&self, version: &SparkVersion, settings: &mut Settings, problems: &mut Problems) {
        for key in [Role::Driver, Role::Executor].map(|role| keys::of(role, "podTemplateFile")) {
            if let Some(own) = self
                .settings
                .conf
                .get(&key)
                .filter(|own| settings.conf.get(&key) != Some(own))
            {
                let replaced = Error::at(
                    &key,
                    format!(
                        "replaces the template from {own}, with its volumes, sidecars and placement"
                    ),
                );
                problems.warn(replaced.fix("move that file's content into the manifest"));
            }
        }
        for (since, key, value, origin) in &self.newer {
            if version.has(*since) && settings.conf.get(key).is_none() {
                settings.set(key, value, origin.clone());
            }
        }
    }

    fn copy(&mut self, fields: &mut Fields<'_>, field: &'static str, key: &str) {
        fields
            .text(field)
            .into_iter()
            .for_each(|value| self.settings.set(key, &value, fields.origin(field)));
    }

    fn copy_list(&mut self, fields: &mut Fields<'_>, field: &'static str, key: &str) {
        let items = fields.texts(field);
        if !items.is_empty() {
            self.settings
                .set(key, &items.join(","), fields.origin(field));
        }
    }

    fn copy_map(&mut self, fields: &mut Fields<'_>, field: &'static str, prefix: &str) {
        for (name, value) in fields.pairs(field) {
            self.settings.set(
                &format!("{prefix}{name}"),
                &value,
                fields.origin(&format!("{field}.{name}")),
            );
        }
    }

    /// In the operator's order, in which later fields win.
    fn read_application(&mut self, spec: &mut Fields<'_>, arguments: &mut Arguments) {
        self.spark_version = spec.text("sparkVersion");
        arguments.resource = Some(
            spec.text("mainApplicationFile")
                .unwrap_or_else(|| NO_RESOURCE.to_owned()),
        );
        arguments.application_arguments = spec.texts("arguments");
        for (field, flag) in [("mainClass", "--class"), ("proxyUser", "--proxy-user")] {
            spec.text(field)
                .into_iter()
                .for_each(|value| arguments.set_default(flag, value));
        }
        // The file's name says what it is, and Spark no longer chooses between Pythons.
        let _ = (spec.take("type"), spec.take("pythonVersion"));
        self.copy(spec, "image", "spark.kubernetes.container.image");
        self.copy(
            spec,
            "imagePullPolicy",
            "spark.kubernetes.container.image.pullPolicy",
        );
        self.copy_list(
            spec,
            "imagePullSecrets",
            "spark.kubernetes.container.image.pullSecrets",
        );
        self.copy(
            spec,
            "memoryOverheadFactor",
            "spark.kubernetes.memoryOverheadFactor",
        );
        self.copy_map(spec, "sparkConf", "");
        if self.settings.conf.remove("spark.master").is_some() {
            spec.warn(
                "sparkConf",
                "has spark.master, which is ignored as under the operator",
                "use --master or the kubeconfig",
            );
        }
        self.copy_map(spec, "hadoopConf", "spark.hadoop.");
        self.copy_map(spec, "nodeSelector", "spark.kubernetes.node.selector.");
        let mut dependencies = spec.inner("deps");
        for (field, key) in [
            ("jars", "spark.jars"),
            ("files", "spark.files"),
            ("pyFiles", "spark.submit.pyFiles"),
            ("archives", "spark.archives"),
            ("packages", "spark.jars.packages"),
            ("excludePackages", "spark.jars.excludes"),
            ("repositories", "spark.jars.repositories"),
        ] {
            self.copy_list(&mut dependencies, field, key);
        }
        if spec.text("mode").is_some_and(|mode| mode != "cluster") {
            spec.refuse(
                "mode",
                "is not cluster",
                "use cluster, or submit with --deploy-mode client and no manifest",
            );
        }
        self.settings
            .set("spark.submit.deployMode", "cluster", spec.origin("mode"));
    }

    fn read_metadata(&mut self, mut metadata: Fields<'_>) {
        const POD_NAME: &str = "spark.kubernetes.driver.pod.name";
        self.copy(&mut metadata, "namespace", "spark.kubernetes.namespace");
        let mut labels = metadata.pairs("labels");
        // Kueue would take the pods for workloads of their own.
        labels.retain(|(label, _)| !label.starts_with("kueue.x-k8s.io/"));
        match (metadata.text("name"), metadata.text("generateName")) {
            (Some(name), _) => {
                self.settings
                    .set("spark.app.name", &name, metadata.origin("name"));
                if self.settings.conf.get(POD_NAME).is_none() {
                    self.settings
                        .set(POD_NAME, &format!("{name}-driver"), metadata.origin("name"));
                }
                labels.push(("sparkoperator.k8s.io/app-name".to_owned(), name));
            }
            (_, Some(prefix)) => self.settings.set(
                "spark.app.name",
                prefix.trim_end_matches('-'),
                metadata.origin("generateName"),
            ),
            _ => metadata.refuse("name", "is missing", "name the application"),
        }
        for (role, (label, value)) in [Role::Driver, Role::Executor]
            .into_iter()
            .flat_map(|role| labels.iter().map(move |label| (role, label)))
        {
            self.settings.set(
                &format!("spark.kubernetes.{role}.label.{label}"),
                value,
                metadata.origin("labels"),
            );
        }
        metadata.ignore_the_rest();
    }

    fn read_dynamic_allocation(&mut self, mut dynamic: Fields<'_>) {
        if !dynamic.is_on("enabled") {
            return dynamic.ignore_the_rest();
        }
        self.settings.set(
            "spark.dynamicAllocation.enabled",
            "true",
            dynamic.origin("enabled"),
        );
        for (field, key) in [
            ("initialExecutors", "initialExecutors"),
            ("minExecutors", "minExecutors"),
            ("maxExecutors", "maxExecutors"),
            ("shuffleTrackingEnabled", "shuffleTracking.enabled"),
            ("shuffleTrackingTimeout", "shuffleTracking.timeout"),
        ] {
            self.copy(
                &mut dynamic,
                field,
                &format!("spark.dynamicAllocation.{key}"),
            );
        }
    }

    fn read_scheduler(&mut self, spec: &mut Fields<'_>, shared: &role::Shared) {
        let mut options = spec.inner("batchSchedulerOptions");
        let step = match shared.batch_scheduler.as_deref() {
            // To the operator, any name but its own two is that of a kube-scheduler with the coscheduling plugin.
            Some(name) if name.ends_with("-scheduler") => {
                self.settings.set(
                    "spark.kubernetes.scheduler.name",
                    name,
                    spec.origin("batchScheduler"),
                );
                "coscheduling"
            }
            other => other.unwrap_or_default(),
        };
        if !step.is_empty() {
            let steps = [self.settings.conf.list(STEPS), vec![step]]
                .concat()
                .join(",");
            self.settings
                .set(STEPS, &steps, spec.origin("batchScheduler"));
        }
        if matches!(step, "volcano" | "yunikorn") {
            self.copy(
                &mut options,
                "queue",
                &format!("spark.firesteel.{step}.queue"),
            );
        }
        if step == "volcano" {
            self.copy(
                &mut options,
                "priorityClassName",
                "spark.firesteel.volcano.priorityClassName",
            );
            if let resources @ Value::Object(_) = options.take("resources") {
                if self
                    .settings
                    .conf
                    .get("spark.kubernetes.scheduler.volcano.podGroupTemplateFile")
                    .is_some()
                {
                    options.warn(
                        "resources",
                        "is ignored beside a PodGroup template",
                        "move it there, as minResources",
                    );
                }
                let template = json!({"spec": {"minResources": resources}}).to_string();
                self.settings.set(
                    "spark.kubernetes.scheduler.volcano.podGroupTemplateJson",
                    &template,
                    options.origin("resources"),
                );
            }
        }
        for field in ["queue", "priorityClassName", "resources"] {
            if !options.take(field).is_null() {
                options.warn(field, "has no effect with this batchScheduler", "remove it");
            }
        }
    }
}

fn warn_of_controller_fields(spec: &mut Fields<'_>) {
    let mut restart_policy = spec.inner("restartPolicy");
    let restarts = restart_policy
        .text("type")
        .is_some_and(|policy| policy != "Never")
        .then_some("restartPolicy");
    restart_policy.ignore_the_rest();
    let set: Vec<&str> = NEEDS_CONTROLLER
        .into_iter()
        .filter(|field| !matches!(spec.take(field), Value::Null | Value::Bool(false)))
        .collect();
    for field in set.into_iter().chain(restarts) {
        spec.warn(
            field,
            "is ignored, since only the operator's controller can honour it",
            "remove it, or run the operator with `firesteel serve`",
        );
    }
}
