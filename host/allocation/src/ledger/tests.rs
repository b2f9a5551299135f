use std::sync::{Arc, Mutex};

use firesteel_core::allocator::{Decision, Phase};
use serde_json::json;

use super::*;
use crate::observation::Failure;

/// Decides what the test has put there, once.
struct Scripted(Arc<Mutex<Decision>>);

impl PodAllocator for Scripted {
    fn decide(&mut self, _: &Snapshot) -> Result<Decision> {
        Ok(std::mem::take(&mut self.0.lock().unwrap()))
    }
}

/// A ledger with two profiles, whose own pods are called `p-ID`.
struct Bench {
    ledger: Ledger,
    decision: Arc<Mutex<Decision>>,
    now_ms: u64,
    version: u64,
}

impl Bench {
    fn new() -> Self {
        Self::with(&[], 0)
    }

    fn with(conf: &[(&str, &str)], seed: u64) -> Self {
        let decision = Arc::new(Mutex::new(Decision::default()));
        let allocator = Box::new(Scripted(decision.clone()));
        let conf: Conf = conf.iter().copied().collect();
        let naming = Naming {
            pod: "p-".to_owned(),
            ..Naming::default()
        };
        let mut ledger =
            Ledger::new(allocator, &conf, naming, Some(BTreeSet::new()), seed).unwrap();
        ledger.set_target(0, 0);
        ledger.set_target(1, 0);
        ledger.learn(News::Listed(Vec::new(), 0), 0);
        Self {
            ledger,
            decision,
            now_ms: 0,
            version: 0,
        }
    }

    fn decide(&mut self, decision: Value) -> Vec<Request> {
        *self.decision.lock().unwrap() = serde_json::from_value(decision).unwrap();
        self.ledger.set_target(0, 0);
        self.turn()
    }

    fn turn(&mut self) -> Vec<Request> {
        self.ledger.turn(self.now_ms)
    }

    /// Moves the clock on until there is something to send.
    fn wait(&mut self) -> Vec<Request> {
        loop {
            let requests = self.turn();
            if !requests.is_empty() {
                return requests;
            }
            self.now_ms = self.ledger.wake_at_ms(self.now_ms).expect("nothing is due");
        }
    }

    fn reply(&mut self, requests: Vec<Request>, outcome: impl Fn() -> Outcome) {
        for request in requests {
            self.ledger.conclude(request, outcome(), self.now_ms);
        }
    }

    /// Refuses these requests and their retries, until the pauses are at their longest.
    fn keep_refusing(&mut self, requests: Vec<Request>, outcome: fn() -> Outcome) {
        self.reply(requests, outcome);
        for _ in 0..12 {
            let retries = self.wait();
            self.reply(retries, outcome);
        }
    }

    fn pod(&mut self, id: u64, phase: Phase) -> Observation {
        self.version += 1;
        Observation {
            name: format!("p-{id}"),
            version: self.version,
            id: Some(id),
            phase,
            claim_set: Some(id),
            ..Observation::default()
        }
    }

    fn show(&mut self, id: u64, phase: Phase) {
        let pod = self.pod(id, phase);
        self.learn(pod);
    }

    fn learn(&mut self, pod: Observation) {
        self.ledger.learn(News::Changed(pod), self.now_ms);
    }

    /// What the allocator is shown.
    fn phases(&mut self) -> Vec<Phase> {
        self.decide(json!({}));
        self.ledger
            .snapshot
            .pods
            .iter()
            .map(|pod| pod.phase)
            .collect()
    }

    fn has_ended_driver(&self) -> bool {
        let mut messages = self.ledger.outbox.iter();
        messages.any(|message| matches!(message, ToDriver::Fail(..)))
    }
}

fn later() -> Outcome {
    Outcome::Later("exceeded quota".to_owned())
}

fn never() -> Outcome {
    Outcome::Never(Error::new("forbidden"))
}

fn done() -> Outcome {
    Outcome::Done
}

