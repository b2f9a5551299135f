//! `krb5.conf`, and the keytab or delegation tokens that the driver logs in with.

use firesteel_core::{Error, Extras, Job, Result, SparkPod};
use serde_json::json;

use super::{Context, both_or_neither, config_map, secret};

pub const KRB5_FILE: &str = "spark.kubernetes.kerberos.krb5.path";
pub const KEYTAB: &str = "spark.kerberos.keytab";
const KRB5_MAP: &str = "spark.kubernetes.kerberos.krb5.configMapName";
const TOKEN_SECRET: &str = "spark.kubernetes.kerberos.tokenSecret.name";
const TOKEN_ITEM: &str = "spark.kubernetes.kerberos.tokenSecret.itemKey";

pub fn apply(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    mount_krb5(context, job, pod, extras);
    let login = both_or_neither(&job.conf, KEYTAB, "spark.kerberos.principal")?;
    let existing_tokens = both_or_neither(&job.conf, TOKEN_SECRET, TOKEN_ITEM)?;

    if let Some(keytab) = context.inputs.files.get(KEYTAB) {
        const DIRECTORY: &str = "/mnt/secrets/kerberos-keytab";
        let name = format!("{}-kerberos-keytab", job.name_prefix);
        pod.mount(
            "kerberos-keytab",
            DIRECTORY,
            json!({"secret": {"secretName": name}}),
        );
        extras.before.push(secret(
            &name,
            [(keytab.name.as_str(), keytab.bytes.as_slice())],
        ));
        extras
            .conf
            .set(KEYTAB, format!("{DIRECTORY}/{}", keytab.name));
    } else if let Some((name, item)) = existing_tokens {
        mount_tokens(pod, name, item);
    } else if let (None, Some(tokens)) = (login, &context.inputs.delegation_tokens) {
        const ITEM: &str = "hadoop-tokens";
        let name = format!("{}-delegation-tokens", job.name_prefix);
        mount_tokens(pod, &name, ITEM);
        extras
            .before
            .push(secret(&name, [(ITEM, tokens.as_slice())]));
    } else if login.is_none() && uses_kerberos(context, job) {
        let message = "Hadoop uses Kerberos, and the driver gets no credentials: Spark would obtain delegation tokens \
                       with your ticket here, which takes a JVM";
        let fix = format!(
            "pass --principal and --keytab; or set {TOKEN_SECRET} and {TOKEN_ITEM}; or point HADOOP_TOKEN_FILE_LOCATION at a file from `hdfs fetchdt`"
        );
        extras.warnings.push(Error::new(message).fix(fix));
    }
    Ok(())
}

fn mount_krb5(context: Context<'_>, job: &Job, pod: &mut SparkPod, extras: &mut Extras) {
    let source = match (context.inputs.files.get(KRB5_FILE), job.conf.get(KRB5_MAP)) {
        (None, None) => return,
        (Some(_), Some(_)) => {
            return extras.errors.push(
                Error::at(KRB5_FILE, format!("cannot be combined with {KRB5_MAP}"))
                    .fix("drop one of them"),
            );
        }
        (None, Some(name)) => json!({"name": name}),
        (Some(file), None) => {
            let name = format!("{}-krb5-file", job.name_prefix);
            extras.before.push(config_map(
                &name,
                [(file.name.as_str(), file.bytes.as_slice())],
            ));
            // Spark keeps the file's own name as the path, and then mounts a `krb5.conf` that is not there.
            json!({"name": name, "items": [{"key": file.name, "path": "krb5.conf"}]})
        }
    };
    pod.add_to_spec("volumes", json!({"name": "krb5-file", "configMap": source}));
    pod.add_to_container(
        "volumeMounts",
        json!({"name": "krb5-file", "mountPath": "/etc/krb5.conf", "subPath": "krb5.conf"}),
    );
}

fn mount_tokens(pod: &mut SparkPod, secret: &str, item: &str) {
    const DIRECTORY: &str = "/mnt/secrets/hadoop-credentials";
    pod.mount(
        "hadoop-secret",
        DIRECTORY,
        json!({"secret": {"secretName": secret}}),
    );
    pod.add_env("HADOOP_TOKEN_FILE_LOCATION", format!("{DIRECTORY}/{item}"));
}

fn uses_kerberos(context: Context<'_>, job: &Job) -> bool {
    let method = job
        .conf
        .get("spark.hadoop.hadoop.security.authentication")
        .or(context
            .inputs
            .core_site
            .get("hadoop.security.authentication"));
    method.is_some_and(|method| method.eq_ignore_ascii_case("kerberos"))
}
