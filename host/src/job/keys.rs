//! The conf keys that Spark's Kubernetes layer knows: their types, and when they appeared.

use std::time::Duration;

use firesteel_core::{Conf, Error, Quantity, Result, Role, SizeUnit};

use self::Kind::{Count, Cpu, Factor, Flag, Heap, OneOf, Positive, Size, Text, Time};
use super::{Environment, Since, SparkVersion};
use crate::Problems;
use crate::problem::{blame, nearest};

pub const KUBERNETES: &str = "spark.kubernetes.";
pub const OWN: &str = "spark.firesteel.";

/// `spark.kubernetes.ROLE.` and the rest of a key.
pub fn of(role: Role, rest: &str) -> String {
    format!("{KUBERNETES}{role}.{rest}")
}

#[derive(Clone, Copy)]
enum Kind {
    Text,
    Flag,
    Count,
    Positive,
    Factor,
    Time,
    Size,
    Heap,
    Cpu,
    OneOf(&'static [&'static str]),
}

const ANY: Since = Since::ALWAYS;

/// Keys under `spark.kubernetes.`. A `*` stands for each role.
const KUBERNETES_KEYS: &[(&str, Kind, Since)] = &[
    ("*.container.image", Text, ANY),
    ("*.limit.cores", Cpu, ANY),
    ("*.pod.excludedFeatureSteps", Text, Since(4, 1)),
    ("*.pod.featureSteps", Text, ANY),
    ("*.podTemplateContainerName", Text, ANY),
    ("*.podTemplateFile", Text, ANY),
    ("*.request.cores", Cpu, ANY),
    ("*.scheduler.name", Text, ANY),
    ("*.securityContext.allowPrivilegeEscalation", Flag, Since::PRIVILEGE_ESCALATION),
    ("allocation.batch.delay", Time, ANY),
    ("allocation.batch.size", Positive, ANY),
    ("allocation.driver.readinessTimeout", Time, ANY),
    ("allocation.executor.timeout", Time, ANY),
    ("allocation.maxPendingPods", Positive, ANY),
    ("allocation.maxPendingPodsPerRp", Positive, Since(4, 1)),
    ("allocation.maximum", Positive, Since(4, 1)),
    ("allocation.pods.allocator", Text, ANY),
    ("allocation.recoveryMode.enabled", Flag, Since(4, 2)),
    ("appKillPodDeletionGracePeriod", Time, ANY),
    ("authenticate.*.serviceAccountName", Text, ANY),
    ("configMap.maxSize", Count, ANY),
    ("container.image", Text, ANY),
    ("container.image.pullPolicy", OneOf(&["Always", "IfNotPresent", "Never"]), ANY),
    ("container.image.pullSecrets", Text, ANY),
    ("context", Text, ANY),
    ("decommission.script", Text, ANY),
    ("driver.annotateExitException", Flag, Since(4, 1)),
    ("driver.connectionTimeout", Count, ANY),
    ("driver.master", Text, ANY),
    ("driver.ownPersistentVolumeClaim", Flag, ANY),
    ("driver.pod.name", Text, ANY),
    ("driver.requestTimeout", Count, ANY),
    ("driver.resourceNamePrefix", Text, ANY),
    ("driver.reusePersistentVolumeClaim", Flag, ANY),
    ("driver.service.deleteOnTermination", Flag, ANY),
    ("driver.service.ipFamilies", OneOf(&["IPv4", "IPv6", "IPv4,IPv6", "IPv6,IPv4"]), ANY),
    ("driver.service.ipFamilyPolicy", OneOf(&["SingleStack", "PreferDualStack", "RequireDualStack"]), ANY),
    ("driver.service.publishNotReadyAddresses", Flag, Since(4, 3)),
    ("driver.waitToReusePersistentVolumeClaim", Flag, ANY),
    ("dynamicAllocation.deleteGracePeriod", Time, ANY),
    ("executor.apiPollingInterval", Time, ANY),
    ("executor.checkAllContainers", Flag, ANY),
    ("executor.decommissionLabel", Text, ANY),
    ("executor.decommissionLabelValue", Text, ANY),
    ("executor.deleteOnTermination", Flag, ANY),
    ("executor.deletedExecutorsCacheTimeout", Time, Since(4, 1)),
    ("executor.disableConfigMap", Flag, ANY),
    ("executor.enableApiPolling", Flag, ANY),
    ("executor.enableApiWatcher", Flag, ANY),
    ("executor.enablePollingWithResourceVersion", Flag, ANY),
    ("executor.eventProcessingInterval", Time, ANY),
    ("executor.hadoopConfigMapName", Text, ANY),
    ("executor.minTasksPerExecutorBeforeRolling", Count, ANY),
    ("executor.missingPodDetectDelta", Time, ANY),
    ("executor.podDeletionCost", Text, Since(4, 2)),
    ("executor.podNamePrefix", Text, ANY),
    ("executor.pvc.resizeFactor", Factor, Since(4, 2)),
    ("executor.pvc.resizeInterval", Time, Since(4, 2)),
    ("executor.pvc.resizeThreshold", Factor, Since(4, 2)),
    ("executor.resizeFactor", Factor, Since(4, 2)),
    ("executor.resizeInterval", Time, Since(4, 2)),
    ("executor.resizeThreshold", Factor, Since(4, 2)),
    ("executor.rollInterval", Time, ANY),
    ("executor.rollPolicy", Text, ANY),
    ("executor.terminationGracePeriodSeconds", Time, Since::EXECUTOR_GRACE_PERIOD),
    ("executor.useDriverPodIP", Flag, Since(4, 1)),
    ("executorSnapshotsSubscribersShutdownGracePeriod", Time, ANY),
    ("file.upload.path", Text, ANY),
    ("hadoop.configMapName", Text, ANY),
    ("jars.avoidDownloadSchemes", Text, Since(4, 0)),
    ("kerberos.krb5.configMapName", Text, ANY),
    ("kerberos.krb5.path", Text, ANY),
    ("kerberos.tokenSecret.itemKey", Text, ANY),
    ("kerberos.tokenSecret.name", Text, ANY),
    ("legacy.useReadWriteOnceAccessMode", Flag, ANY),
    ("local.dirs.tmpfs", Flag, ANY),
    ("memoryOverheadFactor", Factor, ANY),
    ("namespace", Text, ANY),
    ("report.interval", Time, ANY),
    ("resource.type", OneOf(&["java", "python", "r"]), ANY),
    ("scheduler.name", Text, ANY),
    ("scheduler.volcano.podGroupTemplateFile", Text, ANY),
    ("scheduler.volcano.podGroupTemplateJson", Text, Since(4, 2)),
    ("securityContext.allowPrivilegeEscalation", Flag, Since::PRIVILEGE_ESCALATION),
    ("setSubmitTimeInDriver", Flag, ANY),
    ("submission.connectionTimeout", Count, ANY),
    ("submission.requestTimeout", Count, ANY),
    ("submission.waitAppCompletion", Flag, ANY),
    ("submitInDriver", Flag, ANY),
    ("trust.certificates", Flag, ANY),
];