fn scale(replicas: u64) -> Value {
    json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": {"name": "d"},
        "spec": {"replicas": replicas},
    })
}

fn words(requests: &[Request]) -> Vec<String> {
    let word = |request: &Request| match request {
        Request::Create(id, _) => format!("create {id}"),
        Request::Delete(name) => format!("delete {name}"),
        Request::Patch(name, patch) => format!("patch {name} {patch}"),
        Request::Scale(workload) => format!("scale {}", workload["spec"]["replicas"]),
    };
    requests.iter().map(word).collect()
}

#[test]
fn a_pod_is_deleted_only_after_the_driver_has_barred_it_and_its_creation_has_landed() {
    let mut bench = Bench::new();
    let creation = bench.decide(json!({"create": [{}]}));
    assert_eq!(bench.phases(), [Phase::Requested]);
    assert!(bench.decide(json!({"delete": ["p-1"]})).is_empty());
    assert_eq!(bench.ledger.outbox.last(), Some(&ToDriver::Bar(1)));
    bench.ledger.set_executor_state(1, ExecutorState::Barred);
    assert!(bench.turn().is_empty());

    let pod = bench.pod(1, Phase::Pending);
    bench.reply(creation, || Outcome::Created(pod.clone()));
    assert_eq!(words(&bench.turn()), ["delete p-1"]);
    assert_eq!(bench.phases(), [Phase::Leaving]);
}

#[test]
fn a_refused_creation_ends_the_driver_only_if_its_profile_has_no_pod_left() {
    let mut bench = Bench::new();
    bench.show(1, Phase::Starting);
    let creation = bench.decide(json!({"create": [{}]}));
    bench.keep_refusing(creation, never);
    assert!(!bench.has_ended_driver());

    bench.show(1, Phase::Leaving);
    let retry = bench.wait();
    bench.reply(retry, never);
    assert!(bench.has_ended_driver());
}

#[test]
fn an_executor_that_registers_while_the_driver_is_asked_keeps_its_pod() {
    let mut bench = Bench::new();
    bench.show(1, Phase::Pending);
    bench.decide(json!({"delete": ["p-1"]}));
    bench
        .ledger
        .set_executor_state(1, ExecutorState::Registered);
    assert!(bench.decide(json!({"delete": ["p-1"]})).is_empty());
    assert_eq!(bench.phases(), [Phase::Registered]);
}

#[test]
fn a_creation_ends_when_the_watch_or_a_list_shows_that_its_pod_has_come_and_gone() {
    let mut bench = Bench::new();
    bench.decide(json!({"create": [{}, {}, {}]}));
    bench.show(1, Phase::Pending);
    bench.show(2, Phase::Pending);
    assert!(bench.ledger.departed.is_empty());

    let first = bench.pod(1, Phase::Leaving);
    bench.ledger.learn(News::Gone(first), 0);
    // The third has never been seen, so it may yet come.
    bench
        .ledger
        .learn(News::Listed(Vec::new(), bench.version + 1), 0);
    assert_eq!(bench.ledger.departed, [1, 2]);
}

#[test]
fn old_news_does_not_bring_a_pod_back() {
    let mut bench = Bench::new();
    let creation = bench.decide(json!({"create": [{}]}));
    let created = bench.pod(1, Phase::Pending);
    let gone = bench.pod(1, Phase::Leaving);
    bench.ledger.learn(News::Gone(gone), 0);
    bench.learn(created.clone());
    bench.reply(creation, || Outcome::Created(created.clone()));
    assert_eq!(bench.phases(), []);
}

#[test]
fn a_pod_that_the_watch_never_showed_is_deleted_until_it_is_gone() {
    let mut bench = Bench::new();
    let creation = bench.decide(json!({"create": [{}]}));
    bench.reply(creation, later);
    bench.ledger.set_executor_state(1, ExecutorState::Barred);
    let deletion = bench.wait();
    bench.reply(deletion, done);
    let deletion = bench.wait();
    bench.reply(deletion, || Outcome::Abandoned);
    assert_eq!(bench.phases(), []);
}

