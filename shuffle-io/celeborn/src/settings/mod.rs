//! The `spark.celeborn.*` keys that the native client reads, with Celeborn's own defaults.

mod keys;
mod times;

use std::time::Duration;

use firesteel_core::keys::{DRIVER_BIND_ADDRESS, DRIVER_HOST};
use firesteel_core::{Conf, Error, Job, Result};

pub use self::keys::{Key, Keys};
use self::times::{Retries, Timeouts};
use crate::security::Security;
use crate::wire::block::Codec;

pub const COORDINATOR_PORT: &str = "spark.firesteel.celeborn.coordinatorPort";
pub const ENDPOINTS: Key = Key(&["master.endpoints"]);
pub const REPLICATE: Key = Key(&["client.push.replicate.enabled", "push.replicate.enabled"]);
pub const QUOTA: Key = Key(&["quota.enabled"]);
pub const QUOTA_INTERRUPTS: Key = Key(&["quota.interruptShuffle.enabled"]);
const RACK_AWARE: Key = Key(&[
    "client.reserveSlots.rackaware.enabled",
    "client.reserveSlots.rackware.enabled",
]);
const MOST_WORKERS: Key = Key(&["client.slot.assign.maxWorkers"]);
const CODEC: Key = Key(&[
    "client.shuffle.compression.codec",
    "shuffle.compression.codec",
]);
const ZSTD_LEVEL: Key = Key(&[
    "client.shuffle.compression.zstd.level",
    "shuffle.compression.zstd.level",
]);
const SPLIT_BYTES: Key = Key(&[
    "client.shuffle.partitionSplit.threshold",
    "shuffle.partitionSplit.threshold",
]);
const SPLIT_MODE: Key = Key(&[
    "client.shuffle.partitionSplit.mode",
    "shuffle.partitionSplit.mode",
]);
const TENANT: Key = Key(&[
    "identity.user-specific.tenant",
    "quota.identity.user-specific.tenant",
]);
const USER: Key = Key(&[
    "identity.user-specific.userName",
    "quota.identity.user-specific.userName",
]);
const TAGS: Key = Key(&["tags.tagsExpr"]);
const STORAGE: Key = Key(&["storage.availableTypes", "storage.activeTypes"]);
const HEARTBEAT: Key = Key(&[
    "client.application.heartbeatInterval",
    "application.heartbeatInterval",
]);
const UNREGISTERS: Key = Key(&["client.application.unregister.enabled"]);
const AVOIDANCE: Key = Key(&[
    "client.excludedWorker.expireTimeout",
    "worker.excluded.expireTimeout",
]);
const CHUNKS_AHEAD: Key = Key(&["client.fetch.maxReqsInFlight", "fetch.maxReqsInFlight"]);
const CONNECTIONS: Key = Key(&["data.io.numConnectionsPerPeer"]);
const MANAGER_PORT: Key = Key(&["client.shuffle.manager.port", "shuffle.manager.port"]);

const MASTER_PORT: u16 = 9097;
/// Celeborn's word, in a master's address, for the host of the driver.
const OWN_HOST: &str = "<localhost>";

pub struct Settings {
    pub app_id: String,
    /// Each as `HOST:PORT`.
    pub masters: Vec<String>,
    pub replicates: bool,
    pub is_rack_aware: bool,
    /// For one shuffle.
    pub most_workers: u32,
    pub codec: Codec,
    pub split_bytes: u64,
    pub splits_hard: bool,
    pub tenant: String,
    pub user: String,
    pub tags: String,
    pub checks_quota: bool,
    pub quota_interrupts: bool,
    pub heartbeat: Duration,
    /// Whether the master is told when the application ends.
    pub unregisters: bool,
    /// How long a worker that failed gets no new files, if there are others.
    pub avoidance: Duration,
    pub chunks_ahead: usize,
    pub connections_per_worker: u32,
    pub security: Security,
    pub timeouts: Timeouts,
    pub retries: Retries,
    /// Where the coordinator listens, and another name under which executors may find it.
    pub bind_host: String,
    pub driver_host: Option<String>,
    pub coordinator_port: u16,
    /// One for each key that is set and has no effect, and for each gap in the job's security.
    pub warnings: Vec<Error>,
}

impl Settings {
    pub fn new(job: &Job) -> Result<Self> {
        let keys = Keys::new(&job.conf);
        let mut settings = Self::read(job, &keys)?;
        settings.warnings = [keys.unread(), settings.security.warnings(job)].concat();
        Ok(settings)
    }

