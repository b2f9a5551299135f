//! The conf reference, `docs/conf.md`: who acts on each key.

use std::collections::BTreeMap;
use std::fmt::Write;

use firesteel_core::abi::Descriptor;

use super::table::{FAMILIES, Kind, REMOVED, credential_keys, for_each_role, typed_keys};
use super::{KUBERNETES, OWN};
use crate::Since;

const INTRODUCTION: &str = "\
# Conf reference

`firesteel docs conf` prints this page from the code. Spark's keys have Spark's meanings and
defaults. A `*` stands for the rest of a key. Each key is one of these:

- **handled**: firesteel acts on it. The driver gets it too, unless it is a submitter's credential.
- **handled by allocators**: firesteel acts on it under [its own allocators](allocators.md), and
  Spark does under Spark's.
- **passed**: it reaches Spark as it is, as does any key that is not listed. Preflight checks the
  value if a type is shown.
- **obsolete**: no supported Spark reads it, and it gets a warning.

A key that the imitated Spark is too old for gets a warning and has no effect.
";

/// Under `spark.`, as are the next three.
const ALSO_HANDLED: &str = "app.name archives celeborn.* driver.bindAddress io.encryption.enabled redaction.regex serializer task.cpus \
    driver.blockManager.port driver.extraJavaOptions driver.host driver.port \
    driver.resource.* executor.resource.* executorEnv.* files hadoop.fs.s3a.* jars kerberos.keytab kerberos.principal local.dir \
    master blockManager.port shuffle.manager shuffle.sort.io.plugin.class submit.deployMode submit.pyFiles ui.port";
const FOR_ALLOCATORS: &str = "executor.failuresValidityInterval executor.maxNumFailures dynamicAllocation.executorIdleTimeout \
    kubernetes.allocation.batch. kubernetes.allocation.driver. kubernetes.allocation.executor. kubernetes.allocation.max \
    kubernetes.authenticate.caCertFile kubernetes.authenticate.client kubernetes.authenticate.oauth \
    kubernetes.driver.connectionTimeout kubernetes.driver.ownPersistent kubernetes.driver.requestTimeout \
    kubernetes.driver.reusePersistent kubernetes.driver.waitToReuse kubernetes.executor.deleteOnTermination \
    kubernetes.executor.enableApiWatcher kubernetes.executor.podDeletionCost";
/// The beginnings of known keys that only the driver acts on.
const FOR_THE_DRIVER: &str = "kubernetes.allocation.recoveryMode kubernetes.driver.annotateExit kubernetes.driver.resourceNamePrefix \
    kubernetes.dynamicAllocation. kubernetes.executor.apiPolling kubernetes.executor.checkAll kubernetes.executor.decommissionLabel \
    kubernetes.executor.deletedExecutors kubernetes.executor.enable kubernetes.executor.eventProcessing kubernetes.executor.minTasks \
    kubernetes.executor.missingPod kubernetes.executor.pvc. kubernetes.executor.resize kubernetes.executor.roll \
    kubernetes.executorSnapshots kubernetes.jars. kubernetes.setSubmitTime";
/// Keys that jobs on Kubernetes often carry.
const PASSED: &str = "dynamicAllocation.cachedExecutorIdleTimeout dynamicAllocation.schedulerBacklogTimeout \
    dynamicAllocation.shuffleTracking.timeout dynamicAllocation.sustainedSchedulerBacklogTimeout eventLog.* \
    executor.userClassPathFirst hadoop.* jars.packages shuffle.service.enabled sql.* storage.decommission.* \
    ui.custom.executor.log.url";

