//! How the driver and executors identify themselves to the API server.

use firesteel_core::{Conf, Error, Extras, Job, Result, SparkPod};
use serde_json::json;

use super::{Context, secret};

const DRIVER_ACCOUNT: &str = "spark.kubernetes.authenticate.driver.serviceAccountName";
const EXECUTOR_ACCOUNT: &str = "spark.kubernetes.authenticate.executor.serviceAccountName";
const TOKEN: &str = "spark.kubernetes.authenticate.driver.oauthToken";
const TOKEN_FILE: &str = "spark.kubernetes.authenticate.driver.oauthTokenFile";
const DIRECTORY: &str = "/mnt/secrets/spark-kubernetes-credentials";

/// The keys that name files to upload, and what each is called in the Secret.
pub const DRIVER_FILES: [(&str, &str); 3] = [
    ("spark.kubernetes.authenticate.driver.caCertFile", "ca-cert"),
    (
        "spark.kubernetes.authenticate.driver.clientCertFile",
        "client-cert",
    ),
    (
        "spark.kubernetes.authenticate.driver.clientKeyFile",
        "client-key",
    ),
];

pub fn for_driver(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let conf = &job.conf;
    for (key, _) in conf.iter().filter(|(key, _)| key.ends_with("oauthToken")) {
        extras.conf.set(key, "<present_but_redacted>");
    }
    // Obeying the key would change the identity of jobs that work today.
    if conf.get(TOKEN_FILE).is_some() {
        let fix = format!(
            "use {TOKEN}, or mount the file and name it in spark.kubernetes.authenticate.driver.mounted.oauthTokenFile"
        );
        extras.warnings.push(
            Error::at(
                TOKEN_FILE,
                "has no effect: Spark documents this key but never reads it",
            )
            .fix(fix),
        );
    }

    let files = DRIVER_FILES.iter().filter_map(|(key, name)| {
        Some((*key, *name, context.inputs.files.get(key)?.bytes.as_slice()))
    });
    let given: Vec<_> = files
        .chain(
            conf.get(TOKEN)
                .map(|token| (TOKEN_FILE, "oauth-token", token.as_bytes())),
        )
        .collect();
    if given.is_empty() {
        conf.get(DRIVER_ACCOUNT)
            .into_iter()
            .for_each(|account| set_account(pod, account));
        return Ok(());
    }
    if conf.get(DRIVER_ACCOUNT).is_some() {
        let fix = "mount the credentials yourself, and name them in spark.kubernetes.authenticate.driver.mounted.*";
        extras.warnings.push(
            Error::at(
                DRIVER_ACCOUNT,
                "is not applied to a driver that is given credentials",
            )
            .fix(fix),
        );
    }
    for (key, name, _) in &given {
        let mounted = key.replace(".driver.", ".driver.mounted.");
        if conf.get(&mounted).is_none() {
            extras.conf.set(mounted, format!("{DIRECTORY}/{name}"));
        }
    }
    let name = format!("{}-kubernetes-credentials", job.name_prefix);
    pod.mount(
        "kubernetes-credentials",
        DIRECTORY,
        json!({"secret": {"secretName": name}}),
    );
    extras.before.push(secret(
        &name,
        given.into_iter().map(|(_, name, bytes)| (name, bytes)),
    ));
    Ok(())
}

/// The key that names the executors' service account, and its value.
pub fn executor_account(conf: &Conf) -> Option<(&'static str, &str)> {
    [EXECUTOR_ACCOUNT, DRIVER_ACCOUNT]
        .into_iter()
        .find_map(|key| Some((key, conf.get(key)?)))
}

/// Spark looks only at the deprecated field, which the template's repair makes up for.
pub fn for_executor(_: Context<'_>, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
    if let Some((_, account)) =
        executor_account(&job.conf).filter(|_| pod.pod["spec"]["serviceAccount"].is_null())
    {
        set_account(pod, account);
    }
    Ok(())
}

fn set_account(pod: &mut SparkPod, account: &str) {
    pod.pod["spec"]["serviceAccount"] = json!(account);
    pod.pod["spec"]["serviceAccountName"] = json!(account);
}