#[test]
fn a_full_quota_of_one_profile_does_not_hold_up_another() {
    let mut bench = Bench::new();
    let many = vec![json!({"profile": 1}); 100];
    let refused = bench.decide(json!({"create": many}));
    bench.keep_refusing(refused, later);
    let requests = bench.decide(json!({"create": [{}, {}]}));
    assert_eq!(words(&requests), ["create 101", "create 102"]);
}

#[test]
fn profiles_share_the_concurrency() {
    let mut bench = Bench::with(&[(keys::ALLOCATOR_CONCURRENCY, "2")], 0);
    let requests = bench.decide(json!({"create": [{}, {}, {"profile": 1}]}));
    assert_eq!(words(&requests), ["create 1", "create 3"]);
}

#[test]
fn a_refused_pod_does_not_hold_up_a_later_one() {
    let mut bench = Bench::new();
    let refused = bench.decide(json!({"create": [{}]}));
    bench.keep_refusing(refused, later);
    assert_eq!(words(&bench.decide(json!({"create": [{}]}))), ["create 2"]);
}

#[test]
fn a_pod_whose_claims_are_over_quota_takes_a_set_that_comes_free() {
    for (reuses, expected) in [("true", Some(1)), ("false", None)] {
        let mut bench = Bench::with(&[(keys::REUSE_CLAIMS, reuses)], 0);
        bench.decide(json!({"create": [{}]}));
        bench.show(1, Phase::Leaving);
        let refused = bench.decide(json!({"create": [{}]}));
        let cause = "persistentvolumeclaims \"c\" is forbidden: exceeded quota: small";
        bench.reply(refused, || Outcome::Later(cause.to_owned()));
        let gone = bench.pod(1, Phase::Leaving);
        bench.ledger.learn(News::Gone(gone), 0);
        // The first pod's reply frees the queue's one place.
        bench.reply(vec![Request::Create(1, NewPod::default())], done);
        let [Request::Create(2, wanted)] = &bench.wait()[..] else {
            panic!("the second pod was not asked for again");
        };
        assert_eq!(wanted.claim_set, expected);
    }
}

#[test]
fn a_deletion_that_cannot_proceed_holds_up_nothing_and_ends_nothing() {
    for refusal in [later, never] {
        let mut bench = Bench::new();
        bench.show(1, Phase::Ended);
        bench.show(2, Phase::Ended);
        let refused = bench.decide(json!({"delete": ["p-1"]}));
        bench.keep_refusing(refused, refusal);
        let requests = bench.decide(json!({"delete": ["p-2"], "scale": [scale(1)]}));
        assert_eq!(words(&requests), ["delete p-2", "scale 1"]);
        assert!(!bench.has_ended_driver());
    }
}

#[test]
fn patches_keep_their_order_and_one_that_is_refused_for_good_is_left_out() {
    let mut bench = Bench::new();
    bench.show(1, Phase::Pending);
    let first = bench.decide(json!({"patch": {"p-1": 1}}));
    assert!(bench.decide(json!({"patch": {"p-1": 2}})).is_empty());
    bench.reply(first, later);
    let again = bench.wait();
    assert_eq!(words(&again), ["patch p-1 1"]);
    bench.reply(again, never);
    assert_eq!(words(&bench.wait()), ["patch p-1 2"]);
    assert!(!bench.has_ended_driver());
}

#[test]
fn a_workload_grows_at_once_and_shrinks_only_when_that_is_safe() {
    let mut bench = Bench::new();
    bench.show(1, Phase::Starting);
    let mut requests = bench.decide(json!({"patch": {"p-1": 1}, "scale": [scale(3)]}));
    assert_eq!(words(&requests), ["patch p-1 1", "scale 3"]);
    bench.reply(requests.split_off(1), done);

    assert!(bench.decide(json!({"scale": [scale(1)]})).is_empty());
    bench.reply(requests, done);
    bench
        .ledger
        .set_executor_state(2, ExecutorState::Registered);
    assert!(bench.turn().is_empty());
    bench.show(2, Phase::Starting);
    let shrinking = bench.decide(json!({"scale": [scale(2)]}));
    assert_eq!(words(&shrinking), ["scale 2"]);
    bench.reply(shrinking, never);
    assert!(!bench.has_ended_driver());
}

