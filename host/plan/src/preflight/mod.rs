//! Finds what the API server or the driver would refuse, before anything is created.

mod conf;
mod fields;
mod objects;
mod pod;

use firesteel_core::Role;
use firesteel_job::{Problems, has_executors, keys};

use crate::plan::Plan;

pub(crate) fn check(plan: &Plan, plugin_keys: &[&str], problems: &mut Problems) {
    keys::warn_of_unknown(&plan.application.driver_conf, plugin_keys, problems);
    conf::check(plan, problems);
    if let Some(driver) = &plan.driver {
        pod::check(
            driver,
            Role::Driver,
            &plan.application.effective_conf,
            problems,
        );
    }
    if has_executors(plan.effective_conf()) {
        pod::check(
            &plan.executor,
            Role::Executor,
            &plan.application.effective_conf,
            problems,
        );
        let claims = plan
            .executor_objects(1)
            .into_iter()
            .filter(|object| object["kind"] != "Pod");
        objects::check(
            claims.collect::<Vec<_>>().iter(),
            Role::Executor,
            plan,
            problems,
        );
    }
    objects::check(
        plan.before.iter().chain(&plan.after),
        Role::Driver,
        plan,
        problems,
    );
}