/// Keys under `spark.` that shape pods.
const CORE_KEYS: &[(&str, Kind, Since)] = &[
    ("*.cores", Positive, ANY),
    ("*.defaultExtraClassPath", Text, Since(4, 0)),
    ("*.memory", Heap, ANY),
    ("*.memoryOverhead", Size, ANY),
    ("*.memoryOverheadFactor", Factor, ANY),
    ("*.minMemoryOverhead", Size, Since(4, 0)),
    ("decommission.enabled", Flag, ANY),
    ("dynamicAllocation.enabled", Flag, ANY),
    ("dynamicAllocation.initialExecutors", Count, ANY),
    ("dynamicAllocation.maxExecutors", Count, ANY),
    ("dynamicAllocation.minExecutors", Count, ANY),
    ("dynamicAllocation.shuffleTracking.enabled", Flag, ANY),
    ("executor.defaultJavaOptions", Text, ANY),
    ("executor.extraClassPath", Text, ANY),
    ("executor.extraJavaOptions", Text, ANY),
    ("executor.extraLibraryPath", Text, ANY),
    ("executor.instances", Count, ANY),
    ("executor.pyspark.memory", Size, ANY),
    ("firesteel.allocator.concurrency", Positive, ANY),
    ("firesteel.allocator.name", Text, ANY),
    ("firesteel.allocator.native", Flag, ANY),
    ("firesteel.driver.startTimeout", Time, ANY),
    ("firesteel.executor.memoryLimit", Size, ANY),
    ("firesteel.enableServiceLinks", Flag, ANY),
    ("firesteel.shuffle.bufferSize", Size, ANY),
    ("firesteel.shuffle.native", Flag, ANY),
    ("firesteel.shuffle.store", Text, ANY),
    ("memory.offHeap.enabled", Flag, ANY),
    ("memory.offHeap.size", Size, ANY),
    ("pyspark.driver.python", Text, ANY),
    ("pyspark.python", Text, ANY),
];

