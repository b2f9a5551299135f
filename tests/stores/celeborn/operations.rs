//! What happens to a cluster in an ordinary week must cost no map. Tests outside `double` run on a
//! real cluster too.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use firesteel_tests::celeborn::Celeborn;
use firesteel_tests::store;

use super::REPLICATE;
use super::application::Application;

const QUICK_HEARTBEAT: &str = "spark.celeborn.client.application.heartbeatInterval=100ms";

/// The crate's own tests show that the default keys allow for more than 30 s.
fn outage(celeborn: &Celeborn) -> Duration {
    match celeborn {
        Celeborn::Double(_) => Duration::from_millis(500),
        Celeborn::Real { .. } => Duration::from_secs(30),
    }
}

/// Sets the flag even if the test fails, so that the threads that watch it end.
struct Finally<'a>(&'a AtomicBool);

impl Drop for Finally<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// One map pushes all the while, and one is silent from before the first stop to after the last.
fn restart_in_turn_during_the_maps(conf: &str) {
    let celeborn = Celeborn::start();
    let conf = format!("{} {QUICK_HEARTBEAT} {conf}", celeborn.conf());
    let application = Application::start(&conf, 24);
    let silent = application.begin_and_push(22);
    let is_over = AtomicBool::new(false);
    scope(|scope| {
        let _finally = Finally(&is_over);
        scope.spawn(|| {
            let mut busy = application.begin_and_push(23);
            while !is_over.load(Ordering::SeqCst) {
                busy.write(1).unwrap();
                sleep(outage(&celeborn) / 500);
            }
            application.finish(busy);
        });
        application.run(0..6);
        celeborn.stop_worker(0);
        application.run(6..10);
        celeborn.start_worker(0);
        application.run(10..14);
        celeborn.stop_worker(1);
        application.run(14..18);
        celeborn.start_worker(1);
        application.run(18..22);
    });
    application.finish(silent);
    application.verify();
}

/// On a real cluster the tests after this one have a dead master among their addresses.
#[test]
fn a_killed_leader_costs_nothing() {
    let celeborn = Celeborn::start();
    let conf = format!("{} {QUICK_HEARTBEAT}", celeborn.conf());
    let [running, new] = [(); 2].map(|()| Application::start(&conf, 2));
    let open = running.begin_and_push(0);
    celeborn.kill_leader();
    running.run([1]);
    running.finish(open);
    running.verify();
    // The next leader meets one application that it has heard of, and one that it has not.
    let mut later = store::trial(&*running.driver, 1, 2, 2);
    later.shuffle.id += 1;
    let committed = later.write(&*running.driver, &[0]).unwrap();
    later.verify_all(&*running.driver, &committed).unwrap();
    new.run(0..2);
    new.verify();
}

#[test]
fn the_address_of_any_one_master_is_enough() {
    let celeborn = Celeborn::start();
    let masters = celeborn.running_masters();
    assert!(masters.len() > 1, "none of them is a follower");
    for master in masters {
        let conf = format!(
            "{} spark.celeborn.master.endpoints={master}",
            celeborn.conf()
        );
        let application = Application::start(&conf, 1);
        application.run([0]);
        application.verify();
    }
}

#[test]
fn a_rolling_restart_loses_nothing() {
    restart_in_turn_during_the_maps("");
}

#[test]
fn a_rolling_restart_loses_nothing_with_replicas() {
    restart_in_turn_during_the_maps(REPLICATE);
}

#[test]
fn a_file_that_was_sorted_for_a_skewed_read_is_read_whole_after_a_restart() {
    let celeborn = Celeborn::start();
    let application = Application::start(&celeborn.conf(), 3);
    application.run(0..3);
    application.verify_maps(1..2);
    celeborn.stop_worker(0);
    celeborn.start_worker(0);
    application.verify();
    application.verify_maps(0..2);
}

#[test]
fn a_worker_that_joins_takes_over() {
    let celeborn = Celeborn::start();
    celeborn.stop_worker(1);
    let application = Application::start(&format!("{} {QUICK_HEARTBEAT}", celeborn.conf()), 4);
    application.run(0..2);
    celeborn.start_worker(1);
    celeborn.stop_worker(0);
    application.run(2..4);
    celeborn.start_worker(0);
    application.verify();
}

