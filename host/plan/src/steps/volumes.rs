//! Volumes that the conf describes, and claims made on demand.

use firesteel_core::{Conf, Error, Extras, Job, Quantity, Result, Role, SparkPod};
use firesteel_job::objects::APP_ID_LABEL;
use firesteel_job::problem::{attribute_to, nearest};
use firesteel_job::{Since, keys};
use serde_json::{Value, json};

use super::{Context, executor, object, string_map};

pub const CLAIM: &str = "persistentVolumeClaim";
pub const ON_DEMAND: &str = "OnDemand";

/// The keys under `spark.kubernetes.ROLE.volumes.KIND.NAME.`.
pub struct Volume<'a> {
    conf: &'a Conf,
    prefix: String,
    pub kind: &'a str,
    pub name: &'a str,
}

pub fn declared(conf: &Conf, role: Role) -> Vec<Volume<'_>> {
    let prefix = keys::of(role, "volumes.");
    let mut found: Vec<(&str, &str)> = Vec::new();
    for (rest, _) in conf.with_prefix(&prefix) {
        let mut parts = rest.split('.');
        found.extend(
            parts
                .next()
                .zip(parts.next())
                .filter(|volume| found.last() != Some(volume)),
        );
    }
    found
        .into_iter()
        .map(|(kind, name)| Volume {
            conf,
            prefix: format!("{prefix}{kind}.{name}."),
            kind,
            name,
        })
        .collect()
}

impl<'a> Volume<'a> {
    pub fn key(&self, rest: &str) -> String {
        format!("{}{rest}", self.prefix)
    }

    pub fn get(&self, rest: &str) -> Option<&'a str> {
        self.conf.get(&self.key(rest))
    }

    /// Spark creates a claim whenever it is given both a class and a size, whatever its name.
    pub fn creates_claim(&self) -> bool {
        self.kind == CLAIM
            && self.get("options.storageClass").is_some()
            && self.get("options.sizeLimit").is_some()
    }

    fn unread_keys(&self) -> impl Iterator<Item = Error> {
        const READ: &str = "mount.path mount.readOnly mount.subPath mount.subPathExpr options.claimName options.medium \
    options.path options.readOnly options.server options.sizeLimit options.storageClass options.type";
        let is_read = |rest: &str| {
            READ.split_whitespace().any(|read| read == rest)
                || rest.starts_with("label.")
                || rest.starts_with("annotation.")
        };
        self.conf
            .with_prefix(&self.prefix)
            .into_iter()
            .filter(move |(rest, _)| !is_read(rest))
            .map(|(rest, _)| {
                let close = nearest(rest, READ.split_whitespace()).map_or("", |(close, _)| close);
                Error::at(self.key(rest), "Spark does not read this key")
                    .fix(format!("the nearest that it reads is {close}"))
            })
    }

    fn require(&self, rest: &str) -> Result<&'a str> {
        self.conf.require(&self.key(rest))
    }

    fn size(&self) -> Result<Option<&'a str>> {
        let (key, Some(size)) = (self.key("options.sizeLimit"), self.get("options.sizeLimit"))
        else {
            return Ok(None);
        };
        if size.parse::<Quantity>().map_err(attribute_to(&key))? < Quantity::from(1024) {
            return Err(Error::at(key, format!("{size} is less than 1 KiB"))
                .fix("add a Kubernetes unit, as in 500Mi or 10Gi"));
        }
        Ok(Some(size))
    }

    /// Keys that came with later releases, which older ones ignore.
    fn extra(
        &self,
        context: Context<'_>,
        prefix: &str,
        extras: &mut Extras,
    ) -> Vec<(&'a str, &'a str)> {
        let found = self.conf.with_prefix(&self.key(prefix));
        if context.has(Since::VOLUME_EXTRAS) {
            return found;
        }
        let ignored = format!(
            "Spark {} ignores this key, which came with {}",
            context.application.version,
            Since::VOLUME_EXTRAS
        );
        extras.warnings.extend(found.iter().map(|(rest, _)| {
            Error::at(self.key(&format!("{prefix}{rest}")), &ignored).fix("use a pod template")
        }));
        Vec::new()
    }
}