/// Each key under `spark.firesteel.`, with its default and its meaning.
const OWN_KEYS: &[(&str, &str, &str)] = &[
    (
        "allocator.concurrency",
        "32",
        "How many requests an allocator has in flight at most",
    ),
    (
        "allocator.name",
        "",
        "Set by `submit`, to tell the driver which allocator plugin to run",
    ),
    (
        "allocator.native",
        "false",
        "Run firesteel's `direct`, `statefulset` or `deployment` in place of Spark's",
    ),
    (
        "driver.startTimeout",
        "none",
        "Delete a driver that has a node and has not started after this long, and fail",
    ),
    (
        "enableServiceLinks",
        "unset",
        "Sets `enableServiceLinks` on both roles' pods",
    ),
    (
        "executor.memoryLimit",
        "the request",
        "A memory limit above the request; needs firesteel's allocator",
    ),
    (
        "shuffle.bufferSize",
        "16m",
        "How many bytes of records a task buffers for a shuffle store",
    ),
    (
        "shuffle.native",
        "true from Spark 4.3",
        "Use the native client for `celeborn`",
    ),
    (
        "shuffle.store",
        "",
        "Set by `submit`, to tell the JVMs which store plugin to open",
    ),
    (
        "submission.timeout",
        "5min",
        "How long creating the objects may take. `firesteel gc` leaves younger ones alone",
    ),
];

fn under_spark(list: &'static str) -> impl Iterator<Item = String> {
    list.split_whitespace().map(|key| format!("spark.{key}"))
}

fn describe(kind: Kind) -> String {
    let name = match kind {
        Kind::Text => "",
        Kind::Flag => "true or false",
        Kind::Count => "count",
        Kind::Positive => "count above 0",
        Kind::Factor => "number",
        Kind::Time => "time",
        Kind::Size | Kind::Heap => "size",
        Kind::Cpu => "CPU quantity",
        Kind::OneOf(choices) => return choices.join(" or "),
    };
    name.to_owned()
}

pub fn reference(plugins: &[&Descriptor]) -> String {
    let plain = |key: String| (key, (Kind::Text, Since::ALWAYS));
    let families = FAMILIES
        .iter()
        .flat_map(|family| for_each_role(KUBERNETES, family))
        .map(|family| format!("{family}*"));
    let untyped = families
        .chain(credential_keys())
        .chain(under_spark(ALSO_HANDLED))
        .chain(under_spark(PASSED));
    let mut keys: BTreeMap<_, _> = untyped
        .chain(under_spark(FOR_ALLOCATORS).filter(|key| !key.starts_with(KUBERNETES)))
        .map(plain)
        .collect();
    keys.extend(typed_keys().map(|(key, kind, since)| (key, (kind, since))));

    let mut page = format!(
        "{INTRODUCTION}\n## firesteel's keys\n\n| Key | Type | Default | Meaning |\n|---|---|---|---|\n"
    );
    for (rest, default, meaning) in OWN_KEYS {
        let kind = keys
            .remove(&format!("{OWN}{rest}"))
            .map_or(Kind::Text, |(kind, _)| kind);
        let _ = writeln!(
            page,
            "| `{OWN}{rest}` | {} | {default} | {meaning} |",
            describe(kind)
        );
    }
    page += "\nPlugins read these. [Schedulers](schedulers.md) and [Shuffle](shuffle.md) explain them.\n\n| Key | Plugin |\n|---|---|\n";
    let of_plugins = plugins
        .iter()
        .flat_map(|plugin| plugin.keys.iter().map(|key| (key, &plugin.name)));
    for (key, plugin) in of_plugins.collect::<BTreeMap<_, _>>() {
        let _ = writeln!(page, "| `{key}` | {plugin} |");
    }
    page += "\n## Spark's keys\n\n| Key | It is | Type | Since |\n|---|---|---|---|\n";
    for (key, (kind, since)) in keys {
        let begins = |list| under_spark(list).any(|beginning| key.starts_with(&beginning));
        let status = match () {
            () if begins(FOR_ALLOCATORS) => "handled by allocators",
            () if begins(FOR_THE_DRIVER) || under_spark(PASSED).any(|passed| passed == key) => {
                "passed"
            }
            () => "handled",
        };
        let since = if since == Since::ALWAYS {
            String::new()
        } else {
            since.to_string()
        };
        let _ = writeln!(
            page,
            "| `{key}` | {status} | {} | {since} |",
            describe(kind)
        );
    }
    page += "\n## Keys of older Sparks\n\n| Key | It is | What to do |\n|---|---|---|\n";
    REMOVED
        .iter()
        .for_each(|(rest, fix)| _ = writeln!(page, "| `{KUBERNETES}{rest}` | obsolete | {fix} |"));
    page
}