#[test]
fn readers_writers_and_new_shuffles_ride_out_an_outage_of_every_worker() {
    let celeborn = Celeborn::start();
    celeborn.stop_worker(1);
    let starting = Instant::now();
    celeborn.start_worker(1);
    let time_to_start = starting.elapsed();
    celeborn.stop_worker(1);

    let conf = format!("{} {QUICK_HEARTBEAT}", celeborn.conf());
    let [reading, writing, new] = [(); 3].map(|()| Application::start(&conf, 2));
    reading.run(0..2);
    let open = writing.begin_and_push(0);
    celeborn.stop_worker(0);
    scope(|scope| {
        scope.spawn(|| reading.verify());
        scope.spawn(|| writing.finish(open));
        scope.spawn(|| new.run(0..2));
        sleep(outage(&celeborn).saturating_sub(time_to_start));
        celeborn.start_worker(0);
    });
    writing.verify();
    new.verify();
}

#[test]
fn readers_and_writers_ride_out_an_outage_of_the_coordinator() {
    let celeborn = Celeborn::start();
    let [reading, ending, beginning] = [(); 3].map(|()| Application::start(&celeborn.conf(), 1));
    reading.run([0]);
    let open = ending.begin_and_push(0);
    let set_cut = |is_cut| {
        for application in [&reading, &ending, &beginning] {
            application.relay.set_cut(is_cut);
        }
    };
    set_cut(true);
    scope(|scope| {
        scope.spawn(|| reading.verify());
        scope.spawn(|| ending.finish(open));
        scope.spawn(|| beginning.run([0]));
        sleep(outage(&celeborn));
        set_cut(false);
    });
    ending.verify();
    beginning.verify();
}

#[test]
fn an_attempt_may_outlast_its_stage_and_its_first_reader() {
    let celeborn = Celeborn::start();
    let application = Application::start(&format!("{} {REPLICATE}", celeborn.conf()), 2);
    let mut speculative = application.begin_and_push(1);
    application.run(0..2);
    speculative.write(14).unwrap();
    application.verify();
    speculative.write(14).unwrap();
    let first_outputs = application.outputs.lock().unwrap().clone();
    application.finish(speculative);
    application.verify();
    application.read(&first_outputs).unwrap();
}

mod double {
    use firesteel_core::shuffle::{Attempt, MapOutput, Selection};
    use firesteel_tests::celeborn::{Double, IMPATIENT};
    use firesteel_tests::eventually;

    use super::super::SPLIT;
    use super::super::application::PARTITIONS;
    use super::*;

    const PAUSE: Duration = Duration::from_millis(500);

    fn start(conf: &str, maps: u32) -> (Double, Application) {
        let double = Double::start();
        let application = Application::start(&format!("{} {conf}", double.conf()), maps);
        (double, application)
    }

    fn open_files(double: &Double) -> usize {
        let state = double.state();
        state.workers.iter().map(|one| one.open_files()).sum()
    }

    fn files(double: &Double, worker: usize) -> usize {
        double.state().workers[worker].files().count()
    }

    fn await_exit(double: &Double, worker: usize) {
        eventually("the worker's exit", || {
            double.state().workers[worker].is_down.then_some(())
        });
    }

    #[test]
    fn files_are_committed_when_their_stage_ends() {
        let (double, application) = start(REPLICATE, 3);
        application.run(0..2);
        assert_eq!(open_files(&double), 2 * PARTITIONS as usize);
        application.run([2]);
        eventually("the commits", || (open_files(&double) == 0).then_some(()));
    }

    #[test]
    fn a_refused_push_gets_a_stopping_worker_released_before_any_heartbeat() {
        let (double, application) = start("spark.celeborn.application.heartbeatInterval=1h", 3);
        application.run([0]);
        double.state().workers[0].stop();
        application.run([1]);
        await_exit(&double, 0);
        double.state().workers[0].start();
        application.verify();
    }

    #[test]
    fn a_worker_that_failed_is_avoided_only_for_a_time() {
        for (avoidance, is_used_again) in [("1h", false), ("1ms", true)] {
            let conf = format!(
                "spark.celeborn.client.excludedWorker.expireTimeout={avoidance} \
                 {SPLIT}.threshold=1 {SPLIT}.mode=hard"
            );
            let (double, application) = start(&conf, 3);
            double.kill_worker();
            application.run([0]);
            double.restart_worker();
            // The master is asked for workers at most once a second.
            sleep(Duration::from_millis(1100));
            application.run([1]);
            assert_eq!(files(&double, 0) > 0, is_used_again);
            application.verify();
        }
    }

    #[test]
    fn a_worker_that_failed_is_used_when_no_other_is_left() {
        let (double, application) = start(QUICK_HEARTBEAT, 3);
        double.kill_worker();
        application.run([0]);
        double.restart_worker();
        double.state().workers[1].stop();
        await_exit(&double, 1);
        application.run([1]);
        double.state().workers[1].start();
        application.verify();
    }

