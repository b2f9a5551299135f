//! JVM options that Spark refuses.

use firesteel_core::{Conf, Error, Result, Role, keys};
use firesteel_job::formats::java;

pub(super) fn of_driver(conf: &Conf) -> Result<()> {
    refuse_heap_size(conf, Role::Driver)
}

pub(super) fn of_executors(conf: &Conf) -> Result<()> {
    refuse_heap_size(conf, Role::Executor)?;
    let fix = "set Spark's keys with --conf";
    refuse_option(conf, Role::Executor, "-Dspark", fix)
}

fn refuse_heap_size(conf: &Conf, role: Role) -> Result<()> {
    let fix = format!("set the heap with {}", keys::MEMORY.of(role));
    refuse_option(conf, role, "-Xmx", &fix)
}

/// Refuses any option of the role's that begins with `banned`.
fn refuse_option(conf: &Conf, role: Role, banned: &str, fix: &str) -> Result<()> {
    for key in [keys::EXTRA_JAVA_OPTIONS, keys::DEFAULT_JAVA_OPTIONS] {
        let key = key.of(role);
        let options = java::split_options(conf.get(key).unwrap_or_default());
        if options.iter().any(|option| option.starts_with(banned)) {
            let message = format!("has a {banned} option, which Spark refuses");
            return Err(Error::at(key, message).fix(fix));
        }
    }
    Ok(())
}