pub fn apply(
    context: Context<'_>,
    job: &Job,
    pod: &mut SparkPod,
    extras: &mut Extras,
) -> Result<()> {
    for (index, volume) in declared(&job.conf, job.role).iter().enumerate() {
        extras.warnings.extend(volume.unread_keys());
        match mount(context, volume, extras)
            .and_then(|mount| Ok((source(context, job, volume, index, extras)?, mount)))
        {
            Ok((source, mount)) => {
                pod.add_to_spec("volumes", json!({"name": volume.name, volume.kind: source}));
                pod.add_to_container("volumeMounts", mount);
            }
            Err(error) => extras.errors.push(error),
        }
    }
    Ok(())
}

fn mount(context: Context<'_>, volume: &Volume<'_>, extras: &mut Extras) -> Result<Value> {
    let mut mount = json!({"name": volume.name, "mountPath": volume.require("mount.path")?});
    if volume.conf.flag(&volume.key("mount.readOnly"))? == Some(true) {
        mount["readOnly"] = json!(true);
    }
    match (
        volume.get("mount.subPath"),
        volume.extra(context, "mount.subPathExpr", extras).first(),
    ) {
        (Some(_), Some(_)) => {
            return Err(Error::at(
                volume.key("mount.subPathExpr"),
                "cannot be combined with mount.subPath",
            )
            .fix("drop one of them"));
        }
        (Some(path), None) => mount["subPath"] = json!(path),
        (None, Some((_, expression))) => mount["subPathExpr"] = json!(expression),
        (None, None) => {}
    }
    Ok(mount)
}

fn source(
    context: Context<'_>,
    job: &Job,
    volume: &Volume<'_>,
    index: usize,
    extras: &mut Extras,
) -> Result<Value> {
    let present = |fields: &[(&str, Option<&str>)]| {
        string_map(
            fields
                .iter()
                .filter_map(|(field, value)| Some((*field, (*value)?))),
        )
    };
    match volume.kind {
        "emptyDir" => Ok(present(&[("medium", volume.get("options.medium")), ("sizeLimit", volume.size()?)])),
        "hostPath" => {
            let kind = volume.extra(context, "options.type", extras).first().map(|(_, kind)| *kind);
            Ok(present(&[("path", Some(volume.require("options.path")?)), ("type", kind)]))
        }
        "nfs" => Ok(json!({"path": volume.require("options.path")?, "server": volume.require("options.server")?})),
        CLAIM => {
            let pattern = volume.require("options.claimName")?;
            let name = match job.role {
                Role::Driver => pattern.replace(ON_DEMAND, &format!("{}-driver-pvc-{index}", job.name_prefix)),
                Role::Executor => pattern
                    .replace(ON_DEMAND, &format!("{}-pvc-{index}", executor::pod_name(context, job)))
                    .replace("SPARK_EXECUTOR_ID", context.executor_id),
            };
            if volume.creates_claim() {
                let claim = claim(context, job, volume, extras)?;
                extras.before.push(object("PersistentVolumeClaim", &name, claim));
            } else if pattern.contains(ON_DEMAND) {
                let unmade = Error::at(
                    volume.key("options.claimName"),
                    "names a claim that nothing creates, so the pod would wait for ever",
                );
                return Err(unmade.fix("set options.storageClass and options.sizeLimit too"));
            }
            let mut source = json!({"claimName": name});
            if volume.conf.flag(&volume.key("mount.readOnly"))? == Some(true) {
                source["readOnly"] = json!(true);
            }
            Ok(source)
        }
        other => Err(Error::at(volume.key("mount.path"), format!("Spark has no volume kind {other}"))
            .fix("use emptyDir, hostPath, nfs or persistentVolumeClaim, or put the volume in a pod template")),
    }
}

fn claim(
    context: Context<'_>,
    job: &Job,
    volume: &Volume<'_>,
    extras: &mut Extras,
) -> Result<Value> {
    let is_legacy = job
        .conf
        .flag("spark.kubernetes.legacy.useReadWriteOnceAccessMode")?;
    let access = if is_legacy.unwrap_or(!context.has(Since::READ_WRITE_ONCE_POD)) {
        "ReadWriteOnce"
    } else {
        "ReadWriteOncePod"
    };
    let labels = volume
        .extra(context, "label.", extras)
        .into_iter()
        .chain([(APP_ID_LABEL, job.app_id.as_str())]);
    Ok(json!({
        "metadata": {"labels": string_map(labels), "annotations": string_map(volume.extra(context, "annotation.", extras))},
        "spec": {
            "accessModes": [access],
            "storageClassName": volume.get("options.storageClass"),
            "resources": {"requests": {"storage": volume.size()?}},
        },
    }))
}