    #[test]
    fn a_skewed_read_does_without_the_sort_when_that_fails() {
        let (double, application) =
            start("spark.celeborn.client.fetch.maxRetriesForEachReplica=1", 3);
        double.state().faults.failing_sorts = true;
        application.run(0..3);
        application.verify_maps(1..3);
    }

    #[test]
    fn a_sort_that_fails_after_all_patience_is_spent_still_gets_the_whole_file_tried() {
        let conf = "spark.celeborn.client.fetch.maxRetriesForEachReplica=1
            spark.celeborn.data.io.maxRetries=1";
        let (double, application) = start(conf, 3);
        application.run(0..3);
        application.verify();
        let mut state = double.state();
        state.faults.failing_sorts = true;
        // So the sort is first asked for on the one retry that these keys allow.
        state.faults.unanswered_openings = 2;
        drop(state);
        application.verify_maps(1..3);
    }

    #[test]
    fn a_file_is_read_whole_after_all_if_the_sort_that_was_to_help_fails() {
        let (double, application) = start("", 1);
        let output = MapOutput::new(&application.shuffle, Attempt::default());
        let mut writer = application.driver.create_writer(&output).unwrap();
        writer.write_last(0, b"record").unwrap();
        let committed = [(output.attempt, writer.commit().unwrap())];
        double.state().faults.broken_chunks = [1, 2, 3].into();
        double.state().faults.failing_sorts = true;
        let selection = Selection::new(&application.shuffle, 0..1, 0..1, &committed);
        let reader = application.driver.open_reader(&selection).unwrap();
        assert_eq!(std::io::read_to_string(reader).unwrap(), "record");
        assert_eq!(double.state().requests_to_open, 5);
    }

    #[test]
    fn fetches_that_break_off_now_and_then_have_no_file_sorted() {
        let (double, application) = start("spark.celeborn.client.fetch.maxReqsInFlight=1", 8);
        // No file breaks at its start twice in a row.
        double.state().faults.broken_chunks = (1..=6).map(|nth| 5 * nth).collect();
        application.run(0..7);
        let mut long = application.begin(7).unwrap();
        long.write(40).unwrap();
        application.finish(long);
        application.verify();
        let state = double.state();
        let mut files = state.workers.iter().flat_map(|worker| worker.files());
        assert!(files.all(|file| !file.is_sorted));
    }

    #[test]
    fn streams_are_closed_even_if_their_connection_has_broken() {
        let (double, application) = start("", 1);
        double.state().faults.broken_chunks = [1].into();
        application.run([0]);
        application.verify();
        eventually("the closing of the streams", || {
            let state = double.state();
            let mut workers = state.workers.iter();
            workers.all(|one| one.streams.is_empty()).then_some(())
        });
    }

    #[test]
    fn a_commit_rides_out_an_outage() {
        let (double, application) = start("", 2);
        application.run([0]);
        double.kill_worker();
        scope(|scope| {
            scope.spawn(|| application.verify());
            sleep(PAUSE);
            double.state().workers[0].is_down = false;
        });
    }

    #[test]
    fn files_whose_commit_got_no_reply_before_a_restart_are_still_read() {
        let (double, application) = start(QUICK_HEARTBEAT, 2);
        application.run([0]);
        double.state().faults.unanswered_commits = 1;
        double.state().workers[0].stop();
        await_exit(&double, 0);
        double.state().workers[0].start();
        application.verify();
    }

    #[test]
    fn a_reservation_that_got_no_reply_holds_up_no_stop() {
        let (double, application) = start(&format!("{QUICK_HEARTBEAT} {REPLICATE}"), 2);
        double.state().faults.unanswered_reservations = 4;
        application.run([0]);
        double.state().workers[0].stop();
        await_exit(&double, 0);
        double.state().workers[0].start();
        application.verify();
    }

    #[test]
    fn a_new_shuffle_waits_for_the_master_and_a_running_one_does_without() {
        let (double, running) = start(&format!("{SPLIT}.threshold=1"), 3);
        running.run([0]);
        double.state().faults.masters_down = true;
        let new = Application::start(&double.conf(), 1);
        scope(|scope| {
            scope.spawn(|| new.run([0]));
            running.run(1..3);
            running.verify();
            sleep(PAUSE);
            double.state().faults.masters_down = false;
        });
        assert!(double.state().splits > 0);
        new.verify();
    }

