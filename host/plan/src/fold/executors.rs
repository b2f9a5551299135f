//! Executor pods, which a stock driver builds from a template and the conf.
//!
//! A plugin step sees the pod as Spark would build it. Its change is repeated on the template, the
//! pod is built again from that, and whatever did not survive is an error.

use firesteel_core::contract::Stage;
use firesteel_core::rebase::rebase;
use firesteel_core::{Conf, Error, Job, Result, Role, SparkPod};
use firesteel_job::objects::{items, text};
use firesteel_job::{Problems, Severity, has_executors};
use firesteel_loader::Entry;
use serde_json::Value;

use super::{Built, Fold, StepTrace, changes, repair};
use crate::inputs::Inputs;
use crate::selection::Selection;
use crate::steps::Context;

pub struct Executors {
    pub built: Built,
    pub template: SparkPod,
    is_changed: bool,
}

impl Executors {
    pub fn build(fold: &mut Fold<'_>, selection: &Selection) -> Self {
        let Built {
            pod: mut template,
            trace: prepared,
        } = fold.prepare(Role::Executor, &selection.executor);
        repair::repair_for_executors(fold.context, &fold.job, &mut template, fold.problems);
        let mut built = as_spark_would(
            fold.context,
            &fold.job,
            &template,
            &selection.in_jvm,
            fold.problems,
        )
        .0;
        built.trace.splice(0..0, prepared);
        for stage in [Stage::Apply, Stage::Finish] {
            fold.count_executors();
            for plugin in &selection.executor {
                let (given, traced) = (built.pod.clone(), built.trace.len());
                fold.run_plugin(plugin, stage, &mut built);
                let Some(trace) = built.trace.get(traced) else {
                    continue;
                };
                rebase(&given.pod, &built.pod.pod, &mut template.pod);
                rebase(
                    &given.container,
                    &built.pod.container,
                    &mut template.container,
                );
                let rebuilt = as_spark_would(
                    fold.context,
                    &fold.job,
                    &template,
                    &selection.in_jvm,
                    fold.problems,
                )
                .0
                .pod;

                let mut errors = lost_changes(trace, &built.pod, &rebuilt);
                errors.extend(
                    fold.job
                        .require_cluster_mode()
                        .err()
                        .filter(|_| !trace.objects.is_empty()),
                );
                for error in errors {
                    fold.problems
                        .add_from(&plugin.descriptor.name, Severity::Error, error);
                }
                built.pod = rebuilt;
            }
        }
        Self {
            built,
            is_changed: template != fold.context.inputs.template_pod(Role::Executor),
            template,
        }
    }

    /// As JSON, which every Spark reads the same way.
    pub fn rewritten_template(&self, inputs: &Inputs) -> Option<String> {
        let users_will_do = inputs
            .executor_template
            .as_ref()
            .map_or(!inputs.needs_executor_template, |template| {
                template.is_portable
            });
        if users_will_do && !self.is_changed {
            return None;
        }
        // Spark's container goes first, where Spark finds it with or without a name to look for.
        let mut pod = self.template.pod.clone();
        let sidecars = items(&pod["spec"]["containers"]).iter().cloned();
        pod["spec"]["containers"] = [self.template.container.clone()]
            .into_iter()
            .chain(sidecars)
            .collect();
        Some(format!("{pod:#}\n"))
    }
}

/// The pod and the claims that the driver would make. `in_jvm` stand in for Spark's own optional steps.
pub fn as_spark_would(
    context: Context<'_>,
    job: &Job,
    template: &SparkPod,
    in_jvm: &[Entry],
    problems: &mut Problems,
) -> (Built, Vec<Value>) {
    let mut fold = Fold::for_job(context, job.clone(), problems);
    let mut built = fold.run_built_in(Built {
        pod: template.clone(),
        trace: Vec::new(),
    });
    for plugin in in_jvm {
        fold.run_plugin(plugin, Stage::Apply, &mut built);
    }
    (built, fold.before)
}

fn lost_changes(trace: &StepTrace, wanted: &SparkPod, rebuilt: &SparkPod) -> Vec<Error> {
    let differences = changes::between(wanted, rebuilt);
    let lost = trace.changes.iter().filter(|change| {
        differences
            .iter()
            .any(|difference| change.touches(&difference.path))
    });
    let mut errors: Vec<Error> = lost
        .map(|change| {
            Error::new(format!(
                "changes {} of executors, which Spark's driver would overwrite",
                change.path
            ))
            .fix("have the step set the conf key for that field, through `extras.conf`")
        })
        .collect();
    // The template's variables come before Spark's, so they cannot refer to them.
    let variables = items(&rebuilt.container["env"]);
    for (index, variable) in variables.iter().enumerate() {
        let name = text(&variable["name"]);
        let refers_to = |later: &&Value| {
            text(&variable["value"]).contains(&format!("$({})", text(&later["name"])))
        };
        if trace
            .changes
            .iter()
            .any(|change| change.touches(&format!("container.env[{name}]")))
            && let Some(later) = variables[index + 1..].iter().find(refers_to)
        {
            let message = format!(
                "sets {name} from $({}), which executors define only later",
                text(&later["name"])
            );
            errors.push(Error::new(message).fix(format!(
                "have the step set spark.executorEnv.{name}, through `extras.conf`"
            )));
        }
    }
    errors
}

pub fn initial_count(conf: &Conf) -> Result<u32> {
    let instances = conf.count("spark.executor.instances")?;
    if !has_executors(conf) {
        return Ok(0);
    }
    if conf.flag("spark.dynamicAllocation.enabled")? != Some(true) {
        return Ok(instances.unwrap_or(2));
    }
    let bounds = [
        conf.count("spark.dynamicAllocation.minExecutors")?,
        conf.count("spark.dynamicAllocation.initialExecutors")?,
    ];
    Ok(bounds
        .into_iter()
        .chain([instances])
        .flatten()
        .max()
        .unwrap_or(0))
}
