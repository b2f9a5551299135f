//! Conf files and templates as people save them.

use firesteel_tests::{Run, named, of_kind, properties, text};
use serde_json::{Value, json};
use wiremock::ResponseTemplate;

use crate::mock::{Api, on};

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    vec![
        text.into(),
        windows.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ]
}

const TEMPLATE: &str = "\
apiVersion: v1
Kind: Pod
metadata:
  labels: &common {build: 1.10, on-call: no}
  annotations: {<<: *common, city: Zürich}
spec:
  futureField: {kept: true}
  volumes: [{name: keys, secret: {secretName: keys, defaultMode: 0440}}]
  containers:
  - name: spark
    env: [{name: RETRIES, value: 3}]
  - {name: logs, image: logs, resources: {requests: {cpu: 0.5}}}
";

#[test]
fn a_conf_file_reads_alike_in_every_encoding() {
    for bytes in encodings("spark.first  Zürich\nspark.second=a,\\\n  b\n") {
        let objects = Run::job("render")
            .file("job.conf", bytes)
            .flags("--properties-file job.conf")
            .objects("driver");
        assert!(
            properties(&objects).contains("spark.first=Zürich\n")
                && properties(&objects).contains("spark.second=a,b\n")
        );
    }
}

#[test]
fn a_template_reads_alike_in_every_encoding_for_both_roles() {
    for bytes in encodings(TEMPLATE) {
        let job = Run::job("render")
            .template("driver", &bytes)
            .template("executor", &bytes);
        let objects = job
            .clone()
            .conf("spark.kubernetes.driver.pod.featureSteps", "volcano")
            .objects("driver");
        let given = objects
            .iter()
            .find_map(|object| object["data"]["podspec-configmap-key"].as_str())
            .unwrap();
        for pod in [
            of_kind(&objects, "Pod"),
            &serde_json::from_str::<Value>(given).unwrap(),
        ] {
            assert_eq!(pod["metadata"]["labels"]["build"], "1.10");
            assert_eq!(pod["metadata"]["annotations"]["on-call"], "no");
            assert_eq!(pod["metadata"]["annotations"]["city"], "Zürich");
            assert_eq!(pod["spec"]["futureField"], json!({"kept": true}));
            assert_eq!(
                named(&pod["spec"]["volumes"], "keys")["secret"]["defaultMode"],
                0o440
            );
            assert_eq!(
                named(
                    &named(&pod["spec"]["containers"], "spark")["env"],
                    "RETRIES"
                )["value"],
                "3"
            );
            assert_eq!(
                named(&pod["spec"]["containers"], "logs")["resources"]["requests"]["cpu"],
                "0.5"
            );
        }
    }
}

#[test]
fn a_template_comes_from_a_url_whose_credentials_stay_out_of_errors() {
    let web = Api::start();
    web.mount(
        on("GET", "/pod.yaml").respond_with(ResponseTemplate::new(200).set_body_string(TEMPLATE)),
    );
    web.mount(on("GET", "/gone.yaml").respond_with(ResponseTemplate::new(404)));
    let from = |file: &str| {
        Run::job("render").conf(
            "spark.kubernetes.driver.podTemplateFile",
            format!("{}/{file}?sig=hunter2", web.0.uri()),
        )
    };
    assert_eq!(
        text(&of_kind(&from("pod.yaml").objects("driver"), "Pod")["metadata"]["labels"]["build"]),
        "1.10"
    );
    from("gone.yaml")
        .run()
        .refused(&["podTemplateFile", "gone.yaml", "404"])
        .never_says("hunter2");
}

#[test]
fn an_oversized_config_map_is_refused_with_its_files() {
    let half = "x".repeat(600_000);
    let job = Run::job("check")
        .file("conf/a.xml", &half)
        .file("conf/b.xml", &half);
    job.clone().env("SPARK_CONF_DIR", "conf").run().refused(&[
        "1048576",
        "a.xml (600000)",
        "b.xml (600000)",
    ]);
    job.env("HADOOP_CONF_DIR", "conf")
        .run()
        .refused(&["hadoop-config", "a.xml (600000)"]);
    let job = Run::job("check --properties-file big.conf")
        .file("big.conf", format!("spark.blob {half}{half}"));
    job.run().refused(&["whose longest value is spark.blob"]);
}

#[test]
fn a_binary_file_in_the_hadoop_directory_arrives_whole() {
    let objects = Run::job("render")
        .file("conf/store.jks", [0xFE, 0xED, 0])
        .env("HADOOP_CONF_DIR", "conf")
        .objects("driver");
    assert!(
        objects
            .iter()
            .any(|object| object["binaryData"]["store.jks"] == "/u0A")
    );
}
