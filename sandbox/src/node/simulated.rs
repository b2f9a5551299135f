//! A pod that only pretends: it passes through its phases, and annotations script its fate.

use std::future::pending;
use std::time::Duration;

use tokio::time::sleep;

use super::pod::{Containers, Pod, TERMINATED};
use crate::items;

/// How long the containers run. Without it a driver ends at once, and any other pod never.
const RUN_SECONDS: &str = "sandbox.firesteel/run-seconds";
/// How they end.
const EXIT_CODE: &str = "sandbox.firesteel/exit-code";
/// Why they never start, such as `ImagePullBackOff`.
const WAITING_REASON: &str = "sandbox.firesteel/waiting-reason";
const STEP: Duration = Duration::from_millis(150);

/// Returns the exit code.
pub async fn run(pod: &Pod, needs_mounts: bool) -> i32 {
    let code = pod.unless_deleted(follow_script(pod, needs_mounts)).await;
    code.unwrap_or(TERMINATED)
}

async fn follow_script(pod: &Pod, needs_mounts: bool) -> i32 {
    let annotation = |name: &str| pod.object["metadata"]["annotations"][name].as_str();
    sleep(STEP).await;
    let reason = annotation(WAITING_REASON).unwrap_or("ContainerCreating");
    pod.report("Pending", &Containers::waiting(reason)).await;
    if annotation(WAITING_REASON).is_some() {
        return pending().await;
    }
    sleep(STEP).await;
    if needs_mounts {
        for volume in items(&pod.object["spec"]["volumes"]) {
            pod.source_of(volume).await;
        }
    }
    pod.report("Running", &Containers::running()).await;
    match annotation(RUN_SECONDS).and_then(parse_seconds) {
        Some(time) => sleep(time).await,
        None if pod.object["metadata"]["labels"]["spark-role"] == "driver" => sleep(STEP * 2).await,
        None => pending().await,
    }
    let code = annotation(EXIT_CODE).and_then(|code| code.parse().ok());
    code.unwrap_or(0)
}

fn parse_seconds(text: &str) -> Option<Duration> {
    Duration::try_from_secs_f32(text.parse().ok()?).ok()
}
