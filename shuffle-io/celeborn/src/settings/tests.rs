use std::time::Duration;

use firesteel_core::{Job, Result};

use super::{DRIVER_BIND_ADDRESS, ENDPOINTS, Settings};

/// `conf` is `KEY=VALUE` pairs between blanks, without the keys' prefix.
fn settings(conf: &str) -> Result<Settings> {
    let mut job = Job::default();
    for pair in conf.split_whitespace().chain(["master.endpoints=master"]) {
        let (key, value) = pair.split_once('=').unwrap();
        job.conf.set(format!("spark.celeborn.{key}"), value);
    }
    Settings::new(&job)
}

#[test]
fn the_defaults_ride_out_an_outage_of_30_seconds() {
    let retries = settings("").unwrap().retries;
    let limits = [
        retries.master,
        retries.offer,
        retries.reserve,
        retries.commit,
        retries.push,
        retries.fetch,
        retries.coordinator,
    ];
    assert_eq!(
        limits.map(|patience| patience.limit.as_secs()),
        [175, 36, 36, 70, 60, 40, 32]
    );
}

#[test]
fn every_old_name_is_honoured() {
    const SEVEN: Duration = Duration::from_secs(7);
    type Holds = fn(&Settings) -> bool;
    let cases: [(&str, Holds); 24] = [
        ("push.replicate.enabled=true", |s| s.replicates),
        ("client.reserveSlots.rackware.enabled=true", |s| {
            s.is_rack_aware
        }),
        ("shuffle.compression.codec=none", |s| {
            format!("{:?}", s.codec) == "None"
        }),
        (
            "shuffle.compression.codec=zstd shuffle.compression.zstd.level=-3",
            |s| format!("{:?}", s.codec) == "Zstd(-3)",
        ),
        ("shuffle.partitionSplit.threshold=7k", |s| {
            s.split_bytes == 7 << 10
        }),
        ("shuffle.partitionSplit.mode=hard", |s| s.splits_hard),
        ("quota.identity.user-specific.tenant=t", |s| s.tenant == "t"),
        ("quota.identity.user-specific.userName=u", |s| s.user == "u"),
        ("application.heartbeatInterval=7s", |s| s.heartbeat == SEVEN),
        ("worker.excluded.expireTimeout=7s", |s| s.avoidance == SEVEN),
        ("fetch.maxReqsInFlight=7", |s| s.chunks_ahead == 7),
        ("shuffle.manager.port=7", |s| s.coordinator_port == 7),
        ("rpc.haClient.askTimeout=7s", |s| s.timeouts.master == SEVEN),
        ("push.data.timeout=7s", |s| s.timeouts.push == SEVEN),
        ("fetch.timeout=7000", |s| s.timeouts.fetch == SEVEN),
        ("client.maxRetries=7", |s| s.retries.master.tries == 8),
        ("shuffle.register.maxRetries=7", |s| {
            s.retries.offer.tries == 7
        }),
        ("shuffle.register.retryWait=7s", |s| {
            s.retries.offer.limit.as_secs() == 44
        }),
        ("slots.reserve.maxRetries=7", |s| {
            s.retries.reserve.tries == 7
        }),
        ("slots.reserve.retryWait=7s", |s| {
            s.retries.reserve.limit.as_secs() == 44
        }),
        ("fetch.maxRetriesForEachReplica=7", |s| {
            s.retries.fetch.tries == 7
        }),
        ("fetch.maxRetries=7", |s| s.retries.fetch.tries == 7),
        ("rpc.io.maxRetries=2", |s| {
            s.retries.coordinator.limit.as_secs() == 17
        }),
        ("network.connect.timeout=7s", |s| {
            s.timeouts.connect_to_data == SEVEN
        }),
    ];
    for (conf, holds) in cases {
        let given = settings(conf).unwrap();
        assert!(holds(&given) && given.warnings.is_empty(), "{conf}");
        assert!(!holds(&settings("").unwrap()), "{conf}");
    }
}

#[test]
fn a_key_that_others_fall_back_to_is_idle_only_if_all_of_them_are_set() {
    let some = "rpc.askTimeout=1s masterClient.rpc.askTimeout=2s";
    assert_eq!(settings(some).unwrap().warnings, []);
    let rest = "client.rpc.reserveSlots.askTimeout=2s client.rpc.commitFiles.askTimeout=2s";
    let idle = settings(&format!("{some} {rest}")).unwrap().warnings;
    let keys: Vec<_> = idle.iter().map(|idle| idle.key.as_deref()).collect();
    assert_eq!(keys, [Some("spark.celeborn.rpc.askTimeout")]);
}

#[test]
fn a_bad_value_is_blamed_on_the_name_that_was_used() {
    for pair in [
        "shuffle.partitionSplit.mode=firm",
        "shuffle.compression.codec=gzip",
        "push.replicate.enabled=yes",
        "fetch.maxRetries=-1",
        "data.io.retryWait=soon",
        "shuffle.manager.port=70000",
        "storage.activeTypes=HDFS",
    ] {
        let key = settings(pair).err().unwrap().key.unwrap();
        assert!(format!("spark.celeborn.{pair}").starts_with(&format!("{key}=")));
    }
}

#[test]
fn a_master_may_be_on_the_driver_s_own_host() {
    let mut job = Job::default();
    job.conf
        .set(ENDPOINTS.name(), "<localhost>:9098,<localhost>");
    job.conf.set(DRIVER_BIND_ADDRESS, "10.0.0.7");
    let masters = Settings::new(&job).unwrap().masters;
    assert_eq!(masters, ["10.0.0.7:9098", "10.0.0.7:9097"]);
}
