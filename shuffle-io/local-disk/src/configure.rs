//! The conf that recovery needs.

use firesteel_core::keys::{
    ALLOCATOR, ALLOCATOR_NATIVE, OWN_CLAIMS, REUSE_CLAIMS, SHUFFLE_CHECKSUM, SHUFFLE_IO,
    VOLUMES_PREFIX, WAIT_TO_REUSE_CLAIMS,
};
use firesteel_core::{Conf, Error, Extras, Job, Result};

use crate::checksum::Algorithm;

pub const SPARKS_CLASS: &str = "org.apache.spark.shuffle.KubernetesLocalDiskShuffleDataIO";
const VOLUMES: &str = VOLUMES_PREFIX.executor;
const OLD_PROTOCOL: &str = "spark.shuffle.useOldFetchProtocol";
const SPARK_PLUGINS: &str = "spark.plugins";

pub fn configure(job: &Job, extras: &mut Extras) -> Result<()> {
    let conf = &job.conf;
    if conf.get(SHUFFLE_IO) == Some(SPARKS_CLASS) {
        extras.warnings = [volume_faults(conf), warnings_for_sparks(conf)].concat();
        return Ok(());
    }
    extras.errors = volume_faults(conf);
    if Algorithm::of(conf)?.is_none() {
        let unchecked = Error::at(
            SHUFFLE_CHECKSUM,
            "is off, so recovery checks lengths and not contents",
        );
        extras.warnings.push(unchecked.fix("turn it on"));
    }
    if conf.flag(OLD_PROTOCOL) == Ok(Some(true)) {
        let unrecovered = Error::at(
            OLD_PROTOCOL,
            "is on, so the attempts of a map cannot be told apart, and nothing is recovered",
        );
        extras.warnings.push(unrecovered.fix("remove the key"));
    }
    for key in [OWN_CLAIMS, REUSE_CLAIMS]
        .into_iter()
        .filter(|key| conf.flag(key) == Ok(Some(false)))
    {
        extras
            .errors
            .push(Error::at(key, "is off, so no executor inherits a volume").fix("remove the key"));
    }
    // Spark's allocator reuses a claim only once it is ten minutes old.
    let native = conf
        .get(ALLOCATOR)
        .is_none_or(|name| name == "direct")
        .then_some(ALLOCATOR_NATIVE);
    for key in [OWN_CLAIMS, REUSE_CLAIMS, WAIT_TO_REUSE_CLAIMS]
        .into_iter()
        .chain(native)
        .filter(|key| conf.get(key).is_none())
    {
        extras.conf.set(key, "true");
    }
    extras.conf.set(
        SHUFFLE_IO,
        "org.apache.spark.shuffle.sort.io.LocalDiskShuffleDataIO",
    );
    extras.conf.set(
        SPARK_PLUGINS,
        [
            conf.list(SPARK_PLUGINS),
            vec!["firesteel.spark.RecoveryPlugin"],
        ]
        .concat()
        .join(","),
    );
    Ok(())
}

/// The start of the keys of each volume that is a local directory, and its mount path.
fn local_dirs(conf: &Conf) -> Vec<(String, &str)> {
    let mounts = conf
        .with_prefix(VOLUMES)
        .into_iter()
        .filter_map(|(rest, path)| Some((rest.strip_suffix("mount.path")?, path)));
    mounts
        .filter(|(volume, _)| volume.contains(".spark-local-dir-"))
        .map(|(volume, path)| (format!("{VOLUMES}{volume}"), path))
        .collect()
}

fn volume_faults(conf: &Conf) -> Vec<Error> {
    let volumes = local_dirs(conf);
    if volumes.is_empty() {
        let fix = format!(
            "declare {VOLUMES}persistentVolumeClaim.spark-local-dir-1 with mount.path, \
             options.claimName=OnDemand, options.storageClass and options.sizeLimit"
        );
        return vec![
            Error::at(
                SHUFFLE_IO,
                "shuffle files would be on no volume that outlives an executor",
            )
            .fix(fix),
        ];
    }
    let fault = |(volume, path): (String, &str)| {
        let key = |rest: &str| format!("{volume}{rest}");
        if volume.contains(".emptyDir.") {
            Some(
                Error::at(
                    key("mount.path"),
                    "holds part of every map output, and ends with its pod",
                )
                .fix("make every local directory a claim"),
            )
        } else if !path.starts_with('/') || path.contains(',') {
            Some(
                Error::at(key("mount.path"), "cannot be a local directory")
                    .fix("use an absolute path without commas"),
            )
        } else if conf.flag(&key("mount.readOnly")) == Ok(Some(true)) {
            Some(
                Error::at(key("mount.readOnly"), "leaves executors nowhere to write")
                    .fix("remove the key"),
            )
        } else {
            let hidden = Error::at(
                key("mount.subPathExpr"),
                "would hide an earlier executor's files",
            )
            .fix("remove the key");
            conf.get(&key("mount.subPathExpr")).map(|_| hidden)
        }
    };
    volumes.into_iter().filter_map(fault).collect()
}

fn warnings_for_sparks(conf: &Conf) -> Vec<Error> {
    let lazy = "Spark's plugin recovers only at an executor's first map task, \
                and advertises outputs whose data is missing \
                or whose stage was rolled back, which can give wrong rows";
    let mut warnings = vec![
        Error::at(SHUFFLE_IO, lazy).fix("set it to local-disk, on an image that has firesteel"),
    ];
    if conf.flag(REUSE_CLAIMS) != Ok(Some(true)) {
        warnings.push(
            Error::at(
                REUSE_CLAIMS,
                "must be set for Spark's plugin to recover anything",
            )
            .fix("set it to true"),
        );
    }
    let is_searched = |path: &str| {
        path.trim_end_matches('/')
            .rsplit('/')
            .nth(1)
            .is_some_and(|parent| parent.starts_with("spark-"))
    };
    for (volume, _) in local_dirs(conf)
        .into_iter()
        .filter(|(_, path)| !is_searched(path))
    {
        let missed = Error::at(
            format!("{volume}mount.path"),
            "is not where Spark's plugin looks",
        );
        warnings.push(missed.fix("use a path like /data/spark-x/executor-x"));
    }
    warnings
}