#[test]
fn pauses_differ_between_seeds_and_repeat_under_one() {
    let time_after_refusals = |seed| {
        let mut bench = Bench::with(&[], seed);
        let refused = bench.decide(json!({"create": [{}]}));
        bench.keep_refusing(refused, later);
        bench.now_ms
    };
    assert_eq!(time_after_refusals(1), time_after_refusals(1));
    assert_ne!(time_after_refusals(1), time_after_refusals(2));
}

#[test]
fn a_pod_that_outlives_its_executor_stays_until_the_driver_has_a_reason_or_time_is_up() {
    let mut bench = Bench::new();
    for id in [1, 2] {
        bench
            .ledger
            .set_executor_state(id, ExecutorState::Registered);
        let mut pod = bench.pod(id, Phase::Ended);
        pod.outlives_executor = true;
        bench.learn(pod);
    }
    let delete_both = json!({"delete": ["p-1", "p-2"]});
    assert_eq!(bench.phases(), [Phase::Leaving, Phase::Leaving]);
    assert!(bench.decide(delete_both.clone()).is_empty());

    bench.ledger.set_executor_state(1, ExecutorState::Dropped);
    assert_eq!(words(&bench.decide(delete_both.clone())), ["delete p-1"]);

    bench.turn();
    bench.now_ms = bench.ledger.wake_at_ms(0).unwrap();
    assert_eq!(bench.now_ms, 10_000);
    assert_eq!(bench.phases(), [Phase::Leaving, Phase::Ended]);
    assert_eq!(words(&bench.decide(delete_both)), ["delete p-2"]);
}

#[test]
fn only_failures_that_spark_would_count_end_the_driver() {
    let ends_driver = |prepare: fn(&mut Bench, &mut Observation)| {
        let mut bench = Bench::with(&[(keys::MAX_EXECUTOR_FAILURES, "0")], 0);
        bench.show(1, Phase::Starting);
        let mut pod = bench.pod(1, Phase::Ended);
        pod.failure = Some(Failure {
            key: "uid/0".to_owned(),
            cause: "exited with 1".to_owned(),
        });
        prepare(&mut bench, &mut pod);
        bench.learn(pod);
        bench.has_ended_driver()
    };
    assert!(ends_driver(|_, _| {}));
    // It was turned away, and the driver's answer is still on its way.
    assert!(!ends_driver(|bench, _| {
        bench.decide(json!({"delete": ["p-1"]}));
    }));
    assert!(!ends_driver(
        |_, pod| pod.name = "of-a-workload-0".to_owned()
    ));
    // An earlier context has left it.
    assert!(!ends_driver(|_, pod| {
        pod.name = "p-9".to_owned();
        pod.is_archived = true;
    }));
}

#[test]
fn the_ids_of_an_earlier_context_are_not_repeated() {
    let mut bench = Bench::new();
    let mut pod = bench.pod(5, Phase::Ended);
    pod.name = "other-prefix-5".to_owned();
    pod.is_archived = true;
    bench.learn(pod);
    assert_eq!(words(&bench.decide(json!({"create": [{}]}))), ["create 6"]);
}

#[test]
fn each_reason_to_wait_is_told_at_once_and_then_twice_a_minute() {
    let mut ledger = Bench::new().ledger;
    assert!(ledger.is_time_to_tell("p-1 is over quota", 0));
    assert!(ledger.is_time_to_tell("the server is busy", 1));
    assert!(!ledger.is_time_to_tell("p-2 is over quota", 29_999));
    assert!(ledger.is_time_to_tell("p-2 is over quota", 30_000));
}
