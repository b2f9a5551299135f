//! Holds a job's conf to the table of known keys.

mod reference;
mod table;

use std::time::Duration;

use firesteel_core::{Conf, Error, Quantity, Result, Role, SizeUnit};

use self::table::Kind::{self, Count, Cpu, Factor, Flag, Heap, OneOf, Positive, Size, Text, Time};
use self::table::{FAMILIES, REMOVED, credential_keys, for_each_role, typed_keys};
use crate::problem::{attribute_to, nearest};
use crate::{Environment, Problems, Since, SparkVersion};

pub use self::reference::reference;

pub const KUBERNETES: &str = "spark.kubernetes.";
pub const OWN: &str = "spark.firesteel.";

/// `spark.kubernetes.ROLE.` and the rest of a key.
pub fn of(role: Role, rest: &str) -> String {
    format!("{KUBERNETES}{role}.{rest}")
}

/// The conf as this Spark would read it: references resolved, and without keys that it is too old
/// for. A bad value is reported and left out, so that the checks which follow can still run.
pub fn effective(
    written: &Conf,
    version: &SparkVersion,
    environment: &Environment,
    problems: &mut Problems,
) -> Conf {
    let mut conf = written.clone();
    for (key, kind, since) in typed_keys() {
        let Some(value) = conf.remove(&key) else {
            continue;
        };
        // Our allocators read Spark's newest keys under any Spark.
        let is_for_allocator =
            key.starts_with("spark.kubernetes.allocation.max") || key.ends_with(".podDeletionCost");
        let is_read = version.has(since) || (is_for_allocator && names_own_allocator(written));
        if !is_read {
            let ignored = format!("Spark {version} ignores this key, which came with {since}");
            problems.warn(
                Error::at(key, ignored)
                    .fix("remove it, or pass --spark-version if the image is newer"),
            );
            continue;
        }
        conf.set(&key, resolve(&value, written, environment, &mut 64));
        if problems.note(check(&conf, &key, kind, version)).is_none() {
            conf.remove(&key);
        }
    }
    conf
}

fn names_own_allocator(conf: &Conf) -> bool {
    conf.flag("spark.firesteel.allocator.native") == Ok(Some(true))
        || conf
            .get("spark.kubernetes.allocation.pods.allocator")
            .is_some_and(|name| {
                !matches!(name, "direct" | "statefulset") && !name.starts_with("org.")
            })
}

/// Replaces `${spark.key}` and `${env:NAME}`. What is unknown stays as written, as does all that
/// follows once `budget` references have been replaced, which ends a cycle.
fn resolve(value: &str, conf: &Conf, environment: &Environment, budget: &mut u32) -> String {
    let (mut resolved, mut rest) = (String::new(), value);
    while let Some((before, (name, after))) = rest
        .split_once("${")
        .and_then(|(before, tail)| Some((before, tail.split_once('}')?)))
    {
        let found = match name.split_once(':') {
            // Most keys are read in the driver, which has its own variables.
            Some(("env", variable)) => environment
                .get(variable)
                .or(conf.get(&format!("{KUBERNETES}driverEnv.{variable}"))),
            Some(_) => None,
            None => conf.get(name),
        };
        resolved.push_str(before);
        match found.filter(|_| *budget > 0) {
            Some(found) => {
                *budget -= 1;
                resolved.push_str(&resolve(found, conf, environment, budget));
            }
            None => resolved.push_str(&format!("${{{name}}}")),
        }
        rest = after;
    }
    resolved + rest
}

fn check(conf: &Conf, key: &str, kind: Kind, version: &SparkVersion) -> Result<()> {
    let text = conf.require(key)?;
    let require = |holds: bool, fix: &str| match holds {
        true => Ok(()),
        false => Err(Error::at(key, format!("{text:?} is not a valid value")).fix(fix)),
    };
    match kind {
        Text => Ok(()),
        Flag => conf.flag(key).map(drop),
        Count => conf.count(key).map(drop),
        Positive => require(conf.count(key)? != Some(0), "use 1 or more"),
        Factor => require(
            conf.number(key)? >= Some(0.0),
            "use a number that is not negative",
        ),
        Time => conf.duration(key, Duration::ZERO).map(drop),
        Cpu => text
            .parse::<Quantity>()
            .map(drop)
            .map_err(attribute_to(key)),
        OneOf(choices) => require(
            choices.contains(&text),
            &format!("use one of: {}", choices.join(" ")),
        ),
        Size | Heap => {
            let (bytes, is_heap) = (conf.bytes(key, SizeUnit::MiB)?, matches!(kind, Heap));
            let suffix_works =
                !text.contains(['i', 'I']) || (version.has(Since::KIBI_SUFFIXES) && !is_heap);
            require(
                suffix_works,
                "use the JVM's units, which are binary already: 4g, not 4Gi",
            )?;
            require(!is_heap || bytes != Some(0), "use a size above zero")
        }
    }
}

/// Warns of `spark.kubernetes.*` and `spark.firesteel.*` keys that nothing reads.
pub fn warn_of_unknown(conf: &Conf, plugin_keys: &[&str], problems: &mut Problems) {
    let own: Vec<String> = typed_keys()
        .map(|(key, ..)| key)
        .chain(credential_keys())
        .collect();
    let known: Vec<&str> = own
        .iter()
        .map(String::as_str)
        .chain(plugin_keys.iter().copied())
        .collect();
    let families: Vec<String> = FAMILIES
        .iter()
        .flat_map(|family| for_each_role(KUBERNETES, family))
        .collect();
    let is_read =
        |key: &str| known.contains(&key) || families.iter().any(|family| key.starts_with(family));
    let is_ours = |key: &str| {
        key.starts_with("spark.kub")
            || key.starts_with(OWN)
            || plugin_keys.iter().any(|known| same_parent(key, known))
    };
    // Each suggestion costs a comparison with every key, and nobody reads a thousand of them.
    for (key, _) in conf
        .iter()
        .filter(|(key, _)| is_ours(key) && !is_read(key))
        .take(50)
    {
        if let Some((_, fix)) = REMOVED
            .iter()
            .find(|(removed, _)| key.strip_prefix(KUBERNETES) == Some(removed))
        {
            problems.warn(Error::at(key, "Spark no longer reads this key").fix(*fix));
            continue;
        }
        let tail_after = |family: &str| {
            key.splitn(family.matches('.').count() + 1, '.')
                .last()
                .unwrap_or_default()
        };
        let in_families: Vec<String> = families
            .iter()
            .map(|family| format!("{family}{}", tail_after(family)))
            .collect();
        let fix = match nearest(
            key,
            known
                .iter()
                .copied()
                .chain(in_families.iter().map(String::as_str)),
        ) {
            Some((close, 0..=4)) => format!("did you mean {close}?"),
            _ if key.starts_with(OWN) => {
                "name the plugin that reads it, as in featureSteps, or remove it".to_owned()
            }
            _ => "remove it, unless code of your own reads it".to_owned(),
        };
        problems
            .warn(Error::at(key, "neither Spark nor this job's plugins read this key").fix(fix));
    }
}

fn same_parent(a: &str, b: &str) -> bool {
    a.rsplit_once('.')
        .map(|(parent, _)| parent)
        .filter(|parent| *parent != "spark")
        == b.rsplit_once('.').map(|(parent, _)| parent)
}
