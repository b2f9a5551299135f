use serde_json::json;

use super::conform_pod;

#[test]
fn scalars_take_the_type_of_their_field() {
    let mut pod = json!({
        "metadata": {"labels": {"a": 1, "b": null}, "name": null},
        "spec": {
            "hostNetwork": "yes",
            "priority": "010",
            "novel": {"mode": "0644"},
            "volumes": [
                {"name": "v", "secret": {"defaultMode": "0644", "items": [{"mode": "0o400"}]}},
            ],
            "containers": [{
                "args": [true, 2],
                "resources": {"limits": {"cpu": 0.5}},
                "livenessProbe": {"tcpSocket": {"port": 80}},
            }],
        },
    });
    let report = conform_pod(&mut pod).expect("the pod is well-formed");
    let expected = json!({
        "metadata": {"labels": {"a": "1", "b": ""}},
        "spec": {
            "hostNetwork": true,
            "priority": 10,
            "novel": {"mode": "0644"},
            "volumes": [{"name": "v", "secret": {"defaultMode": 420, "items": [{"mode": 256}]}}],
            "containers": [{
                "args": ["true", "2"],
                "resources": {"limits": {"cpu": "0.5"}},
                "livenessProbe": {"tcpSocket": {"port": 80}},
            }],
        },
    });
    assert_eq!(pod, expected);
    let unknown: Vec<_> = report.unknown.iter().map(|field| &field.path).collect();
    assert_eq!(unknown, ["spec.novel"]);
}

#[test]
fn a_wrong_shape_names_its_path() {
    let cases = [
        (
            json!({"spec": {"containers": [{}, {"env": {"A": "b"}}]}}),
            "spec.containers[1].env: invalid type: map, expected a sequence",
        ),
        (
            json!({"spec": {"priority": 1_u64 << 31}}),
            "spec.priority: invalid value: integer `2147483648`, expected i32",
        ),
        (
            json!({"spec": {"volumes": [null]}}),
            "spec.volumes[0]: invalid type: null, expected Volume",
        ),
        (
            json!({"metadata": {"deletionTimestamp": "soon"}}),
            "metadata.deletionTimestamp: invalid value: string \"soon\", expected an RFC 3339 time",
        ),
        (
            json!({"kind": "Job"}),
            "kind: invalid value: string \"Job\", expected Pod",
        ),
        (
            json!([]),
            "the document: invalid type: sequence, expected Pod",
        ),
    ];
    for (mut pod, expected) in cases {
        let mismatch = conform_pod(&mut pod).expect_err("the pod is malformed");
        assert_eq!(mismatch.to_string(), expected);
    }
}
