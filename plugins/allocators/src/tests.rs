use firesteel_core::allocator::Phase::{
    self, Ended, Leaving, Pending, Registered, Requested, Starting,
};
use firesteel_core::allocator::{Decision, PodAllocator, Snapshot};
use firesteel_core::testing::TestJob;
use firesteel_core::{Value, json, serde_json};

fn allocator(name: &str, conf: &[(&str, &str)]) -> Box<dyn PodAllocator> {
    let job = conf.iter().fold(TestJob::new(), |job, (key, value)| {
        job.conf(&format!("spark.{key}"), value)
    });
    job.allocator(crate::plugins(), name).unwrap()
}

/// Pod `i` is called `p-i`, and was created at time 0.
fn snapshot(now_ms: u64, target: u32, phases: &[Phase]) -> Snapshot {
    let pods: Vec<Value> = phases
        .iter()
        .enumerate()
        .map(|(i, phase)| json!({"name": format!("p-{i}"), "phase": phase}))
        .collect();
    let volumes =
        json!([{"name": "data", "persistentVolumeClaim": {"claimName": "c"}}, {"name": "conf"}]);
    let profile = json!({
        "target": target,
        "pod": {
            "metadata": {"labels": {"spark-role": "executor"}},
            "spec": {"hostname": "EXECID", "volumes": volumes},
        },
        "claims": [{"metadata": {"name": "c"}, "spec": {"storageClassName": "gp"}}],
    });
    let registered = phases.iter().filter(|phase| **phase == Registered).count();
    let snapshot = json!({
        "nowMs": now_ms,
        "profiles": {"0": profile},
        "pods": pods,
        "registered": registered,
    });
    serde_json::from_value(snapshot).unwrap()
}

fn direct(conf: &[(&str, &str)], snapshot: &Snapshot) -> Decision {
    allocator("direct", conf).decide(snapshot).unwrap()
}

#[test]
fn without_batch_keys_the_whole_shortfall_is_requested_at_once() {
    let decision = direct(
        &[],
        &snapshot(
            0,
            500,
            &[Requested, Pending, Starting, Registered, Leaving, Ended],
        ),
    );
    assert_eq!(
        (decision.create.len(), decision.delete),
        (496, vec!["p-5".to_owned()])
    );
    assert_eq!(
        direct(
            &[("kubernetes.executor.deleteOnTermination", "false")],
            &snapshot(0, 0, &[Ended])
        )
        .delete,
        [""; 0]
    );
}

#[test]
fn batch_keys_are_obeyed() {
    let mut direct = allocator("direct", &[("kubernetes.allocation.batch.delay", "2s")]);
    let mut at = |now_ms| {
        direct
            .decide(&snapshot(now_ms, 99, &[]))
            .map(|made| (made.create.len(), made.wake_at_ms))
            .unwrap()
    };
    assert_eq!(
        [at(5), at(2004), at(2005)],
        [(20, Some(2005)), (0, Some(2005)), (20, Some(4005))]
    );
}

#[test]
fn requests_that_a_quota_holds_up_leave_the_pending_limit_to_other_profiles() {
    let decide = |now_ms| {
        let mut two = snapshot(now_ms, 9, &[Requested, Requested]);
        two.profiles.insert(1, two.profiles[&0].clone());
        direct(&[("kubernetes.allocation.maxPendingPods", "2")], &two)
    };
    let early = decide(4999);
    assert_eq!((early.create.len(), early.wake_at_ms), (0, Some(5000)));
    let profiles: Vec<u32> = decide(5000).create.iter().map(|pod| pod.profile).collect();
    assert_eq!(profiles, [1, 1]);
}

#[test]
fn pending_limits_hold_and_are_shared_between_profiles() {
    let mut two = snapshot(0, 9, &[Pending, Registered]);
    two.profiles.insert(1, two.profiles[&0].clone());
    let profiles = |key, most| {
        direct(&[(key, most)], &two)
            .create
            .iter()
            .map(|pod| pod.profile)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        profiles("kubernetes.allocation.maxPendingPods", "4"),
        [0, 1, 0]
    );
    assert_eq!(
        profiles("kubernetes.allocation.maxPendingPodsPerRp", "2"),
        [0, 1, 1]
    );
}

