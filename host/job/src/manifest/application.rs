//! The fields that describe the application as a whole: what runs, under which name, how wide.

use firesteel_core::{Role, keys};

use super::Manifest;
use super::fields::Fields;
use crate::keys::{EXCLUDED_PACKAGES, PACKAGES, REPOSITORIES};
use crate::{Arguments, NO_RESOURCE};

/// The lists under `spec.deps`, and their keys.
const DEPENDENCIES: [(&str, &str); 7] = [
    ("jars", keys::JARS),
    ("files", keys::FILES),
    ("pyFiles", keys::PY_FILES),
    ("archives", keys::ARCHIVES),
    ("packages", PACKAGES),
    ("excludePackages", EXCLUDED_PACKAGES),
    ("repositories", REPOSITORIES),
];

/// The fields under `spec.dynamicAllocation`, and their keys.
const DYNAMIC_ALLOCATION: [(&str, &str); 5] = [
    ("initialExecutors", keys::INITIAL_EXECUTORS),
    ("minExecutors", keys::MIN_EXECUTORS),
    ("maxExecutors", keys::MAX_EXECUTORS),
    ("shuffleTrackingEnabled", keys::SHUFFLE_TRACKING),
    ("shuffleTrackingTimeout", keys::SHUFFLE_TRACKING_TIMEOUT),
];

impl Manifest {
    /// Reads in the operator's order, in which later fields win.
    pub(super) fn read_application(&mut self, spec: &mut Fields<'_>, arguments: &mut Arguments) {
        self.spark_version = spec.text("sparkVersion");
        read_command(spec, arguments);
        self.copy(spec, "image", keys::IMAGE);
        self.copy(spec, "imagePullPolicy", keys::IMAGE_PULL_POLICY);
        self.copy_list(spec, "imagePullSecrets", keys::IMAGE_PULL_SECRETS);
        self.copy(spec, "memoryOverheadFactor", keys::MEMORY_OVERHEAD_FACTOR);
        self.copy_map(spec, "sparkConf", "");
        if self.settings.conf.remove(keys::MASTER).is_some() {
            let what = "has spark.master, which is ignored as under the operator";
            spec.warn("sparkConf", what, "use --master or the kubeconfig");
        }
        self.copy_map(spec, "hadoopConf", keys::HADOOP_PREFIX);
        self.copy_map(spec, "nodeSelector", keys::NODE_SELECTOR_PREFIX);
        let mut dependencies = spec.inner("deps");
        for (field, key) in DEPENDENCIES {
            self.copy_list(&mut dependencies, field, key);
        }
        if spec.text("mode").is_some_and(|mode| mode != "cluster") {
            let fix = "use cluster, or submit with --deploy-mode client and no manifest";
            spec.refuse("mode", "is not cluster", fix);
        }
        let origin = spec.origin("mode");
        self.settings.set(keys::DEPLOY_MODE, "cluster", origin);
    }

    pub(super) fn read_metadata(&mut self, mut metadata: Fields<'_>) {
        self.copy(&mut metadata, "namespace", keys::NAMESPACE);
        let mut labels = metadata.pairs("labels");
        // Kueue would take the pods for workloads of their own.
        labels.retain(|(label, _)| !label.starts_with("kueue.x-k8s.io/"));
        match (metadata.text("name"), metadata.text("generateName")) {
            (Some(name), _) => {
                self.set_name(&name, metadata.origin("name"));
                labels.push(("sparkoperator.k8s.io/app-name".to_owned(), name));
            }
            (None, Some(prefix)) => {
                let name = prefix.trim_end_matches('-');
                let origin = metadata.origin("generateName");
                self.settings.set(keys::APP_NAME, name, origin);
            }
            (None, None) => metadata.refuse("name", "is missing", "name the application"),
        }
        for role in [Role::Driver, Role::Executor] {
            for (label, value) in &labels {
                let key = format!("{}{label}", keys::LABEL_PREFIX.of(role));
                self.settings.set(&key, value, metadata.origin("labels"));
            }
        }
        metadata.ignore_the_rest();
    }

    /// Names the application, and its driver pod as the operator would.
    fn set_name(&mut self, name: &str, origin: String) {
        self.settings.set(keys::APP_NAME, name, origin.clone());
        if !self.has(keys::DRIVER_POD_NAME) {
            let pod_name = format!("{name}-driver");
            self.settings.set(keys::DRIVER_POD_NAME, &pod_name, origin);
        }
    }

    pub(super) fn read_dynamic_allocation(&mut self, mut dynamic: Fields<'_>) {
        if !dynamic.is_on("enabled") {
            dynamic.ignore_the_rest();
            return;
        }
        let origin = dynamic.origin("enabled");
        self.settings.set(keys::DYNAMIC_ALLOCATION, "true", origin);
        for (field, key) in DYNAMIC_ALLOCATION {
            self.copy(&mut dynamic, field, key);
        }
    }
}

/// The fields that stand for parts of the command line, and have no conf key.
fn read_command(spec: &mut Fields<'_>, arguments: &mut Arguments) {
    let file = spec.text("mainApplicationFile");
    arguments.resource = Some(file.unwrap_or_else(|| NO_RESOURCE.to_owned()));
    arguments.application_arguments = spec.texts("arguments");
    for (field, flag) in [("mainClass", "--class"), ("proxyUser", "--proxy-user")] {
        if let Some(value) = spec.text(field) {
            arguments.set_default(flag, value);
        }
    }
    // The file's name says what it is, and Spark no longer chooses between Pythons.
    spec.ignore("type");
    spec.ignore("pythonVersion");
}
