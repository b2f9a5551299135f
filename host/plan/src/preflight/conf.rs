//! Settings that make a driver fail as it starts.

use firesteel_core::{Conf, Error, Result, Role, SizeUnit};
use firesteel_job::formats::java;
use firesteel_job::{Problems, has_executors, names};

use crate::plan::Plan;
use crate::steps::declared_volumes::{self as volumes, ON_DEMAND};

/// One and a half times the memory that Spark reserves for itself.
const SMALLEST_HEAP: u64 = 450 << 20;

pub fn check(plan: &Plan, problems: &mut Problems) {
    let conf = plan.effective_conf();
    let mut rules: Vec<fn(&Conf) -> Result<()>> =
        vec![namespace, executor_count, driver_options, off_heap];
    if has_executors(conf) {
        rules.extend([
            executor_heap,
            executor_options,
            task_cores,
            executor_prefix,
            dynamic_bounds,
            dynamic_shuffle,
        ] as [fn(&Conf) -> Result<()>; _]);
        shared_claims(conf, plan.initial_executors, problems);
    }
    for rule in rules {
        problems.note(rule(conf));
    }
    // Only a warning, since a driver that makes no SparkContext runs with less.
    if let Err(error) = heap(conf, "spark.driver.memory", SizeUnit::MiB) {
        problems.warn(error);
    }
}

fn require(holds: bool, key: &str, message: impl std::fmt::Display, fix: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::at(key, message).fix(fix))
    }
}

fn is_dynamic(conf: &Conf) -> bool {
    conf.flag("spark.dynamicAllocation.enabled") == Ok(Some(true))
}

fn namespace(conf: &Conf) -> Result<()> {
    const KEY: &str = "spark.kubernetes.namespace";
    let (rule, name) = (names::Rule::DnsLabel, conf.get(KEY).unwrap_or("default"));
    require(
        rule.allows(name),
        KEY,
        format!("{name:?} cannot be a namespace"),
        rule.advice(),
    )
}

fn executor_count(conf: &Conf) -> Result<()> {
    const KEY: &str = "spark.executor.instances";
    require(
        is_dynamic(conf) || conf.count(KEY)? != Some(0),
        KEY,
        "is 0 without dynamic allocation",
        "use 1 or more",
    )
}

fn heap(conf: &Conf, key: &str, bare: SizeUnit) -> Result<()> {
    let is_enough = conf
        .bytes(key, bare)?
        .is_none_or(|bytes| bytes >= SMALLEST_HEAP);
    require(
        is_enough || conf.get("spark.testing.reservedMemory").is_some(),
        key,
        "is below the 450m that Spark needs to start",
        "use 512m or more, with its unit",
    )
}

/// Pods take a bare number for mebibytes, but the driver checks it as bytes.
fn executor_heap(conf: &Conf) -> Result<()> {
    heap(conf, "spark.executor.memory", SizeUnit::Bytes)
}

fn off_heap(conf: &Conf) -> Result<()> {
    const KEY: &str = "spark.memory.offHeap.size";
    let is_empty = conf.flag("spark.memory.offHeap.enabled")? == Some(true)
        && conf.bytes(KEY, SizeUnit::Bytes)?.unwrap_or(0) == 0;
    require(
        !is_empty,
        KEY,
        "must be above 0 when spark.memory.offHeap.enabled is true",
        "set a size, or turn off-heap memory off",
    )
}

fn driver_options(conf: &Conf) -> Result<()> {
    java_options(
        conf,
        Role::Driver,
        "-Xmx",
        "set the heap with spark.driver.memory",
    )
}

fn executor_options(conf: &Conf) -> Result<()> {
    java_options(
        conf,
        Role::Executor,
        "-Xmx",
        "set the heap with spark.executor.memory",
    )?;
    java_options(
        conf,
        Role::Executor,
        "-Dspark",
        "set Spark's keys with --conf",
    )
}

