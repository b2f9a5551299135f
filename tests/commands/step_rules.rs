//! The host and the test kit hold a step to the same rules.

use firesteel_core::testing::TestJob;
use firesteel_core::{Result, Value, json};
use firesteel_tests::{Run, artifacts};

const STEPS: &str = "spark.kubernetes.driver.pod.featureSteps";

fn in_host(action: &str) -> Run {
    Run::job("check -o json")
        .plugin(&artifacts::library("fixture_misbehaving"))
        .conf(STEPS, "scripted")
        .conf("spark.test.do", action)
}

fn in_kit(action: &str) -> Result<TestJob> {
    TestJob::new()
        .conf("spark.test.do", action)
        .run_step(fixture_misbehaving::plugins(), "scripted")
}

/// The messages of the problems that name a plugin.
fn from_plugins(report: &Value) -> Vec<&str> {
    let problems = report["problems"].as_array().unwrap();
    problems
        .iter()
        .filter(|problem| problem["plugin"].is_string())
        .map(|problem| problem["message"].as_str().unwrap())
        .collect()
}

#[test]
fn both_refuse_a_broken_rule_in_the_same_words() {
    for (action, expected) in [
        ("malform", "malformed pod: spec.volumes"),
        ("malform-container", "malformed container: env"),
        ("malform-object", "added an object without"),
        ("rename", "changed the pod's name or namespace"),
        ("move", "changed the pod's name or namespace"),
        ("finish-spec", "in `finish`"),
        ("finish-container", "in `finish`"),
        ("finish-conf", "in `finish`"),
    ] {
        let message = in_kit(action).unwrap_err().message;
        assert!(message.contains(expected), "{action}: {message}");
        let report = in_host(action).run().exits(1).json();
        assert_eq!(from_plugins(&report), [message], "{action}");
    }
}

#[test]
fn both_accept_what_the_rules_allow() {
    for action in ["stay", "count", "finish-label", "follow"] {
        assert_eq!(in_kit(action).unwrap().extras.warnings, [], "{action}");
        let report = in_host(action).run().ok().json();
        assert_eq!(from_plugins(&report), [""; 0], "{action}");
    }
}

#[test]
fn the_kit_shows_a_value_as_the_step_wrote_it() {
    let built = in_kit("count").unwrap();
    assert_eq!(built.driver.pod["metadata"]["labels"]["count"], 1);
}

#[test]
fn both_warn_once_of_each_misspelt_field() {
    let warnings = in_kit("misspell").unwrap().extras.warnings;
    let messages: Vec<&str> = warnings.iter().map(|warning| &*warning.message).collect();
    let paths: Vec<&str> = messages
        .iter()
        .map(|message| message.split([' ', ',']).nth(1).unwrap())
        .collect();
    let expected = [
        "spec.priorityClasName",
        "spec.tolerations[].efect",
        "container.workingDirectory",
    ];
    assert_eq!(paths, expected);

    // The template's toleration gives the step's own different indexes in the two roles.
    let run = in_host("misspell").template("driver", "spec: {tolerations: [{key: own}]}");
    assert_eq!(from_plugins(&run.run().ok().json()), messages);
    let as_text = run.command("check").run();
    as_text.says(&["warning: plugin scripted: sets spec.priorityClasName"]);
}

#[test]
fn a_template_s_unknown_field_is_not_blamed_on_a_step_that_moves_it() {
    let template = json!({"spec": {
        "novel": 1,
        "containers": [{"name": "spark", "novel": 2}, {"name": "logs", "image": "x", "other": 3}],
    }});
    let run = Run::job("check -o json")
        .conf(STEPS, "native-sidecars")
        .template("driver", template.to_string())
        .template("executor", template.to_string());
    let executor = &run.objects("executor")[0];
    assert_eq!(executor["spec"]["initContainers"][0]["other"], 3);
    let outcome = run.run().ok().says(&["spec.containers[1].other"]);
    assert_eq!(from_plugins(&outcome.json()), [""; 0]);
}
