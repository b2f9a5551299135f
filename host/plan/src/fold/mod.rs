//! Runs steps over a pod, and gathers what they add.

mod changes;
pub(crate) mod executors;
mod repair;

use firesteel_core::contract::Stage;
use firesteel_core::{Conf, Error, Extras, FeatureStep, Job, Result, Role, SparkPod, schema};
use firesteel_job::objects::title;
use firesteel_job::{Problem, Problems, Severity};
use firesteel_loader::Entry;
use serde::Serialize;
use serde_json::{Value, json};

use crate::steps::{self, Context, conf_map};

pub use self::changes::Change;

/// A finished pod, and how it came to be.
pub struct Built {
    pub pod: SparkPod,
    pub trace: Vec<StepTrace>,
}

#[derive(Clone, Debug, Serialize)]
pub struct StepTrace {
    pub step: String,
    pub is_plugin: bool,
    pub changes: Vec<Change>,
    /// The conf keys that it set.
    pub conf: Vec<String>,
    /// The objects that it added, by kind and name.
    pub objects: Vec<String>,
}

pub struct Fold<'a> {
    pub context: Context<'a>,
    pub problems: &'a mut Problems,
    pub job: Job,
    /// The conf to write for the driver.
    pub driver_conf: Conf,
    pub before: Vec<Value>,
    pub after: Vec<Value>,
    pub expected: Vec<(String, Value)>,
}

impl<'a> Fold<'a> {
    pub fn new(context: Context<'a>, problems: &'a mut Problems) -> Self {
        let mut job = context.application.job();
        job.documents = context.inputs.documents.clone();
        Self::for_job(context, job, problems)
    }

    pub fn for_job(context: Context<'a>, job: Job, problems: &'a mut Problems) -> Self {
        let driver_conf = context.application.driver_conf.clone();
        Self {
            context,
            problems,
            job,
            driver_conf,
            before: Vec::new(),
            after: Vec::new(),
            expected: Vec::new(),
        }
    }

    /// Turns to a role, and returns its template as the plugins have prepared it.
    pub fn prepare(&mut self, role: Role, plugins: &[Entry]) -> Built {
        self.job.role = role;
        let mut template = Built {
            pod: self.context.inputs.template_pod(role),
            trace: Vec::new(),
        };
        for plugin in plugins {
            self.count_executors();
            self.run_plugin(plugin, Stage::Prepare, &mut template);
        }
        self.count_executors();
        repair::apply_service_links(&self.job.conf, &mut template.pod);
        template
    }

    pub fn count_executors(&mut self) {
        self.job.initial_executors = self
            .problems
            .note(executors::initial_count(&self.job.conf))
            .unwrap_or(0);
    }

    pub fn build_driver(&mut self, plugins: &[Entry]) -> Built {
        let template = self.prepare(Role::Driver, plugins);
        let mut built = self.run_built_in(template);
        for plugin in plugins {
            self.run_plugin(plugin, Stage::Apply, &mut built);
        }
        self.run("conf directory", false, &mut built, |fold, pod, _| {
            conf_map::mount_on_driver(fold.context, pod);
            Ok(())
        });
        self.run("manifest", false, &mut built, |fold, pod, _| {
            fold.context.application.late_changes.apply(pod);
            schema::conform_container(&mut pod.container)
                .map(drop)
                .map_err(|mismatch| Error::new(format!("the manifest's driver: {mismatch}")))
        });
        built
    }

    pub fn finish_driver(&mut self, driver: &mut Built, plugins: &[Entry]) {
        self.job.role = Role::Driver;
        for plugin in plugins {
            self.run_plugin(plugin, Stage::Finish, driver);
        }
    }

    pub fn run_built_in(&mut self, template: Built) -> Built {
        let mut built = template;
        built.pod.pod["metadata"]["namespace"] = json!(self.job.namespace);
        for step in steps::built_in(self.context, self.job.role) {
            self.run(step.name, false, &mut built, |fold, pod, extras| {
                step.apply(&fold.job, pod, extras)
            });
        }
        built
    }

    pub fn run_plugin(&mut self, plugin: &Entry, stage: Stage, built: &mut Built) {
        let step = plugin.library.step(plugin.index);
        self.run(&plugin.descriptor.name, true, built, |fold, pod, extras| {
            let returned = stage.call(&step, &fold.job, pod)?;
            let checked = returned.check(stage, &fold.job, pod)?;
            *pod = checked.pod;
            *extras = checked.extras;
            Ok(())
        });
    }

    fn run(
        &mut self,
        name: &str,
        is_plugin: bool,
        built: &mut Built,
        call: impl FnOnce(&Self, &mut SparkPod, &mut Extras) -> Result<()>,
    ) {
        let (before, mut extras) = (built.pod.clone(), Extras::default());
        let failure = call(self, &mut built.pod, &mut extras).err();
        let errors = extras
            .errors
            .into_iter()
            .chain(failure)
            .map(|error| (Severity::Error, error));
        for (severity, error) in errors.chain(
            extras
                .warnings
                .into_iter()
                .map(|warning| (Severity::Warning, warning)),
        ) {
            self.problems.add(Problem {
                plugin: is_plugin.then(|| name.to_owned()),
                ..Problem::new(severity, error)
            });
        }
        for (key, value) in extras.conf.iter() {
            self.driver_conf.set(key, value);
            self.job.conf.set(key, value);
        }
        let trace = StepTrace {
            step: name.to_owned(),
            is_plugin,
            changes: changes::between(&before, &built.pod),
            conf: extras.conf.iter().map(|(key, _)| key.to_owned()).collect(),
            objects: extras
                .before
                .iter()
                .chain(&extras.after)
                .map(title)
                .collect(),
        };
        if !(trace.changes.is_empty() && trace.conf.is_empty() && trace.objects.is_empty()) {
            built.trace.push(trace);
        }
        // A step that runs for both roles may ask for the same object twice.
        for (all, added) in [
            (&mut self.before, extras.before),
            (&mut self.after, extras.after),
        ] {
            let new: Vec<Value> = added
                .into_iter()
                .filter(|object| !all.contains(object))
                .collect();
            all.extend(new);
        }
        self.expected.extend(
            extras
                .expected
                .into_iter()
                .map(|object| (name.to_owned(), object)),
        );
    }
}
