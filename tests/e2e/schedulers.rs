//! Real Spark jobs under the real Volcano and YuniKorn. `cargo xtask e2e schedulers` runs these.
//!
//! Each test adds a node of two CPUs, which holds one application's driver and executor, or two
//! drivers.

use std::sync::Arc;

use firesteel_sandbox::node::{self, Kubelet, Server};
use firesteel_tests::cluster::http_client;
use firesteel_tests::spark::{self, Application, QUICK_JVM};
use firesteel_tests::tools::SPARKS;
use firesteel_tests::{Cluster, Run, block_on, eventually, items, name, text};
use serde_json::{Value, json};

const QUEUE: &str = "firesteel";

fn variable(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set; run `cargo xtask e2e schedulers`"))
}

/// Removes what the test added to a cluster that outlives it.
struct Visit(Cluster);

impl Visit {
    fn begin(scheduler: &str) -> Self {
        let kubeconfig = std::fs::read_to_string(variable("FIRESTEEL_TEST_KUBECONFIG")).unwrap();
        let admin = Cluster::from_kubeconfig(&kubeconfig, Arc::new(()));
        let server = Server {
            url: admin.url.clone(),
            authority: admin.authority.clone(),
            token: admin.token.clone(),
        };
        let kubelet =
            block_on(async { Kubelet::start(&server, spark::node(SPARKS[1], QUICK_JVM)) }).unwrap();
        let directory = kubelet.directory().to_owned();
        let namespace = format!("{scheduler}-{}", std::process::id());
        let mut cluster = Cluster::new(
            &admin.url,
            &admin.authority,
            &admin.token,
            &namespace,
            Arc::new(kubelet),
        );
        cluster.node_directory = directory;
        cluster.must("POST", "/api/v1/nodes", &node::object(2));
        let visit = Self(cluster);
        visit.0.create_namespace();
        visit.0.install("rbac.yaml");
        visit
    }

    fn job(&self, app: &str, conf: &str) -> Run {
        spark::job(&self.0, SPARKS[1], "sums.py")
            .confs(conf)
            .confs(&format!(
                "spark.kubernetes.driver.pod.name={app}-driver
                 spark.kubernetes.executor.podNamePrefix={app}
                 spark.kubernetes.authenticate.driver.serviceAccountName=spark-driver
                 spark.firesteel.driver.startTimeout=5min
                 spark.kubernetes.node.selector.kubernetes.io/hostname={}",
                node::NAME
            ))
    }

    /// Submits two applications at once, and has `look` see each one's driver while it runs alone.
    fn run_two(&self, conf: &str, look: impl Fn(&Value)) {
        let cluster = &self.0;
        let mut applications =
            ["a", "b"].map(|app| (app, Application::start(cluster, &self.job(app, conf))));
        eventually("both drivers", || {
            (cluster.pods("driver").len() == 2).then_some(())
        });
        let placed = || {
            cluster.list(&format!(
                "pods?fieldSelector=spec.nodeName%3D{},status.phase!%3DSucceeded\
                 &labelSelector=spark-role",
                node::NAME
            ))
        };
        let first = eventually("the scheduler to place a driver", || {
            placed().into_iter().next()
        });
        applications.sort_by_key(|(app, _)| !name(&first).starts_with(app));
        for (app, mut application) in applications {
            application.at("done", || {
                let pods = placed();
                assert_eq!(
                    pods.iter().map(name).collect::<Vec<_>>(),
                    [format!("{app}-driver"), format!("{app}-exec-1")]
                );
                look(&pods[0]);
            });
            assert_eq!(application.finish(0)[0], json!([0, 16_668_333]));
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        for path in [
            "pods?gracePeriodSeconds=0".to_owned(),
            format!("/api/v1/nodes/{}", node::NAME),
            format!("/api/v1/namespaces/{}", self.0.namespace),
        ] {
            self.0.send("DELETE", &path, &Value::Null);
        }
    }
}

#[test]
fn volcano_runs_each_application_whole_in_the_named_queue() {
    const QUEUES: &str = "/apis/scheduling.volcano.sh/v1beta1/queues";
    let visit = Visit::begin("volcano");
    let queue = json!({
        "apiVersion": "scheduling.volcano.sh/v1beta1",
        "kind": "Queue",
        "metadata": {"name": QUEUE},
        "spec": {"weight": 1},
    });
    assert_ne!(
        visit.0.send("POST", QUEUES, &queue).0,
        404,
        "Volcano is not installed"
    );
    // Its controller would, but the scheduler alone is enough here.
    visit.0.must(
        "PATCH",
        &format!("{QUEUES}/{QUEUE}/status"),
        &json!({"status": {"state": "Open"}}),
    );
    let conf = format!(
        "spark.kubernetes.driver.pod.featureSteps=volcano spark.firesteel.volcano.queue={QUEUE}"
    );
    visit.job("c", &conf).command("check --server").run().ok();
    visit
        .job("c", &format!("{conf}-absent"))
        .command("check --server")
        .run()
        .refused(&["does not exist"]);

    visit.run_two(&conf, |_| {
        let allocated =
            || visit.0.get(&format!("{QUEUES}/{QUEUE}"))["status"]["allocated"]["cpu"].clone();
        eventually("both pods in the queue", || {
            (allocated() == "2").then_some(())
        });
    });
}

#[test]
fn yunikorn_runs_each_application_whole_in_its_placeholders_and_the_named_queue() {
    let ask = |path: &str| {
        let request = http_client().build().unwrap().get(format!(
            "{}/ws/v1/{path}",
            variable("FIRESTEEL_TEST_YUNIKORN")
        ));
        let reply = block_on(async { request.send().await?.text().await })
            .expect("YuniKorn does not answer");
        serde_json::from_str::<Value>(&reply).unwrap()
    };
    ask("clusters");
    let visit = Visit::begin("yunikorn");
    let conf = format!(
        "spark.kubernetes.driver.pod.featureSteps=yunikorn \
         spark.firesteel.yunikorn.queue=root.{QUEUE}"
    );

    visit.run_two(&conf, |driver| {
        let application = ask(&format!(
            "partition/default/application/{}",
            text(&driver["metadata"]["labels"]["spark-app-selector"])
        ));
        assert_eq!(application["queueName"], format!("root.{QUEUE}"));
        let groups = items(&application["placeholderData"]);
        assert_eq!(groups.len(), 2);
        assert!(
            groups.iter().all(|group| group["count"] == 1
                && group["replaced"] == 1
                && group["timedout"].as_u64().unwrap_or(0) == 0),
            "{groups:?}"
        );
    });
    assert_eq!(
        visit.0.list("pods?labelSelector=!spark-role"),
        [Value::Null; 0]
    );
}