fn java_options(conf: &Conf, role: Role, banned: &str, fix: &str) -> Result<()> {
    ["extraJavaOptions", "defaultJavaOptions"]
        .iter()
        .try_for_each(|name| {
            let key = format!("spark.{role}.{name}");
            let options = java::split_options(conf.get(&key).unwrap_or_default());
            require(
                !options.iter().any(|option| option.starts_with(banned)),
                &key,
                format!("has a {banned} option, which Spark refuses"),
                fix,
            )
        })
}

fn task_cores(conf: &Conf) -> Result<()> {
    const KEY: &str = "spark.task.cpus";
    let cores = conf.count("spark.executor.cores")?.unwrap_or(1);
    let fits = conf
        .number(KEY)?
        .is_none_or(|needed| needed <= cores.into());
    require(
        fits,
        KEY,
        format!("is more than an executor's {cores} cores, so no task could run"),
        "raise spark.executor.cores",
    )
}

fn executor_prefix(conf: &Conf) -> Result<()> {
    const KEY: &str = "spark.kubernetes.executor.podNamePrefix";
    let is_valid = |prefix: &str| {
        prefix.len() <= names::EXECUTOR_PREFIX_MAX && names::Rule::DnsSubdomain.allows(prefix)
    };
    let fix =
        "use up to 237 lower-case letters, digits and '-', with a letter or digit at each end";
    require(
        conf.get(KEY).is_none_or(is_valid),
        KEY,
        "cannot begin a pod's name",
        fix,
    )
}

fn dynamic_bounds(conf: &Conf) -> Result<()> {
    const MOST: &str = "spark.dynamicAllocation.maxExecutors";
    let Some(most) = conf.count(MOST)?.filter(|_| is_dynamic(conf)) else {
        return Ok(());
    };
    require(most > 0, MOST, "is 0", "use 1 or more")?;
    [
        "spark.dynamicAllocation.minExecutors",
        "spark.dynamicAllocation.initialExecutors",
        "spark.executor.instances",
    ]
    .into_iter()
    .try_for_each(|key| {
        require(
            conf.count(key)?.unwrap_or(0) <= most,
            key,
            format!("is above {MOST}, which is {most}"),
            "lower it, or raise the maximum",
        )
    })
}

fn dynamic_shuffle(conf: &Conf) -> Result<()> {
    const KEY: &str = "spark.dynamicAllocation.shuffleTracking.enabled";
    let is_on = |key| conf.flag(key) == Ok(Some(true));
    let migrates = is_on("spark.decommission.enabled")
        && is_on("spark.storage.decommission.shuffleBlocks.enabled");
    let may_be_remote = conf
        .get("spark.shuffle.sort.io.plugin.class")
        .is_some_and(|class| !class.ends_with("LocalDiskShuffleDataIO"));
    let is_safe = !is_dynamic(conf)
        || conf.flag(KEY)? != Some(false)
        || migrates
        || may_be_remote
        || is_on("spark.shuffle.service.enabled");
    let fix = "turn it on, or migrate shuffle blocks on decommissioning, or use a remote store in spark.shuffle.sort.io.plugin.class";
    require(
        is_safe,
        KEY,
        "is off under dynamic allocation, and nothing else keeps an idle executor's shuffle files",
        fix,
    )
}

/// The driver would create the same claim for each executor, and retry the conflict for ever.
fn shared_claims(conf: &Conf, executors: u32, problems: &mut Problems) {
    let is_direct = conf.get("spark.kubernetes.allocation.pods.allocator") != Some("statefulset");
    for volume in volumes::all(conf, Role::Executor)
        .iter()
        .filter(|volume| volume.creates_claim() && is_direct)
    {
        let is_unique = volume
            .get("options.claimName")
            .is_none_or(|name| name.contains(ON_DEMAND) || name.contains("SPARK_EXECUTOR_ID"));
        let fix = "use OnDemand for a claim each, or drop options.storageClass and options.sizeLimit to share an existing one";
        let is_alone = executors <= 1 && !is_dynamic(conf);
        problems.note(require(
            is_unique || is_alone,
            &volume.key("options.claimName"),
            "would be created once for every executor",
            fix,
        ));
    }
}