    #[test]
    fn a_commit_that_its_worker_cancels_is_sent_again() {
        let (double, application) = start("", 1);
        double.state().workers[0].cancelled_commits = 2;
        application.run([0]);
        application.verify();
        assert_eq!(open_files(&double), 0);
    }

    #[test]
    fn a_worker_that_cancels_every_commit_has_lost_its_files() {
        let (double, application) = start(IMPATIENT, 1);
        double.state().workers[0].cancelled_commits = u32::MAX;
        application.run([0]);
        let error = application.try_to_verify().unwrap_err();
        assert!(error.message.contains("lacks data"), "{error}");
    }

    #[test]
    fn a_hung_replica_is_left_and_its_primary_is_not() {
        let conf = format!("{REPLICATE} spark.celeborn.client.push.timeout=2s");
        let (double, application) = start(&conf, 1);
        double.add_worker();
        let map = application.begin(0).unwrap();
        let before = [0, 2].map(|worker| files(&double, worker));
        // The last worker has its replicas on the first.
        double.state().workers[0].hangs_as_replica = true;
        application.finish(map);
        application.verify();
        assert_eq!(files(&double, 0), before[0]);
        assert!(files(&double, 2) > before[1]);
    }

    /// Returns once the coordinator knows that the first worker has stopped with its files.
    fn with_a_stopped_worker(conf: &str) -> (Double, Application) {
        let (double, application) = start(&format!("{QUICK_HEARTBEAT} {conf}"), 2);
        application.run([0]);
        double.state().workers[0].stop();
        await_exit(&double, 0);
        (double, application)
    }

    #[test]
    fn readers_wait_longer_for_a_worker_that_stopped_gracefully() {
        // One that had failed would get 0.8 s.
        let (double, application) = with_a_stopped_worker("spark.celeborn.data.io.retryWait=100ms");
        scope(|scope| {
            scope.spawn(|| application.verify());
            sleep(3 * PAUSE);
            double.state().workers[0].start();
        });
    }

    #[test]
    fn a_stopped_worker_that_never_returns_has_lost_its_files() {
        let (_double, application) = with_a_stopped_worker("spark.celeborn.data.io.retryWait=5ms");
        let error = application.try_to_verify().unwrap_err();
        assert!(error.message.contains("lacks data"), "{error}");
    }

    #[test]
    fn a_late_attempt_gets_new_files_only_where_it_pushes() {
        let (double, application) = start("", 1);
        let output = MapOutput::new(&application.shuffle, Attempt { index: 0, id: 7 });
        let mut late = application.driver.create_writer(&output).unwrap();
        application.run([0]);
        eventually("the commits", || (open_files(&double) == 0).then_some(()));
        late.write_last(3, b"record").unwrap();
        late.commit().unwrap();
        assert_eq!(
            files(&double, 0) + files(&double, 1),
            PARTITIONS as usize + 1
        );
        application.verify();
    }

    #[test]
    fn no_push_goes_to_a_worker_that_is_still_restarting() {
        for is_running_already in [false, true] {
            let (double, application) = start(QUICK_HEARTBEAT, 2);
            application.run([0]);
            let silent = is_running_already.then(|| application.begin(1).unwrap());
            double.state().workers[0].stop();
            await_exit(&double, 0);
            let pushes = double.state().pushes;
            if let Some(map) = silent {
                // An executor trusts its table for two seconds.
                sleep(Duration::from_millis(2100));
                application.finish(map);
            } else {
                application.run([1]);
            }
            // A real worker might have left a second one unanswered.
            assert_eq!(double.state().pushes, pushes + 1);
            double.state().workers[0].start();
            application.verify();
        }
    }

    #[test]
    fn a_slow_commit_fails_no_reservation_of_another_shuffle() {
        // With one worker and one try, a refusal would be final.
        let conf = "spark.celeborn.client.rpc.commitFiles.askTimeout=1s
            spark.celeborn.client.reserveSlots.maxRetries=1
            spark.celeborn.rpc_service.io.maxRetries=1";
        let (double, application) = start(conf, 1);
        double.state().workers[1].stop();
        double.state().faults.stalled_commits = 1;
        application.run([0]);
        eventually("the commit", || {
            (double.state().faults.stalled_commits == 0).then_some(())
        });
        let mut other = store::trial(&*application.driver, 1, 2, 2);
        other.shuffle.id += 1;
        other.write(&*application.driver, &[0]).unwrap();
        application.verify();
    }

