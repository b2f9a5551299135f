//! CPU, memory and devices of Spark's container.

use firesteel_core::keys::EXECUTOR_MEMORY_LIMIT;
use firesteel_core::{Conf, Error, Extras, Job, Result, Role, SizeUnit, SparkPod};
use firesteel_job::keys;
use serde_json::json;

pub const OVERHEAD_FACTOR: &str = "spark.kubernetes.memoryOverheadFactor";

fn mebibytes(conf: &Conf, key: &str) -> Result<Option<u64>> {
    Ok(conf.bytes(key, SizeUnit::MiB)?.map(|bytes| bytes >> 20))
}

pub fn heap_mib(job: &Job) -> Result<u64> {
    Ok(mebibytes(&job.conf, &format!("spark.{}.memory", job.role))?.unwrap_or(1024))
}

pub fn cores(job: &Job) -> Result<u32> {
    Ok(job
        .conf
        .count(&format!("spark.{}.cores", job.role))?
        .unwrap_or(1))
}

fn total_mib(job: &Job, default_factor: f64) -> Result<u64> {
    let (conf, role, heap) = (&job.conf, job.role, heap_mib(job)?);
    let factor = conf
        .number(&format!("spark.{role}.memoryOverheadFactor"))?
        .unwrap_or(default_factor);
    let least = mebibytes(conf, &format!("spark.{role}.minMemoryOverhead"))?.unwrap_or(384);
    let by_factor = least.max((factor * heap as f64) as i32 as u64);
    let mut total =
        heap + mebibytes(conf, &format!("spark.{role}.memoryOverhead"))?.unwrap_or(by_factor);
    if role == Role::Executor {
        if conf.flag("spark.memory.offHeap.enabled")? == Some(true) {
            total += conf
                .bytes("spark.memory.offHeap.size", SizeUnit::Bytes)?
                .unwrap_or(0)
                >> 20;
        }
        if conf.get("spark.kubernetes.resource.type") == Some("python") {
            total += mebibytes(conf, "spark.executor.pyspark.memory")?.unwrap_or(0);
        }
    }
    Ok(total)
}

pub fn apply(
    job: &Job,
    default_factor: f64,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let (conf, role) = (&job.conf, job.role);
    let resources = &mut pod.container["resources"];
    let memory = json!(format!("{}Mi", total_mib(job, default_factor)?));
    resources["requests"]["memory"] = memory.clone();
    let has_own_allocator = conf.get("spark.firesteel.allocator.name").is_some();
    resources["limits"]["memory"] =
        match mebibytes(conf, EXECUTOR_MEMORY_LIMIT)?.filter(|_| role == Role::Executor) {
            Some(limit) if has_own_allocator => json!(format!("{limit}Mi")),
            Some(_) => {
                let ignored = Error::at(
                    EXECUTOR_MEMORY_LIMIT,
                    "has no effect, since Spark's allocators set the limit to the request",
                );
                extras.warnings.push(ignored.fix(
                    "set spark.firesteel.allocator.native=true, on an image that has firesteel",
                ));
                memory
            }
            None => memory,
        };
    resources["requests"]["cpu"] = json!(
        conf.get(&keys::of(role, "request.cores"))
            .unwrap_or(&cores(job)?.to_string())
    );
    if let Some(limit) = conf.get(&keys::of(role, "limit.cores")) {
        resources["limits"]["cpu"] = json!(limit);
    }

    let prefix = format!("spark.{role}.resource.");
    let mut devices: Vec<&str> = conf
        .with_prefix(&prefix)
        .iter()
        .filter_map(|(rest, _)| rest.split('.').next())
        .collect();
    devices.dedup();
    for name in devices {
        match device(conf, &format!("{prefix}{name}")) {
            Ok(Some((vendor, amount))) => {
                resources["limits"][format!("{vendor}/{name}")] = json!(amount.to_string())
            }
            Ok(None) => {}
            Err(error) => extras.errors.push(error),
        }
    }
    Ok(())
}

fn device<'a>(conf: &'a Conf, prefix: &str) -> Result<Option<(&'a str, u32)>> {
    let (amount_key, vendor_key) = (format!("{prefix}.amount"), format!("{prefix}.vendor"));
    conf.require(&amount_key)?;
    let Some(amount) = conf.count(&amount_key)?.filter(|amount| *amount > 0) else {
        return Ok(None);
    };
    let unset = || {
        Error::at(&vendor_key, "is not set")
            .fix("set it to the device plugin's domain, such as nvidia.com")
    };
    Ok(Some((conf.get(&vendor_key).ok_or_else(unset)?, amount)))
}
