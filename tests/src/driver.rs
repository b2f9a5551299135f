//! Plays Spark's driver to `firesteel agent`, with no JVM.

use std::io::{PipeWriter, Write};

use serde_json::{Value, json};

use crate::{Cluster, Outcome, Process, Run, eventually};

pub struct Driver {
    pub agent: Process,
    run: Run,
    start: Value,
    input: PipeWriter,
}

impl Driver {
    /// Creates the driver's pod, which owns the executors.
    /// `conf` is `KEY=VALUE` pairs between blanks.
    pub fn on(cluster: &Cluster, conf: &str) -> Self {
        let spec =
            json!({"schedulerName": "none", "containers": [{"name": "spark", "image": "spark"}]});
        let pod = cluster.must(
            "POST",
            "pods",
            &json!({"metadata": {"name": "driver"}, "spec": spec}),
        );
        let conf = format!(
            "spark.master=k8s://{} spark.kubernetes.namespace={} {conf}",
            cluster.url, cluster.namespace
        );
        let owner = json!({"name": "driver", "uid": pod["metadata"]["uid"]});
        let kubeconfig = std::fs::read(cluster.kubeconfig()).unwrap();
        let run = Run::new("agent").file(".kube/config", kubeconfig);
        Self::new(run, &conf, owner)
    }

    pub fn new(run: Run, conf: &str, pod: Value) -> Self {
        let defaults = "spark.kubernetes.container.image=spark
            spark.kubernetes.executor.podNamePrefix=app
            spark.kubernetes.allocation.pods.allocator=firesteel.spark.AgentPodsAllocator
            spark.kubernetes.executor.disableConfigMap=true
            spark.kubernetes.allocation.driver.readinessTimeout=0";
        let pairs = defaults.split_whitespace().chain(conf.split_whitespace());
        let start = json!({
            "protocol": 1,
            "appId": "spark-1",
            "sparkVersion": "4.3.0",
            "user": "tester",
            "pod": pod,
            "configMap": "conf",
            "confFiles": [],
            "memory": {},
            "conf": pairs.filter_map(|pair| pair.split_once('=')).collect::<Value>(),
        });
        Self::launch(run, start)
    }

    fn launch(run: Run, start: Value) -> Self {
        let (reader, input) = std::io::pipe().unwrap();
        let driver = Self {
            agent: Process::start_reading(&mut run.to_command(), reader),
            run,
            start,
            input,
        };
        driver.tell(&driver.start);
        driver.tell(&json!("replayed"));
        driver
    }

    pub fn tell(&self, message: &Value) {
        // An agent that has failed may be gone, which the test finds out by what it said.
        let _ = (&self.input).write_all(format!("{message}\n").as_bytes());
    }

    pub fn want(&self, count: usize) {
        self.tell(&json!({"targets": [{"profile": 0, "count": count, "resources": {}}]}));
    }

    pub fn executor(&self, id: u64, state: &str) {
        self.tell(&json!({"executor": [id, state]}));
    }

    /// The bodies of the agent's messages of one kind.
    pub fn heard(&self, kind: &str) -> Vec<Value> {
        let output = self.agent.output();
        output
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok()?.get(kind).cloned())
            .collect()
    }

    #[track_caller]
    pub fn wait_to_hear(&self, kind: &str) -> Value {
        eventually(kind, || self.heard(kind).into_iter().next())
    }

    /// Kills the agent, and starts another with what the first asked to have remembered.
    pub fn restart_agent(self) -> Self {
        self.agent.signal(nix::sys::signal::Signal::SIGKILL);
        let mut memory = self.start["memory"].as_object().unwrap().clone();
        for pair in self.heard("remember") {
            memory.insert(crate::text(&pair[0]).to_owned(), pair[1].clone());
        }
        memory.retain(|_, value| !value.is_null());
        let mut start = self.start;
        start["memory"] = memory.into();
        Self::launch(self.run, start)
    }

    /// Closes the pipe, as a driver's death does.
    pub fn die(self) -> Outcome {
        drop(self.input);
        self.agent.finish()
    }
}