    #[test]
    fn a_removal_does_not_wait_for_a_silent_master() {
        let (double, application) = start("spark.celeborn.rpc.askTimeout=1h", 1);
        application.run([0]);
        double.state().faults.masters_stalled = true;
        application.driver.remove(&application.shuffle).unwrap();
        let error = application.try_to_verify().unwrap_err();
        assert!(error.message.contains("has been removed"), "{error}");
        double.state().faults.masters_stalled = false;
        eventually("the removal", || {
            double.state().registered.is_empty().then_some(())
        });
    }

    #[test]
    fn an_unreachable_coordinator_is_not_lost_data() {
        let conf = "spark.celeborn.rpc.io.retryWait=1ms spark.celeborn.client.rpc.retryWait=1ms";
        let (double, application) = start(&format!("{conf} {IMPATIENT}"), 1);
        application.run([0]);
        application.relay.set_cut(true);
        // The jar looks for these words.
        let is_harmless = || {
            let error = application.try_to_verify().unwrap_err();
            error.message.contains("no shuffle data is lost")
        };
        assert!(is_harmless());
        application.relay.set_cut(false);
        application.verify();
        double.restart_worker();
        assert!(!is_harmless());
    }

    #[test]
    fn a_reader_of_an_earlier_run_does_not_disturb_the_rerun() {
        let (double, application) = start("", 3);
        application.run(0..3);
        application.verify();
        let earlier = application.outputs.lock().unwrap().clone();
        application.run([0]);
        application.read(&earlier).unwrap();
        assert_eq!(open_files(&double), PARTITIONS as usize);
        application.run(1..3);
        application.verify();
        assert_eq!(double.state().history.len(), 2);
    }

    #[test]
    fn maps_that_run_again_one_by_one_make_few_files() {
        let (double, application) = start("", 30);
        application.run((0..30).chain(0..30));
        application.verify();
        assert!(files(&double, 0) + files(&double, 1) <= 4 * PARTITIONS as usize);
    }

    /// No fault here destroys anything, so every map must succeed and every read must be whole.
    fn disturb(double: &Double, application: &Application, random: &mut fastrand::Rng) {
        let worker = random.usize(..3);
        let pause = Duration::from_millis(random.u64(5..40));
        match random.u32(..6) {
            0 | 1 => {
                double.state().workers[worker].stop();
                await_exit(double, worker);
                sleep(pause);
                double.state().workers[worker].start();
            }
            2 => {
                double.state().workers[worker].is_down = true;
                sleep(pause);
                double.state().workers[worker].is_down = false;
            }
            3 => {
                application.relay.set_cut(true);
                sleep(pause);
                application.relay.set_cut(false);
            }
            _ => {
                let mut state = double.state();
                let next_push = state.pushes + random.u32(1..4);
                let next_chunk = state.chunks + random.u32(1..4);
                state.faults.unanswered_pushes.insert(next_push);
                state.faults.broken_chunks.insert(next_chunk);
                state.faults.unanswered_commits = random.u32(..2);
                state.faults.unanswered_reservations = random.u32(..3);
            }
        }
        sleep(pause);
    }

    fn run_with_retries(application: &Application, map: u32) {
        let aborted = map
            .is_multiple_of(2)
            .then(|| application.begin_and_push(map));
        let counting = application.begin_and_push(map);
        if map.is_multiple_of(3) {
            application.begin_and_push(map).commit().unwrap();
        }
        application.finish(counting);
        drop(aborted);
        if map.is_multiple_of(5) {
            application.verify();
        }
    }

    #[test]
    fn random_faults_among_concurrent_attempts_and_readers_change_nothing() {
        // Without an end, each pause of a reader would collect a fault for its next try.
        const MOST_FAULTS: u32 = 40;
        for seed in 0..4 {
            let replicates = if seed % 2 == 0 { REPLICATE } else { "" };
            let mode = if seed < 2 { "soft" } else { "hard" };
            let conf = format!(
                "{replicates} {SPLIT}.threshold=600k {SPLIT}.mode={mode} \
                 spark.celeborn.application.heartbeatInterval=10ms"
            );
            let (double, application) = start(&conf, 12);
            double.add_worker();
            let application = &application;
            let mut random = fastrand::Rng::with_seed(seed);
            scope(|scope| {
                let tasks = [0..4, 4..8, 8..12].map(|maps| {
                    scope.spawn(move || {
                        for map in maps {
                            run_with_retries(application, map);
                        }
                        application.verify();
                    })
                });
                let mut faults = 0;
                while faults < MOST_FAULTS && !tasks.iter().all(|task| task.is_finished()) {
                    disturb(&double, application, &mut random);
                    faults += 1;
                }
            });
            application.verify();
        }
    }
}