/// Families under `spark.kubernetes.`, whose keys end in a name of the user's choice.
const FAMILIES: &[&str] = &[
    "*.annotation.",
    "*.label.",
    "*.node.selector.",
    "*.secretKeyRef.",
    "*.secrets.",
    "*.volumes.",
    "driver.service.annotation.",
    "driver.service.label.",
    "driverEnv.",
    "node.selector.",
];

const CREDENTIAL_USERS: [&str; 4] = ["", "submission.", "driver.", "driver.mounted."];
const CREDENTIALS: [&str; 5] = ["caCertFile", "clientCertFile", "clientKeyFile", "oauthToken", "oauthTokenFile"];

/// Keys that old job files carry, and what replaces them.
const REMOVED: &[(&str, &str)] = &[
    ("allocation.batch.timeout", "use spark.kubernetes.allocation.executor.timeout"),
    ("authenticate.serviceAccountName", "use spark.kubernetes.authenticate.executor.serviceAccountName"),
    ("executor.lostCheck.maxAttempts", "remove it"),
    ("initContainer.image", "remove it; the driver downloads its own dependencies"),
    ("mountDependencies.filesDownloadDir", "remove it; the driver downloads its own dependencies"),
    ("mountDependencies.jarsDownloadDir", "remove it; the driver downloads its own dependencies"),
    ("pyspark.pythonVersion", "use spark.pyspark.python"),
];

fn for_each_role(prefix: &str, pattern: &str) -> impl Iterator<Item = String> {
    let roles = if pattern.contains('*') { &["driver", "executor"][..] } else { &[""] };
    roles.iter().map(move |role| format!("{prefix}{}", pattern.replace('*', role)))
}

fn typed_keys() -> impl Iterator<Item = (String, Kind, Since)> {
    [(KUBERNETES, KUBERNETES_KEYS), ("spark.", CORE_KEYS)].into_iter().flat_map(|(prefix, keys)| {
        keys.iter()
            .flat_map(move |(pattern, kind, since)| for_each_role(prefix, pattern).map(|key| (key, *kind, *since)))
    })
}

/// The conf as this Spark would read it: references resolved, and without keys that it is too old
/// for. A bad value is reported and left out, so that the checks which follow can still run.
pub fn effective(written: &Conf, version: &SparkVersion, environment: &Environment, problems: &mut Problems) -> Conf {
    let mut conf = written.clone();
    for (key, kind, since) in typed_keys() {
        let Some(value) = conf.remove(&key) else { continue };
        // Our allocators read Spark's newest keys under any Spark.
        let is_for_allocator = key.starts_with("spark.kubernetes.allocation.max") || key.ends_with(".podDeletionCost");
        if !version.has(since) && !(is_for_allocator && names_own_allocator(written)) {
            let ignored = format!("Spark {version} ignores this key, which came with {since}");
            problems.warn(Error::at(key, ignored).fix("remove it, or pass --spark-version if the image is newer"));
            continue;
        }
        conf.set(&key, resolve(&value, written, environment, &mut 64));
        if problems.note(check(&conf, &key, kind, version)).is_none() {
            conf.remove(&key);
        }
    }
    conf
}

fn names_own_allocator(conf: &Conf) -> bool {
    conf.flag("spark.firesteel.allocator.native") == Ok(Some(true))
        || conf
            .get("spark.kubernetes.allocation.pods.allocator")
            .is_some_and(|name| !matches!(name, "direct" | "statefulset") && !name.starts_with("org."))
}

