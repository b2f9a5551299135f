//! The user's own Secrets, as files and as variables.

use firesteel_core::{Error, Extras, Job, Result, SparkPod, keys};
use serde_json::json;

use super::Context;
use super::objects::secret_source;

pub(super) fn mount(_: Context<'_>, job: &Job, pod: &mut SparkPod, _: &mut Extras) -> Result<()> {
    for (secret, path) in job.conf.with_prefix(keys::SECRETS_PREFIX.of(job.role)) {
        pod.mount(&format!("{secret}-volume"), path, secret_source(secret));
    }
    Ok(())
}

pub(super) fn as_env(
    _: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    let prefix = keys::SECRET_KEY_REF_PREFIX.of(job.role);
    for (variable, reference) in job.conf.with_prefix(prefix) {
        if let Some((secret, key)) = split_reference(reference) {
            let source = json!({"secretKeyRef": {"name": secret, "key": key}});
            pod.add_to_container("env", json!({"name": variable, "valueFrom": source}));
        } else {
            // The value is left out, since people put the secret itself here by mistake.
            let message = "is not a reference to a Secret's key";
            let error = Error::at(format!("{prefix}{variable}"), message);
            extras.errors.push(error.fix("write it as SECRET:KEY"));
        }
    }
    Ok(())
}

/// The two parts of `SECRET:KEY`.
fn split_reference(reference: &str) -> Option<(&str, &str)> {
    let (secret, key) = reference.split_once(':')?;
    let is_well_formed = !secret.is_empty() && !key.is_empty() && !key.contains(':');
    is_well_formed.then_some((secret, key))
}
