//! The least memory that Spark starts with.

use firesteel_core::{Conf, Error, Result, SizeUnit, keys};

/// One and a half times the memory that Spark reserves for itself.
const SMALLEST_HEAP: u64 = 450 << 20;
const RESERVED_MEMORY: &str = "spark.testing.reservedMemory";

pub(super) fn driver_heap(conf: &Conf) -> Result<()> {
    heap(conf, keys::MEMORY.driver, SizeUnit::MiB)
}

/// Pods take a bare number for mebibytes, but the driver checks it as bytes.
pub(super) fn executor_heap(conf: &Conf) -> Result<()> {
    heap(conf, keys::MEMORY.executor, SizeUnit::Bytes)
}

fn heap(conf: &Conf, key: &str, bare: SizeUnit) -> Result<()> {
    if let Some(bytes) = conf.bytes(key, bare)?
        && bytes < SMALLEST_HEAP
        && conf.get(RESERVED_MEMORY).is_none()
    {
        let error = Error::at(key, "is below the 450m that Spark needs to start");
        return Err(error.fix("use 512m or more, with its unit"));
    }
    Ok(())
}

pub(super) fn off_heap(conf: &Conf) -> Result<()> {
    if conf.flag(keys::OFF_HEAP_ENABLED)? != Some(true) {
        return Ok(());
    }
    let bytes = conf.bytes(keys::OFF_HEAP_SIZE, SizeUnit::Bytes)?;
    if bytes.unwrap_or(0) == 0 {
        let message = format!("must be above 0 when {} is true", keys::OFF_HEAP_ENABLED);
        let error = Error::at(keys::OFF_HEAP_SIZE, message);
        return Err(error.fix("set a size, or turn off-heap memory off"));
    }
    Ok(())
}
