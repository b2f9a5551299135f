//! A pod that only pretends: it passes through its phases, and annotations script its fate.

use std::future::pending;
use std::time::Duration;

use tokio::time::sleep;

use super::pod::{Containers, Pod};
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
    let script = |annotation: &str| pod.object["metadata"]["annotations"][annotation].as_str();
    sleep(STEP).await;
    pod.report(
        "Pending",
        &Containers::waiting(script(WAITING_REASON).unwrap_or("ContainerCreating")),
    )
    .await;
    if script(WAITING_REASON).is_some() {
        return pending().await;
    }
    sleep(STEP).await;
    for volume in items(&pod.object["spec"]["volumes"])
        .iter()
        .filter(|_| needs_mounts)
    {
        pod.source_of(volume).await;
    }
    pod.report("Running", &Containers::running()).await;
    match script(RUN_SECONDS)
        .and_then(|seconds| Duration::try_from_secs_f32(seconds.parse().ok()?).ok())
    {
        Some(time) => sleep(time).await,
        None if pod.object["metadata"]["labels"]["spark-role"] == "driver" => sleep(STEP * 2).await,
        None => pending().await,
    }
    script(EXIT_CODE)
        .and_then(|code| code.parse().ok())
        .unwrap_or(0)
}