/// Replaces `${spark.key}` and `${env:NAME}`. What is unknown stays as written, as does all that
/// follows once `budget` references have been replaced, which ends a cycle.
fn resolve(value: &str, conf: &Conf, environment: &Environment, budget: &mut u32) -> String {
    let (mut resolved, mut rest) = (String::new(), value);
    while let Some((before, (name, after))) =
        rest.split_once("${").and_then(|(before, tail)| Some((before, tail.split_once('}')?)))
    {
        let found = match name.split_once(':') {
            // Most keys are read in the driver, which has its own variables.
            Some(("env", variable)) => {
                environment.get(variable).or(conf.get(&format!("{KUBERNETES}driverEnv.{variable}")))
            }
            Some(_) => None,
            None => conf.get(name),
        };
        resolved.push_str(before);
        match found.filter(|_| *budget > 0) {
            Some(found) => {
                *budget -= 1;
                resolved.push_str(&resolve(found, conf, environment, budget));
            }
            None => resolved.push_str(&format!("${{{name}}}")),
        }
        rest = after;
    }
    resolved + rest
}

fn check(conf: &Conf, key: &str, kind: Kind, version: &SparkVersion) -> Result<()> {
    let text = conf.require(key)?;
    let require = |holds: bool, fix: &str| match holds {
        true => Ok(()),
        false => Err(Error::at(key, format!("{text:?} is not a valid value")).fix(fix)),
    };
    match kind {
        Text => Ok(()),
        Flag => conf.flag(key).map(drop),
        Count => conf.count(key).map(drop),
        Positive => require(conf.count(key)? != Some(0), "use 1 or more"),
        Factor => require(conf.number(key)? >= Some(0.0), "use a number that is not negative"),
        Time => conf.duration(key, Duration::ZERO).map(drop),
        Cpu => text.parse::<Quantity>().map(drop).map_err(blame(key)),
        OneOf(choices) => require(choices.contains(&text), &format!("use one of: {}", choices.join(" "))),
        Size | Heap => {
            let (bytes, is_heap) = (conf.bytes(key, SizeUnit::MiB)?, matches!(kind, Heap));
            let suffix_works = !text.contains(['i', 'I']) || (version.has(Since::KIBI_SUFFIXES) && !is_heap);
            require(suffix_works, "use the JVM's units, which are binary already: 4g, not 4Gi")?;
            require(!is_heap || bytes != Some(0), "use a size above zero")
        }
    }
}

/// Warns of `spark.kubernetes.*` and `spark.firesteel.*` keys that nothing reads.
pub fn warn_of_unknown(conf: &Conf, plugin_keys: &[&str], problems: &mut Problems) {
    let credentials = CREDENTIAL_USERS
        .iter()
        .flat_map(|user| CREDENTIALS.map(|name| format!("{KUBERNETES}authenticate.{user}{name}")));
    let own: Vec<String> = typed_keys().map(|(key, ..)| key).chain(credentials).collect();
    let known: Vec<&str> = own.iter().map(String::as_str).chain(plugin_keys.iter().copied()).collect();
    let families: Vec<String> = FAMILIES.iter().flat_map(|family| for_each_role(KUBERNETES, family)).collect();
    let is_read = |key: &str| known.contains(&key) || families.iter().any(|family| key.starts_with(family));
    let is_ours = |key: &str| {
        key.starts_with("spark.kub") || key.starts_with(OWN) || plugin_keys.iter().any(|known| same_parent(key, known))
    };
    // Each suggestion costs a comparison with every key, and nobody reads a thousand of them.
    for (key, _) in conf.iter().filter(|(key, _)| is_ours(key) && !is_read(key)).take(50) {
        if let Some((_, fix)) = REMOVED.iter().find(|(removed, _)| key.strip_prefix(KUBERNETES) == Some(removed)) {
            problems.warn(Error::at(key, "Spark no longer reads this key").fix(*fix));
            continue;
        }
        let tail_after = |family: &str| key.splitn(family.matches('.').count() + 1, '.').last().unwrap_or_default();
        let in_families: Vec<String> =
            families.iter().map(|family| format!("{family}{}", tail_after(family))).collect();
        let fix = match nearest(key, known.iter().copied().chain(in_families.iter().map(String::as_str))) {
            Some((close, 0..=4)) => format!("did you mean {close}?"),
            _ => "remove it, unless code of your own reads it".to_owned(),
        };
        problems.warn(Error::at(key, "neither Spark nor this job's plugins read this key").fix(fix));
    }
}

fn same_parent(a: &str, b: &str) -> bool {
    a.rsplit_once('.').map(|(parent, _)| parent).filter(|parent| *parent != "spark")
        == b.rsplit_once('.').map(|(parent, _)| parent)
}
