//! The `spark.celeborn.*` keys that the native client reads, with Celeborn's own defaults.

use std::time::Duration;

use firesteel_core::{Conf, Error, Job, Result, SizeUnit, keys};

use crate::wire::block::Codec;

pub const ENDPOINTS: &str = "spark.celeborn.master.endpoints";
pub const REPLICATE: &str = "spark.celeborn.client.push.replicate.enabled";
pub const COORDINATOR_PORT: &str = "spark.firesteel.celeborn.coordinatorPort";
const MASTER_PORT: u16 = 9097;

pub struct Settings {
    pub app_id: String,
    /// Each as `HOST:PORT`.
    pub masters: Vec<String>,
    pub replicates: bool,
    pub codec: Codec,
    pub split_bytes: u64,
    pub splits_hard: bool,
    pub most_revivals: u32,
    pub tenant: String,
    pub user: String,
    pub tags: String,
    pub heartbeat: Duration,
    pub control_timeout: Duration,
    pub push_timeout: Duration,
    pub fetch_timeout: Duration,
    /// Where the coordinator listens, and another name under which executors may find it.
    pub bind_host: String,
    pub driver_host: Option<String>,
    pub coordinator_port: u16,
}

fn key(rest: &str) -> String {
    format!("{}{rest}", keys::CELEBORN_PREFIX)
}

impl Settings {
    pub fn new(job: &Job) -> Result<Self> {
        let conf = &job.conf;
        refuse_what_is_not_spoken(conf)?;
        let text = |rest: &str, default: &str| {
            conf.get(&key(rest))
                .filter(|value| !value.is_empty())
                .unwrap_or(default)
                .to_owned()
        };
        let time = |rest: &str, seconds: u64| {
            let given = conf.duration(&key(rest), Duration::from_millis(1))?;
            let given = given.filter(|time| !time.is_zero());
            Ok::<_, Error>(given.unwrap_or(Duration::from_secs(seconds)))
        };
        let codec_name = text("client.shuffle.compression.codec", "lz4").to_ascii_lowercase();
        let codec = match codec_name.as_str() {
            "lz4" => Codec::Lz4,
            "zstd" => Codec::Zstd(
                conf.number(&key("client.shuffle.compression.zstd.level"))?
                    .unwrap_or(1.0) as i32,
            ),
            "none" => Codec::None,
            _ => {
                return Err(
                    Error::at(key("client.shuffle.compression.codec"), "is not a codec")
                        .fix("use LZ4, ZSTD or NONE"),
                );
            }
        };
        let port = conf.count(COORDINATOR_PORT)?.unwrap_or(0).try_into();
        let driver_host = conf.get(keys::DRIVER_HOST);
        Ok(Self {
            app_id: job.app_id.clone(),
            masters: masters(conf)?,
            replicates: conf.flag(REPLICATE)? == Some(true),
            codec,
            split_bytes: conf
                .bytes(
                    &key("client.shuffle.partitionSplit.threshold"),
                    SizeUnit::Bytes,
                )?
                .unwrap_or(1 << 30),
            splits_hard: text("client.shuffle.partitionSplit.mode", "soft")
                .eq_ignore_ascii_case("hard"),
            most_revivals: conf
                .count(&key("client.push.revive.maxRetries"))?
                .unwrap_or(5),
            tenant: text("identity.user-specific.tenant", "default"),
            user: text("identity.user-specific.userName", "default"),
            tags: text("tags.tagsExpr", ""),
            heartbeat: time("client.application.heartbeatInterval", 10)?,
            control_timeout: time("rpc.askTimeout", 60)?,
            push_timeout: time("client.push.timeout", 120)?,
            fetch_timeout: time("client.fetch.timeout", 600)?,
            bind_host: conf
                .get(keys::DRIVER_BIND_ADDRESS)
                .or(driver_host)
                .unwrap_or("127.0.0.1")
                .to_owned(),
            driver_host: driver_host.map(str::to_owned),
            coordinator_port: port
                .map_err(|_| Error::at(COORDINATOR_PORT, "is not a port").fix("use 0 to 65535"))?,
        })
    }
}

pub fn masters(conf: &Conf) -> Result<Vec<String>> {
    let invalid = |what: String| {
        Error::at(ENDPOINTS, what).fix("list the masters as HOST or HOST:PORT, between commas")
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
    match conf.list(ENDPOINTS).as_slice() {
        [] => Err(invalid("is not set".to_owned())),
        endpoints => endpoints.iter().copied().map(with_port).collect(),
    }
}

fn refuse_what_is_not_spoken(conf: &Conf) -> Result<()> {
    for (rest, value) in conf.with_prefix(keys::CELEBORN_PREFIX) {
        let is_on = value.trim().eq_ignore_ascii_case("true");
        let is_on_disk = |kind: &str| {
            ["HDD", "SSD"]
                .iter()
                .any(|disk| kind.trim().eq_ignore_ascii_case(disk))
        };
        let feature = match rest {
            "auth.enabled" if is_on => "authentication",
            _ if is_on && rest.starts_with("ssl.") && rest.ends_with(".enabled") => "TLS",
            "storage.availableTypes" | "storage.activeTypes"
                if !value.split(',').all(is_on_disk) =>
            {
                "tiered storage"
            }
            _ => continue,
        };
        return Err(Error::at(
            key(rest),
            format!("the native Celeborn client does not speak {feature}"),
        )
        .fix(
            "remove the key, or use Celeborn's Java client with \
             spark.firesteel.shuffle.native=false",
        ));
    }
    Ok(())
}