#[test]
fn an_excess_pod_goes_only_if_it_is_requested_or_has_been_pending_for_the_idle_timeout() {
    let phases = [Registered, Starting, Pending, Requested];
    let early = direct(&[], &snapshot(59_999, 0, &phases));
    assert_eq!(
        (early.delete, early.wake_at_ms),
        (vec!["p-3".to_owned()], Some(60_000))
    );
    assert_eq!(
        direct(&[], &snapshot(60_000, 0, &phases)).delete,
        ["p-3", "p-2"]
    );
}

#[test]
fn a_request_that_never_lands_is_given_up() {
    let conf = [("kubernetes.allocation.executor.timeout", "5s")];
    assert_eq!(
        direct(&conf, &snapshot(4999, 2, &[Requested, Pending])).delete,
        [""; 0]
    );
    assert_eq!(
        direct(&conf, &snapshot(5000, 2, &[Requested, Pending])).delete,
        ["p-0"]
    );
}

#[test]
fn free_claims_are_reused_once_each_or_waited_for() {
    let mut with_free = snapshot(0, 2, &[]);
    with_free.free_claim_sets = vec![7];
    let sets = |conf: &[(&str, &str)], snapshot: &Snapshot| {
        direct(conf, snapshot)
            .create
            .iter()
            .map(|pod| pod.claim_set)
            .collect::<Vec<_>>()
    };
    assert_eq!(sets(&[], &with_free), [Some(7), None]);
    assert_eq!(
        sets(
            &[("kubernetes.driver.reusePersistentVolumeClaim", "false")],
            &with_free
        ),
        [None, None]
    );
    let waiting = [("kubernetes.driver.waitToReusePersistentVolumeClaim", "true")];
    assert_eq!(sets(&waiting, &snapshot(0, 2, &[Registered, Leaving])), []);
    assert_eq!(sets(&[], &snapshot(0, 2, &[Registered, Leaving])), [None]);
}

#[test]
fn a_stateful_set_has_claim_templates_and_shrinks_only_past_idle_top_ordinals() {
    let mut set = allocator("statefulset", &[]);
    let spec = set.decide(&snapshot(0, 3, &[])).unwrap().scale[0]["spec"].take();
    assert_eq!(spec["volumeClaimTemplates"][0]["metadata"]["name"], "data");
    assert_eq!(
        spec["template"]["spec"],
        json!({"restartPolicy": "Always", "volumes": [{"name": "conf"}]})
    );

    assert_eq!(
        set.decide(&snapshot(0, 2, &[Leaving, Registered, Registered]))
            .unwrap()
            .scale,
        [Value::Null; 0]
    );
    let mut unlabelled = snapshot(0, 0, &[Registered, Pending, Pending]);
    unlabelled.registered += 1;
    assert_eq!(set.decide(&unlabelled).unwrap().scale, [Value::Null; 0]);
    assert_eq!(
        set.decide(&snapshot(0, 0, &[Leaving, Registered, Leaving]))
            .unwrap()
            .scale[0]["spec"]["replicas"],
        2
    );
}

#[test]
fn a_deployment_makes_idle_pods_the_cheapest_before_it_shrinks() {
    let mut deployment = allocator("deployment", &[]);
    assert!(
        deployment
            .decide(&snapshot(0, 2, &[Registered, Registered]))
            .unwrap()
            .patch
            .is_empty()
    );
    let decision = deployment
        .decide(&snapshot(0, 0, &[Leaving, Registered]))
        .unwrap();
    let key = "controller.kubernetes.io/pod-deletion-cost";
    let cost = |pod: &str| &decision.patch[pod]["metadata"]["annotations"][key];
    assert_eq!(cost("p-0"), "-1");
    assert_eq!(cost("p-1"), "2147483647");
    assert_eq!(decision.scale[0]["spec"]["replicas"], 1);
}

#[test]
fn a_deployment_protects_its_executors_from_pods_that_the_watch_has_not_shown() {
    let mut deployment = allocator("deployment", &[]);
    let mut patched = |target, phases: &[Phase]| {
        let decision = deployment.decide(&snapshot(0, target, phases)).unwrap();
        Vec::from_iter(decision.patch.into_keys())
    };
    assert_eq!(patched(5, &[Registered]), [""; 0]);
    assert_eq!(patched(2, &[Registered]), ["p-0"]);
    assert_eq!(patched(2, &[Registered, Starting]), ["p-1"]);
}
