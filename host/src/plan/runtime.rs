//! The plugins that run inside the application, and the conf that makes its JVMs call them.

use firesteel_core::abi::Kind;
use firesteel_core::{Error, Extras, Job};

use super::selection::is_class;
use crate::job::{Application, Since};
use crate::plugins::{Entry, Registry};
use crate::{Problems, Severity};

pub const ALLOCATOR: &str = "spark.kubernetes.allocation.pods.allocator";
const NATIVE_ALLOCATOR: &str = "spark.firesteel.allocator.native";
/// Tells the class which plugin to run.
const ALLOCATOR_NAME: &str = "spark.firesteel.allocator.name";
const ALLOCATOR_CLASS: &str = "firesteel.spark.AgentPodsAllocator";
const SHUFFLE: &str = "spark.shuffle.sort.io.plugin.class";

#[derive(Clone, Default)]
pub struct Runtime {
    pub allocator: Option<Entry>,
    pub store: Option<Entry>,
}

impl Runtime {
    /// `written` gets the names of our classes. `conf` keeps those of the plugins, for steps to read.
    pub fn resolve(application: &mut Application, registry: &Registry, problems: &mut Problems) -> Self {
        let runtime = Self {
            allocator: choose_allocator(application, registry, problems),
            store: application
                .conf
                .get(SHUFFLE)
                .and_then(|name| find(registry, Kind::Shuffle, SHUFFLE, name, &[], problems)),
        };
        if let Some(allocator) = &runtime.allocator {
            application.conf.set(ALLOCATOR, &allocator.descriptor.name);
            application.written.set(ALLOCATOR, ALLOCATOR_CLASS);
            application.set(ALLOCATOR_NAME, &allocator.descriptor.name);
        }
        // A running driver's conf has been through this.
        for plugin in runtime.plugins().filter(|_| application.running.is_none()).collect::<Vec<_>>() {
            let extras = configure(plugin, &application.job(), problems);
            extras.conf.iter().for_each(|(key, value)| application.set(key, value));
        }
        runtime
    }

    pub fn plugins(&self) -> impl Iterator<Item = &Entry> {
        self.allocator.iter().chain(&self.store)
    }
}

fn choose_allocator(application: &Application, registry: &Registry, problems: &mut Problems) -> Option<Entry> {
    let conf = &application.conf;
    let sparks = ["direct", "statefulset", "deployment"];
    let sparks = &sparks[..if application.version.has(Since::DEPLOYMENT_ALLOCATOR) { 3 } else { 2 }];
    let name = match conf.get(ALLOCATOR).unwrap_or("direct") {
        ALLOCATOR_CLASS => conf.get(ALLOCATOR_NAME).unwrap_or("direct"),
        name if sparks.contains(&name) && conf.flag(NATIVE_ALLOCATOR) != Ok(Some(true)) => return None,
        name if is_class(name) && conf.flag(NATIVE_ALLOCATOR) == Ok(Some(true)) => {
            let found = find(registry, Kind::Allocator, ALLOCATOR, name, sparks, problems);
            if found.is_none() {
                let ignored = Error::at(NATIVE_ALLOCATOR, format!("has no effect, since {name} is a JVM class"));
                problems.warn(ignored.fix(format!("set {ALLOCATOR} to a plugin's name, such as direct")));
            }
            return found;
        }
        name => name,
    };
    find(registry, Kind::Allocator, ALLOCATOR, name, sparks, problems)
}

/// A class that no plugin claims is left to the JVM.
fn find(
    registry: &Registry,
    kind: Kind,
    key: &str,
    name: &str,
    sparks: &[&str],
    problems: &mut Problems,
) -> Option<Entry> {
    let found = problems.note(registry.find(kind, name))?;
    if found.is_none() && !is_class(name) {
        problems.error(registry.unknown(kind, key, name, sparks));
    }
    found.cloned()
}

fn configure(plugin: &Entry, job: &Job, problems: &mut Problems) -> Extras {
    let configured = plugin.library.configure(plugin.index, job);
    // Making an allocator does no I/O, and shows a bad value now and not in the driver.
    let made = (plugin.descriptor.kind == Kind::Allocator).then(|| plugin.library.allocator(plugin.index, job).err());
    let mut extras = configured.clone().unwrap_or_default();
    for error in extras.errors.drain(..).chain(configured.err()).chain(made.flatten()) {
        problems.add_from(&plugin.descriptor.name, Severity::Error, error);
    }
    extras
        .warnings
        .drain(..)
        .for_each(|warning| problems.add_from(&plugin.descriptor.name, Severity::Warning, warning));
    extras
}
