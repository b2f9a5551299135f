//! The native client. Tests outside `double` run on a real cluster too.

mod application;
mod double_keys;
mod double_scale;
mod double_security;
mod operations;
mod recorded;

use firesteel_tests::celeborn::{Celeborn, IMPATIENT};
use firesteel_tests::{Outcome, Run, eventually};

const REPLICATE: &str = "spark.celeborn.client.push.replicate.enabled=true";
const SPLIT: &str = "spark.celeborn.client.shuffle.partitionSplit";
/// For `--between`. It waits until the test has removed the file.
const PAUSE_UNTIL_TOLD: &str = "touch written; while [ -e written ]; do sleep 0.05; done";

/// `shuffle check`, with mappers in four processes.
fn check(celeborn: &Celeborn, conf: &str) -> Run {
    let size = if matches!(celeborn, Celeborn::Double(_)) {
        "64m"
    } else {
        "256m"
    };
    Run::new("shuffle check celeborn --tasks 4 --partitions 8 --size")
        .flags(size)
        .confs(&celeborn.conf())
        .confs(conf)
}

fn with_a_worker_killed_before_the_read(conf: &str) -> Outcome {
    let mut celeborn = Celeborn::start();
    let run = check(&celeborn, conf)
        .word("--between")
        .word(PAUSE_UNTIL_TOLD);
    let mut process = run.start();
    eventually("the end of the writes", || {
        (run.path("written").exists() || process.has_ended()).then_some(())
    });
    celeborn.kill_worker();
    let _ = std::fs::remove_file(run.path("written"));
    process.finish()
}

#[test]
fn a_shuffle_with_retries_and_forced_splits_reads_back_identical() {
    for (mode, codec) in [("soft", "lz4"), ("hard", "zstd"), ("hard", "none")] {
        let celeborn = Celeborn::start();
        let conf = format!(
            "{SPLIT}.threshold=2m {SPLIT}.mode={mode} \
             spark.celeborn.client.shuffle.compression.codec={codec}"
        );
        check(&celeborn, &conf)
            .run()
            .ok()
            .says(&["came back identical"]);
        if let Celeborn::Double(double) = &celeborn {
            let state = double.state();
            assert!(state.splits > 0 && state.registered.is_empty() && !state.has_application);
        }
    }
}

#[test]
fn replicas_outlive_a_killed_worker() {
    with_a_worker_killed_before_the_read(&format!("{REPLICATE} {SPLIT}.threshold=4m"))
        .ok()
        .says(&["came back identical"]);
}

#[test]
fn without_replicas_a_killed_worker_is_an_error() {
    with_a_worker_killed_before_the_read(IMPATIENT).refused(&["on Celeborn lacks data of"]);
}

#[test]
fn slots_on_a_worker_that_is_dead_already_are_moved() {
    let mut celeborn = Celeborn::start();
    celeborn.kill_worker();
    check(&celeborn, REPLICATE).run().ok().says(&[
        "reserved nothing",
        "no replica",
        "came back identical",
    ]);
}

mod double {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use firesteel_core::shuffle::{Attempt, MapOutput};
    use firesteel_tests::celeborn::{Double, Faults};
    use firesteel_tests::tools::free_port;
    use firesteel_tests::{store, text};

    use super::*;

    fn with(faults: Faults, conf: &str) -> Outcome {
        let double = Double::start();
        double.state().faults = faults;
        let celeborn = Celeborn::Double(double);
        check(&celeborn, conf).run()
    }

    #[test]
    fn lost_replies_broken_chunks_and_congestion_change_nothing() {
        with(
            Faults {
                unanswered_pushes: [3, 40, 41].into(),
                broken_chunks: [2, 60].into(),
                ..Faults::default()
            },
            "",
        )
        .ok();
        with(
            Faults {
                congested: true,
                ..Faults::default()
            },
            "",
        )
        .ok();
    }

    #[test]
    fn a_worker_may_die_during_replicated_writes() {
        with(
            Faults {
                deadly_push: Some(50),
                ..Faults::default()
            },
            REPLICATE,
        )
        .ok();
    }

    #[test]
    fn damage_fails_over_to_the_replica_or_is_an_error() {
        let damaged = || Faults {
            damaged_primaries: true,
            ..Faults::default()
        };
        with(damaged(), REPLICATE).ok();
        with(
            damaged(),
            "spark.celeborn.client.shuffle.compression.codec=none",
        )
        .refused(&["does not match its checksum"]);
    }

    #[test]
    fn a_batch_with_a_damaged_header_does_not_pass_for_another() {
        let double = Double::start();
        double.state().faults.damaged_headers = true;
        let conf = format!("{} {REPLICATE}", double.conf());
        let application = application::Application::start(&conf, 1);
        application.run([0]);
        application.verify();
    }