    fn read(job: &Job, keys: &Keys<'_>) -> Result<Self> {
        refuse_tiered_storage(keys)?;
        // `masters` serves the Java client too, and so reads the conf directly.
        keys.find(ENDPOINTS.0);
        let replicates = keys.flag(REPLICATE)?.unwrap_or(false);
        let fewest_workers = if replicates { 2 } else { 1 };
        let most_workers = keys.count(MOST_WORKERS)?.filter(|count| *count > 0);
        let timeouts = Timeouts::read(keys)?;
        let driver_host = job.conf.get(DRIVER_HOST);
        let bind_host = job.conf.get(DRIVER_BIND_ADDRESS).or(driver_host);
        let bind_host = bind_host.unwrap_or("127.0.0.1");
        let masters = masters(&job.conf)?.into_iter();
        let masters = masters.map(|master| master.replace(OWN_HOST, bind_host));
        Ok(Self {
            app_id: job.app_id.clone(),
            masters: masters.collect(),
            replicates,
            is_rack_aware: keys.flag(RACK_AWARE)?.unwrap_or(false),
            most_workers: most_workers.unwrap_or(10_000).max(fewest_workers),
            codec: codec(keys)?,
            split_bytes: keys.bytes(SPLIT_BYTES)?.unwrap_or(1 << 30),
            splits_hard: keys.choice(SPLIT_MODE, &["SOFT", "HARD"])? == Some("HARD"),
            tenant: keys.text(TENANT).unwrap_or("default").to_owned(),
            user: keys.text(USER).unwrap_or("default").to_owned(),
            tags: keys.text(TAGS).unwrap_or_default().to_owned(),
            checks_quota: keys.flag(QUOTA)?.unwrap_or(true),
            quota_interrupts: keys.flag(QUOTA_INTERRUPTS)?.unwrap_or(false),
            heartbeat: keys.period(HEARTBEAT)?.unwrap_or(Duration::from_secs(10)),
            unregisters: keys.flag(UNREGISTERS)?.unwrap_or(true),
            avoidance: keys.time(AVOIDANCE)?.unwrap_or(Duration::from_secs(180)),
            chunks_ahead: keys.count(CHUNKS_AHEAD)?.unwrap_or(3).max(1) as usize,
            connections_per_worker: keys.count(CONNECTIONS)?.unwrap_or(1).max(1),
            retries: Retries::read(keys, &timeouts)?,
            security: Security::read(&job.conf, keys)?,
            timeouts,
            bind_host: bind_host.to_owned(),
            driver_host: driver_host.map(str::to_owned),
            coordinator_port: coordinator_port(&job.conf, keys)?,
            warnings: Vec::new(),
        })
    }
}

fn codec(keys: &Keys<'_>) -> Result<Codec> {
    Ok(match keys.choice(CODEC, &["LZ4", "ZSTD", "NONE"])? {
        Some("ZSTD") => Codec::Zstd(keys.number(ZSTD_LEVEL)?.unwrap_or(1.0) as i32),
        Some("NONE") => Codec::None,
        _ => Codec::Lz4,
    })
}

/// The coordinator does the work of the Java client's lifecycle manager, and takes its port too.
fn coordinator_port(conf: &Conf, keys: &Keys<'_>) -> Result<u16> {
    let own = conf.get(COORDINATOR_PORT).map(|_| COORDINATOR_PORT.into());
    let Some(key) = own.or_else(|| keys.find(MANAGER_PORT.0)) else {
        return Ok(0);
    };
    let port = conf.count(&key)?.unwrap_or(0).try_into();
    port.map_err(|_| Error::at(key, "is not a port").fix("use 0 to 65535"))
}

pub fn masters(conf: &Conf) -> Result<Vec<String>> {
    let invalid = |what: String| {
        Error::at(ENDPOINTS.name(), what)
            .fix("list the masters as HOST or HOST:PORT, between commas")
    };
    let with_port = |endpoint: &str| {
        if endpoint.contains(['/', ' ']) {
            return Err(invalid(format!("{endpoint:?} is not a host")));
        }
        match endpoint.rsplit_once(':') {
            // The colons of an IPv6 address in brackets do not start a port.
            Some((_, port)) if !endpoint.ends_with(']') => match port.parse::<u16>() {
                Ok(_) => Ok(endpoint.to_owned()),
                Err(_) => Err(invalid(format!("{endpoint:?} has no valid port"))),
            },
            _ => Ok(format!("{endpoint}:{MASTER_PORT}")),
        }
    };
    match conf.list(&ENDPOINTS.name()).as_slice() {
        [] => Err(invalid("is not set".to_owned())),
        endpoints => endpoints.iter().copied().map(with_port).collect(),
    }
}

fn refuse_tiered_storage(keys: &Keys<'_>) -> Result<()> {
    let is_disk = |kind: &str| matches!(kind.trim().to_ascii_uppercase().as_str(), "HDD" | "SSD");
    match keys.find(STORAGE.0).zip(keys.text(STORAGE)) {
        Some((key, kinds)) if !kinds.split(',').all(is_disk) => {
            let message = "the native Celeborn client does not speak tiered storage";
            Err(Error::at(key, message).fix(
                "remove the key, or use Celeborn's Java client with \
                 spark.firesteel.shuffle.native=false",
            ))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests;
