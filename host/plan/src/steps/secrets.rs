//! The user's own Secrets, as files and as variables.

use firesteel_core::{Error, Extras, Job, Result, SparkPod};
use firesteel_job::keys;
use serde_json::json;

use super::Context;

pub fn mount(_: Context<'_>, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
    for (secret, path) in job.conf.with_prefix(&keys::of(job.role, "secrets.")) {
        pod.mount(
            &format!("{secret}-volume"),
            path,
            json!({"secret": {"secretName": secret}}),
        );
    }
    Ok(())
}

pub fn as_env(_: Context<'_>, job: &Job, pod: &mut SparkPod, extras: &mut Extras) -> Result<()> {
    let prefix = keys::of(job.role, "secretKeyRef.");
    for (variable, reference) in job.conf.with_prefix(&prefix) {
        match reference.split(':').collect::<Vec<_>>()[..] {
            [name, key] if !name.is_empty() && !key.is_empty() => {
                pod.add_to_container(
                    "env",
                    json!({"name": variable, "valueFrom": {"secretKeyRef": {"name": name, "key": key}}}),
                );
            }
            // The value is left out, since people put the secret itself here by mistake.
            _ => extras.errors.push(
                Error::at(
                    format!("{prefix}{variable}"),
                    "is not a reference to a Secret's key",
                )
                .fix("write it as SECRET:KEY"),
            ),
        }
    }
    Ok(())
}