    #[test]
    fn a_stalled_worker_holds_the_writer_back() {
        let double = Double::start();
        double.state().faults.stalled = true;
        let conf = format!(
            "{} spark.celeborn.client.shuffle.compression.codec=none",
            double.conf()
        );
        let store = store::open("celeborn", &store::job("app", &conf)).unwrap();
        let output = MapOutput::new(&store::trial(&*store, 1, 2, 0).shuffle, Attempt::default());
        let mut writer = store.create_writer(&output).unwrap();
        let mebibytes = AtomicUsize::new(0);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for index in 0..64 {
                    writer.write(index % 2, &vec![0; 1 << 20]).unwrap();
                    mebibytes.fetch_add(1, Ordering::SeqCst);
                }
            });
            std::thread::sleep(std::time::Duration::from_secs(1));
            let taken = mebibytes.load(Ordering::SeqCst);
            double.state().faults.stalled = false;
            assert!(taken <= 8, "{taken}");
        });
        assert!(writer.commit().unwrap().iter().sum::<u64>() > 64 << 20);
    }

    #[test]
    fn heartbeats_restore_a_shuffle_that_the_master_has_lost() {
        let double = Double::start();
        let conf = format!(
            "{} spark.celeborn.client.application.heartbeatInterval=20ms",
            double.conf()
        );
        let store = store::open("celeborn", &store::job("app", &conf)).unwrap();
        store::trial(&*store, 1, 1, 1).write(&*store, &[0]).unwrap();
        let lost = std::mem::take(&mut double.state().registered);
        eventually("the shuffle's return", || {
            (double.state().registered == lost && lost.len() == 1).then_some(())
        });
    }

    #[test]
    fn a_refusal_to_restore_a_shuffle_is_reported_and_the_request_is_repeated() {
        let double = Double::start();
        double.state().faults.refused_restorations = 1;
        let run = Run::new("shuffle check celeborn --size 1m")
            .confs(&double.conf())
            .conf(
                "spark.celeborn.client.application.heartbeatInterval",
                "20ms",
            )
            .word("--between")
            .word(PAUSE_UNTIL_TOLD);
        let process = run.start();
        eventually("the end of the writes", || {
            run.path("written").exists().then_some(())
        });
        let lost = std::mem::take(&mut double.state().registered);
        eventually("the shuffle's return", || {
            (double.state().registered == lost).then_some(())
        });
        std::fs::remove_file(run.path("written")).unwrap();
        process
            .finish()
            .ok()
            .says(&["did not take back the shuffles"]);
    }

    #[test]
    fn a_master_that_cannot_restore_a_shuffle_is_told_of_once() {
        let forgetful = Faults {
            forgetful: true,
            ..Faults::default()
        };
        let conf = "spark.celeborn.client.application.heartbeatInterval=10ms";
        let said = with(forgetful, conf).ok().stderr;
        assert_eq!(
            said.matches("may run their maps again").count(),
            1,
            "{said}"
        );
        assert!(!said.contains("heartbeat"), "{said}");
    }

    #[test]
    fn clean_up_outlasts_an_election() {
        let double = Double::start();
        let store = store::open("celeborn", &store::job("app", &double.conf())).unwrap();
        let trial = store::trial(&*store, 1, 1, 1);
        trial.write(&*store, &[0]).unwrap();
        double.state().faults.election_replies = 4;
        store.remove(&trial.shuffle).unwrap();
        assert!(double.state().registered.is_empty());
    }

    #[test]
    fn the_coordinator_answers_only_those_who_have_its_token() {
        let double = Double::start();
        let store = store::open("celeborn", &store::job("app", &double.conf())).unwrap();
        let shuffle = store::trial(&*store, 1, 1, 1).shuffle;
        let mut ticket: serde_json::Value = serde_json::from_str(&shuffle.ticket).unwrap();
        let token = text(&ticket["token"]).to_owned();
        let mut write_with = |token: &str| {
            ticket["token"] = token.into();
            let mut output = MapOutput::new(&shuffle, Attempt::default());
            output.shuffle.ticket = ticket.to_string();
            store.create_writer(&output).map(drop)
        };
        for wrong in ["0".repeat(32).as_str(), "", &token[..31]] {
            let refusal = write_with(wrong).unwrap_err().message;
            assert!(refusal.contains("not this application's"), "{refusal}");
        }
        assert!(double.state().history.is_empty());
        write_with(&token).unwrap();
    }

    #[test]
    fn what_is_absent_or_not_spoken_is_named() {
        let check = |conf: &str| Run::new("shuffle check celeborn").confs(conf).run();
        check("").refused(&["spark.celeborn.master.endpoints: is not set"]);
        let endpoints = format!(
            "spark.celeborn.master.endpoints=127.0.0.1:{} spark.celeborn.masterClient.maxRetries=0 \
             spark.celeborn.rpc.askTimeout=300ms",
            free_port()
        );
        check(&endpoints).refused(&["no master answers", "Connection refused"]);
        check(&format!(
            "{endpoints} spark.celeborn.storage.availableTypes=SSD,S3"
        ))
        .refused(&["does not speak tiered storage"]);
    }
}
