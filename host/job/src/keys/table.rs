//! The conf keys that Spark's Kubernetes layer knows: their types, and when they appeared.

use self::Kind::{Count, Cpu, Factor, Flag, Heap, OneOf, Positive, Size, Text, Time};
use super::KUBERNETES;
use crate::Since;

#[derive(Clone, Copy)]
pub enum Kind {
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
    (
        "*.securityContext.allowPrivilegeEscalation",
        Flag,
        Since::PRIVILEGE_ESCALATION,
    ),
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
    (
        "container.image.pullPolicy",
        OneOf(&["Always", "IfNotPresent", "Never"]),
        ANY,
    ),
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
    (
        "driver.service.ipFamilies",
        OneOf(&["IPv4", "IPv6", "IPv4,IPv6", "IPv6,IPv4"]),
        ANY,
    ),
    (
        "driver.service.ipFamilyPolicy",
        OneOf(&["SingleStack", "PreferDualStack", "RequireDualStack"]),
        ANY,
    ),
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
    (
        "executor.terminationGracePeriodSeconds",
        Time,
        Since::EXECUTOR_GRACE_PERIOD,
    ),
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
    ("scheduler.volcano.podGroupTemplateJson", Text, ANY),
    (
        "securityContext.allowPrivilegeEscalation",
        Flag,
        Since::PRIVILEGE_ESCALATION,
    ),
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
    ("executor.failuresValidityInterval", Time, ANY),
    ("executor.instances", Count, ANY),
    ("executor.maxNumFailures", Count, ANY),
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
    ("firesteel.submission.timeout", Time, ANY),
    ("memory.offHeap.enabled", Flag, ANY),
    ("memory.offHeap.size", Size, ANY),
    ("pyspark.driver.python", Text, ANY),
    ("pyspark.python", Text, ANY),
];

/// Families under `spark.kubernetes.`, whose keys end in a name of the user's choice.
pub const FAMILIES: &[&str] = &[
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
const CREDENTIALS: [&str; 5] = [
    "caCertFile",
    "clientCertFile",
    "clientKeyFile",
    "oauthToken",
    "oauthTokenFile",
];

/// Keys that old job files carry, and what replaces them.
pub const REMOVED: &[(&str, &str)] = &[
    (
        "allocation.batch.timeout",
        "use spark.kubernetes.allocation.executor.timeout",
    ),
    (
        "authenticate.serviceAccountName",
        "use spark.kubernetes.authenticate.executor.serviceAccountName",
    ),
    ("executor.lostCheck.maxAttempts", "remove it"),
    (
        "initContainer.image",
        "remove it; the driver downloads its own dependencies",
    ),
    (
        "mountDependencies.filesDownloadDir",
        "remove it; the driver downloads its own dependencies",
    ),
    (
        "mountDependencies.jarsDownloadDir",
        "remove it; the driver downloads its own dependencies",
    ),
    ("pyspark.pythonVersion", "use spark.pyspark.python"),
];

pub fn for_each_role(prefix: &str, pattern: &str) -> impl Iterator<Item = String> {
    let roles = if pattern.contains('*') {
        &["driver", "executor"][..]
    } else {
        &[""]
    };
    roles
        .iter()
        .map(move |role| format!("{prefix}{}", pattern.replace('*', role)))
}

pub fn typed_keys() -> impl Iterator<Item = (String, Kind, Since)> {
    [(KUBERNETES, KUBERNETES_KEYS), ("spark.", CORE_KEYS)]
        .into_iter()
        .flat_map(|(prefix, keys)| {
            keys.iter().flat_map(move |(pattern, kind, since)| {
                for_each_role(prefix, pattern).map(|key| (key, *kind, *since))
            })
        })
}

pub fn credential_keys() -> impl Iterator<Item = String> {
    CREDENTIAL_USERS
        .iter()
        .flat_map(|user| CREDENTIALS.map(|name| format!("{KUBERNETES}authenticate.{user}{name}")))
}
