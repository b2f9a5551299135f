//! The plugins that run inside the application, and the conf that makes its JVMs call them.

use firesteel_core::abi::Kind;
use firesteel_core::keys::{ALLOCATOR, SHUFFLE_IO};
use firesteel_core::{Error, Extras, Job};
use firesteel_job::{Application, Problems, Severity, Since};
use firesteel_loader::{Entry, Registry};

use super::is_class;

const NATIVE_ALLOCATOR: &str = "spark.firesteel.allocator.native";
/// Tells the class which plugin to run.
const ALLOCATOR_NAME: &str = "spark.firesteel.allocator.name";
const ALLOCATOR_CLASS: &str = "firesteel.spark.AgentPodsAllocator";

const MANAGER: &str = "spark.shuffle.manager";
const STORE_NAME: &str = "spark.firesteel.shuffle.store";
const MANAGER_CLASS: &str = "firesteel.spark.StoreShuffleManager";
const SHUFFLE_CLASS: &str = "firesteel.spark.StoreShuffleDataIo";

#[derive(Clone, Default)]
pub struct Runtime {
    pub allocator: Option<Entry>,
    pub store: Option<Entry>,
}

impl Runtime {
    /// The driver's conf gets the name of our allocator class. The effective conf keeps the plugin's
    /// name, for steps to read.
    pub fn resolve(
        application: &mut Application,
        registry: &Registry,
        problems: &mut Problems,
    ) -> Self {
        // A running driver's conf has been through this.
        let is_new = application.running.is_none();
        let store = is_new
            .then(|| choose_store(application, registry, problems))
            .flatten();
        let allocator = choose_allocator(application, registry, problems);
        if let Some(allocator) = &allocator {
            application
                .effective_conf
                .set(ALLOCATOR, &allocator.descriptor.name);
            application.driver_conf.set(ALLOCATOR, ALLOCATOR_CLASS);
            application.set(ALLOCATOR_NAME, &allocator.descriptor.name);
            let added = configure(allocator, &application.job(), problems).conf;
            added
                .iter()
                .filter(|_| is_new)
                .for_each(|(key, value)| application.set(key, value));
        }
        Self { allocator, store }
    }

    pub fn plugins(&self) -> impl Iterator<Item = &Entry> {
        self.allocator.iter().chain(&self.store)
    }
}

/// A store that replaces its own name in the key has arranged for the JVM to use it in some other way.
fn choose_store(
    application: &mut Application,
    registry: &Registry,
    problems: &mut Problems,
) -> Option<Entry> {
    let conf = &application.effective_conf;
    let name = conf
        .get(SHUFFLE_IO)
        .or(conf.get(MANAGER).filter(|name| is_class(name)))?
        .to_owned();
    let store = find(registry, Kind::Shuffle, SHUFFLE_IO, &name, &[], problems)?;
    let added = configure(&store, &application.job(), problems).conf;
    // Spark's and Celeborn's own classes are in the image, and their jobs get only warnings.
    if name.starts_with("org.apache.") {
        return Some(store);
    }
    added
        .iter()
        .for_each(|(key, value)| application.set(key, value));
    if added.get(SHUFFLE_IO).is_none() {
        route_through_store(application, &store, problems);
    }
    Some(store)
}

fn route_through_store(application: &mut Application, store: &Entry, problems: &mut Problems) {
    const ENCRYPTION: &str = "spark.io.encryption.enabled";
    const TRACKING: &str = "spark.dynamicAllocation.shuffleTracking.enabled";
    let (conf, name) = (&application.effective_conf, &store.descriptor.name);
    if conf.flag(ENCRYPTION) == Ok(Some(true)) {
        let refusal = Error::at(
            ENCRYPTION,
            format!("is on, and the shuffle store {name} would get the records unencrypted"),
        );
        problems.error(refusal.fix("turn it off, or use a shuffle that runs in the JVM"));
    }
    if let Some(other) = conf
        .get(MANAGER)
        .filter(|manager| is_class(manager) && *manager != MANAGER_CLASS)
    {
        problems.warn(
            Error::at(
                MANAGER,
                format!("{other} is replaced, since {name} carries the shuffle"),
            )
            .fix("remove the key"),
        );
    }
    // Opening a store does no I/O, and shows a bad value now and not in the driver.
    let opened = store.library.shuffle(store.index, &application.job());
    match opened.map(|opened| opened.is_reliable()) {
        Ok(true) if conf.get(TRACKING).is_none() => application.set(TRACKING, "false"),
        Ok(_) => {}
        Err(error) => problems.add_from(name, Severity::Error, error),
    }
    for (key, value) in [
        (SHUFFLE_IO, SHUFFLE_CLASS),
        (MANAGER, MANAGER_CLASS),
        (STORE_NAME, name),
    ] {
        application.set(key, value);
    }
}

fn choose_allocator(
    application: &Application,
    registry: &Registry,
    problems: &mut Problems,
) -> Option<Entry> {
    let conf = &application.effective_conf;
    let sparks = ["direct", "statefulset", "deployment"];
    let sparks = &sparks[..if application.version.has(Since::DEPLOYMENT_ALLOCATOR) {
        3
    } else {
        2
    }];
    let name = match conf.get(ALLOCATOR).unwrap_or("direct") {
        ALLOCATOR_CLASS => conf.get(ALLOCATOR_NAME).unwrap_or("direct"),
        name if sparks.contains(&name) && conf.flag(NATIVE_ALLOCATOR) != Ok(Some(true)) => {
            return None;
        }
        name if is_class(name) && conf.flag(NATIVE_ALLOCATOR) == Ok(Some(true)) => {
            let found = find(registry, Kind::Allocator, ALLOCATOR, name, sparks, problems);
            if found.is_none() {
                let ignored = Error::at(
                    NATIVE_ALLOCATOR,
                    format!("has no effect, since {name} is a JVM class"),
                );
                problems.warn(ignored.fix(format!(
                    "set {ALLOCATOR} to a plugin's name, such as direct"
                )));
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
    let made = (plugin.descriptor.kind == Kind::Allocator)
        .then(|| plugin.library.allocator(plugin.index, job).err());
    let mut extras = configured.clone().unwrap_or_default();
    for error in extras
        .errors
        .drain(..)
        .chain(configured.err())
        .chain(made.flatten())
    {
        problems.add_from(&plugin.descriptor.name, Severity::Error, error);
    }
    extras
        .warnings
        .drain(..)
        .for_each(|warning| problems.add_from(&plugin.descriptor.name, Severity::Warning, warning));
    extras
}
