//! The limit: a client that has nothing to do but send prepared requests.

use firesteel_tests::cluster::http_client;
use firesteel_tests::proxy::Proxy;
use firesteel_tests::{Cluster, Run, name, text};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The requests of one submission, in the stages that must follow each other.
#[derive(Clone, Serialize, Deserialize)]
pub struct Recording {
    url: String,
    authority: String,
    token: String,
    /// Each request is a method, a path and a body.
    stages: [Vec<[String; 3]>; 3],
    /// What makes the names unique, and the labels.
    id: String,
    app_id: String,
    driver_uid: String,
}

impl Recording {
    pub fn of(job: &Run, cluster: &Cluster) -> Self {
        let proxy = Proxy::start(cluster, None);
        job.clone()
            .flags(&format!("--master k8s://{}", proxy.url))
            .run()
            .ok();
        let mut stages: [Vec<[String; 3]>; 3] = Default::default();
        for request in proxy.requests() {
            let stage = if request.method == "PATCH" {
                2
            } else {
                usize::from(request.path.ends_with("/pods"))
            };
            stages[stage].push([request.method, request.path, request.body]);
        }
        let driver = cluster.wait_for_driver();
        let app_id = text(&driver["metadata"]["labels"]["spark-app-selector"]).to_owned();
        let id = name(&driver).split('-').nth(1).unwrap().to_owned();
        let driver_uid = text(&driver["metadata"]["uid"]).to_owned();
        Self {
            url: cluster.url.clone(),
            authority: cluster.authority.clone(),
            token: cluster.token.clone(),
            stages,
            id,
            app_id,
            driver_uid,
        }
    }

    pub fn with_fresh_names(&self) -> Self {
        let id = format!("{:016x}", fastrand::u64(..));
        let app_id = format!("spark-{:032x}", fastrand::u128(..));
        let recorded = serde_json::to_string(self).unwrap();
        let renamed = recorded
            .replace(&self.app_id, &app_id)
            .replace(&self.id, &id);
        serde_json::from_str(&renamed).unwrap()
    }

    pub fn client(&self) -> reqwest::Client {
        let roots = reqwest::Certificate::from_pem_bundle(self.authority.as_bytes()).unwrap();
        http_client().tls_certs_only(roots).build().unwrap()
    }

    pub async fn send(&self, client: &reqwest::Client) {
        let send = async |[method, path, body]: &[String; 3], uid: &str| {
            let content_type = if method == "PATCH" {
                "application/merge-patch+json"
            } else {
                "application/json"
            };
            let request = client
                .request(method.parse().unwrap(), format!("{}{path}", self.url))
                .bearer_auth(&self.token);
            let response = request
                .header("content-type", content_type)
                .body(body.replace(&self.driver_uid, uid))
                .send()
                .await;
            let response = response.unwrap().error_for_status().unwrap();
            response.bytes().await.unwrap()
        };
        let [before_pod, pod, patches] = &self.stages;
        join_all(before_pod.iter().map(|request| send(request, ""))).await;
        let driver: Value = serde_json::from_slice(&send(&pod[0], "").await).unwrap();
        let uid = text(&driver["metadata"]["uid"]);
        join_all(patches.iter().map(|request| send(request, uid))).await;
    }
}

pub fn main(file: &str) {
    let recording: Recording = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(recording.send(&recording.client()));
}
