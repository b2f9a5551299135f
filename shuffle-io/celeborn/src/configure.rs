//! The conf under which Celeborn is safe, for its Java client and for the native one.

use firesteel_core::{Conf, Error, Extras, Job, Result};

use crate::settings::{self, Settings};

pub const IO_CLASS: &str = "org.apache.spark.shuffle.celeborn.CelebornShuffleDataIO";
pub const MANAGER_CLASS: &str = "org.apache.spark.shuffle.celeborn.SparkShuffleManager";
const IO: &str = "spark.shuffle.sort.io.plugin.class";
const MANAGER: &str = "spark.shuffle.manager";
const NATIVE: &str = "spark.firesteel.shuffle.native";
const TRACKING: &str = "spark.dynamicAllocation.shuffleTracking.enabled";
const FALLBACK: &str = "spark.celeborn.client.spark.shuffle.fallback.policy";
const LOCAL_READER: &str = "spark.sql.adaptive.localShuffleReader.enabled";
const SERIALIZER: &str = "spark.serializer";

pub fn configure(job: &Job, extras: &mut Extras) -> Result<()> {
    let conf = &job.conf;
    if conf.get(IO) != Some("celeborn") {
        extras.warnings = [
            hazards(conf, job),
            settings::masters(conf).err().into_iter().collect(),
        ]
        .concat();
        return Ok(());
    }
    let mut complete =
        |key: &str, value: &str| extras.conf.set(key, conf.get(key).unwrap_or(value));
    // It would read every partition's file once for each map.
    complete(LOCAL_READER, "false");
    if conf.flag(NATIVE)?.unwrap_or(job.spark_is_at_least(4, 3)) {
        // The host does the rest for any store that leaves its name in the key.
        return Settings::new(job).map(drop);
    }
    settings::masters(conf)?;
    complete(MANAGER, MANAGER_CLASS);
    complete(SERIALIZER, "org.apache.spark.serializer.KryoSerializer");
    complete(FALLBACK, "NEVER");
    // A shuffle that falls back is on executors' disks, and Celeborn's IO class would call it safe all the same.
    let may_fall_back = !conf
        .get(FALLBACK)
        .unwrap_or("NEVER")
        .eq_ignore_ascii_case("NEVER");
    complete(TRACKING, &may_fall_back.to_string());
    extras.conf.set(
        IO,
        if may_fall_back {
            "org.apache.spark.shuffle.sort.io.LocalDiskShuffleDataIO"
        } else {
            IO_CLASS
        },
    );
    extras.warnings = hazards(&conf.iter().chain(extras.conf.iter()).collect(), job);
    Ok(())
}

/// What goes wrong with the Java client under this conf.
fn hazards(conf: &Conf, job: &Job) -> Vec<Error> {
    let is_dynamic = conf.flag("spark.dynamicAllocation.enabled") == Ok(Some(true));
    let is_tracking = conf.flag(TRACKING) != Ok(Some(false));
    let claims_reliable = conf.get(IO) == Some(IO_CLASS);
    let may_fall_back = !conf
        .get(FALLBACK)
        .is_some_and(|policy| policy.eq_ignore_ascii_case("NEVER"));
    let reaches = |key: &str, limit: u32| conf.count(key).is_ok_and(|count| count >= Some(limit));
    let hazards = [
        (
            job.spark_is_at_least(4, 3),
            MANAGER,
            "Celeborn 0.7.0's Java client cannot start on Spark 4.3",
            format!(
                "set {IO}=celeborn and leave this key and {NATIVE} unset, on an image that has firesteel"
            ),
        ),
        (
            conf.get(MANAGER) != Some(MANAGER_CLASS),
            MANAGER,
            "is not Celeborn's, so shuffle data stays on executors",
            format!("set it to {MANAGER_CLASS}"),
        ),
        (
            claims_reliable && may_fall_back,
            FALLBACK,
            "lets a shuffle fall back to executors' disks, while Spark is told that it is safe to remove them",
            "set it to NEVER".to_owned(),
        ),
        (
            is_dynamic && is_tracking && !may_fall_back,
            TRACKING,
            "keeps idle executors for data that is on Celeborn",
            format!("set it to false, and {IO} to celeborn"),
        ),
        (
            is_dynamic && !claims_reliable && conf.get(FALLBACK).is_none(),
            IO,
            "is not Celeborn's, so Spark keeps idle executors or recomputes their maps",
            "set it to celeborn".to_owned(),
        ),
        (
            !conf
                .get(SERIALIZER)
                .is_some_and(|class| class.ends_with("KryoSerializer")),
            SERIALIZER,
            "is not Kryo, and RDD shuffles on Celeborn need a serializer whose records can be moved",
            "use org.apache.spark.serializer.KryoSerializer".to_owned(),
        ),
        (
            conf.flag(LOCAL_READER) != Ok(Some(false)),
            LOCAL_READER,
            "makes reads from Celeborn slow",
            "set it to false".to_owned(),
        ),
        (
            reaches("spark.stage.maxConsecutiveAttempts", 1 << 15),
            "spark.stage.maxConsecutiveAttempts",
            "is more than Celeborn's client can count",
            "use less than 32768".to_owned(),
        ),
        (
            reaches("spark.task.maxFailures", 1 << 16),
            "spark.task.maxFailures",
            "is more than Celeborn's client can count",
            "use less than 65536".to_owned(),
        ),
    ];
    hazards
        .into_iter()
        .filter(|(applies, ..)| *applies)
        .map(|(_, key, message, fix)| Error::at(key, message).fix(fix))
        .collect()
}
