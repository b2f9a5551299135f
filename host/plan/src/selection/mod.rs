//! Which plugins a job's conf asks for, and who will run each.

mod runtime;

use firesteel_core::abi::Kind;
use firesteel_core::{Conf, DeployMode, Error, Role};
use firesteel_job::{Application, Problems, keys};
use firesteel_loader::{Entry, Registry};

use crate::inputs::SERVICE_LINKS;
use crate::steps::template_map;

pub use self::runtime::Runtime;

#[derive(Default)]
pub struct Selection {
    pub driver: Vec<Entry>,
    /// Executor steps that run now, and reach executors through the template.
    pub executor: Vec<Entry>,
    /// Plugins that stand in for classes of Spark's which the driver runs itself.
    pub in_jvm: Vec<Entry>,
    pub runtime: Runtime,
    /// The executor step names that the driver must not try to load.
    hidden: Vec<String>,
}

pub fn is_class(name: &str) -> bool {
    name.contains('.') && !name.contains('/')
}

impl Selection {
    pub fn resolve(
        application: &mut Application,
        registry: &Registry,
        problems: &mut Problems,
    ) -> Self {
        let mut selection = Self {
            runtime: Runtime::resolve(application, registry, problems),
            ..Self::default()
        };
        for role in [Role::Driver, Role::Executor] {
            let key = keys::of(role, "pod.featureSteps");
            let excluded = application
                .effective_conf
                .list(&keys::of(role, "pod.excludedFeatureSteps"));
            for name in application
                .effective_conf
                .list(&key)
                .into_iter()
                .filter(|name| !excluded.contains(name))
            {
                let Some(found) = problems.note(registry.find(Kind::Step, name)) else {
                    return selection;
                };
                let is_sparks = name.starts_with("org.apache.spark.");
                let has_no_driver_pod =
                    role == Role::Driver && application.mode == DeployMode::Client;
                match found {
                    // Spark ignores driver steps in client mode, so a conf that works there still does.
                    _ if has_no_driver_pod && is_class(name) && (is_sparks || found.is_none()) => {}
                    None if role == Role::Executor && is_class(name) => {
                        if let Some(allocator) = &selection.runtime.allocator {
                            let message = format!(
                                "{name} is a JVM class, and the allocator {} builds executor pods outside the JVM",
                                allocator.descriptor.name
                            );
                            problems.error(
                                Error::at(&key, message)
                                    .fix("port the step with `firesteel plugins new`, or use Spark's own allocator"),
                            );
                        }
                    }
                    None => problems.error(registry.unknown(Kind::Step, &key, name, &[])),
                    Some(entry) if role == Role::Executor && is_sparks => {
                        add(&mut selection.in_jvm, entry)
                    }
                    Some(entry) if has_no_driver_pod && !entry.descriptor.both_roles => {
                        let error = Error::at(
                            &key,
                            format!("{name} changes the driver pod, and client mode has none"),
                        );
                        problems.error(error.fix("use --deploy-mode cluster, or drop the step"));
                    }
                    Some(entry) => {
                        if role == Role::Driver || entry.descriptor.both_roles {
                            add(&mut selection.driver, entry);
                        }
                        if role == Role::Executor || entry.descriptor.both_roles {
                            add(&mut selection.executor, entry);
                        }
                    }
                }
            }
        }
        let named = application
            .effective_conf
            .list(&keys::of(Role::Executor, "pod.featureSteps"));
        let is_native = |name: &&str| {
            !is_class(name)
                || selection
                    .executor
                    .iter()
                    .any(|entry| entry.descriptor.names().any(|own| own == *name))
        };
        selection.hidden = named
            .into_iter()
            .filter(is_native)
            .map(str::to_owned)
            .collect();

        selection
    }

    pub fn hide_from_driver(&self, application: &mut Application) {
        let key = keys::of(Role::Executor, "pod.featureSteps");
        if self.hidden.is_empty() {
            return;
        }
        let kept: Vec<&str> = application
            .effective_conf
            .list(&key)
            .into_iter()
            .filter(|name| !self.hidden.iter().any(|hidden| hidden == name))
            .collect();
        match kept.join(",").as_str() {
            "" => drop(application.driver_conf.remove(&key)),
            kept => application.driver_conf.set(key, kept),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        self.driver
            .iter()
            .chain(&self.executor)
            .chain(&self.in_jvm)
            .chain(self.runtime.plugins())
    }

    /// Whether the driver needs an executor template, even if the user has written none.
    pub fn needs_executor_template(&self, conf: &Conf) -> bool {
        let is_set = |key| conf.get(key).is_some();
        !self.executor.is_empty() || is_set(template_map::KEY) || is_set(SERVICE_LINKS)
    }

    /// The conf keys that name files for the steps to read, each once.
    pub fn document_keys(&self) -> Vec<&str> {
        let mut keys = Vec::new();
        for step in self.driver.iter().chain(&self.executor) {
            for key in &step.descriptor.documents {
                if !keys.contains(&key.as_str()) {
                    keys.push(key.as_str());
                }
            }
        }
        keys
    }

    pub fn declared_keys(&self) -> Vec<&str> {
        self.all()
            .flat_map(|entry| {
                entry
                    .descriptor
                    .keys
                    .iter()
                    .chain(&entry.descriptor.documents)
            })
            .map(String::as_str)
            .collect()
    }
}

/// A plugin runs once for a role, however many of its names are given.
fn add(steps: &mut Vec<Entry>, entry: &Entry) {
    if steps
        .iter()
        .all(|step| step.descriptor.name != entry.descriptor.name)
    {
        steps.push(entry.clone());
    }
}
