//! The objects that a submission will create, built by folding the steps over both roles' pods.

use firesteel_core::allocator::PodAllocator;
use firesteel_core::keys::ALLOCATOR;
use firesteel_core::{Conf, DeployMode, Error, Job, Result, Role, SparkPod};
use firesteel_job::objects::{items, owned_by, owner_reference};
use firesteel_job::{
    Application, Problems, ProfileRequests, conf_of_profile, has_executors, names,
};
use serde_json::{Value, json};

use crate::fold::executors::{self, Executors};
use crate::fold::{Built, Fold};
use crate::inputs::Inputs;
use crate::selection::{Runtime, Selection};
use crate::steps::{self, Context, conf_map, template_map};

/// Everything that a submission will do. It is sound only if no error was found in making it.
pub struct Plan {
    pub application: Application,
    /// Absent in client mode.
    pub driver: Option<Built>,
    /// The first executor.
    pub executor: Built,
    pub initial_executors: u32,
    /// Objects that must exist before the driver pod.
    pub before: Vec<Value>,
    pub after: Vec<Value>,
    /// Objects that steps count on finding in the cluster, each with the step's name.
    pub expected: Vec<(String, Value)>,

    /// The conf that is written for the driver, with what the steps have added.
    pub driver_conf: Conf,
    /// The executor template that the driver needs in place of the user's, if that will not do.
    pub rewritten_template: Option<String>,
    pub inputs: Inputs,
    executor_job: Job,
    executor_template: SparkPod,
    jvm_steps: Vec<firesteel_loader::Entry>,
    runtime: Runtime,
}

impl Plan {
    pub(crate) fn build(
        mut application: Application,
        selection: &Selection,
        inputs: Inputs,
        problems: &mut Problems,
    ) -> Self {
        shorten_executor_names(&mut application);
        selection.hide_from_driver(&mut application);

        let context = Context {
            application: &application,
            inputs: &inputs,
            executor_id: "1",
            profile: 0,
        };
        let mut fold = Fold::new(context, problems);
        let mut driver =
            (application.mode == DeployMode::Cluster).then(|| fold.build_driver(&selection.driver));
        let executors = Executors::build(&mut fold, selection);
        let (executor_job, initial_executors) = (fold.job.clone(), fold.job.initial_executors);
        if let Some(driver) = &mut driver {
            fold.job.executor = has_executors(&fold.job.conf).then(|| executors.built.pod.clone());
            fold.finish_driver(driver, &selection.driver);
        }

        let Fold {
            driver_conf,
            mut before,
            mut after,
            expected,
            job,
            ..
        } = fold;
        let rewritten_template = executors.rewritten_template(&inputs);
        if driver.is_some() {
            before.push(conf_map::for_driver(context, &driver_conf));
            if inputs.needs_executor_template
                && !steps::excludes(&job.conf, Role::Driver, "PodTemplateConfigMapStep")
            {
                let users = inputs
                    .executor_template
                    .as_ref()
                    .map(|template| template.text.as_str());
                before.push(template_map::object(
                    &job.name_prefix,
                    rewritten_template.as_deref().or(users).unwrap_or_default(),
                ));
            }
        }
        for object in before.iter_mut().chain(&mut after) {
            object["metadata"]["namespace"] = json!(job.namespace);
        }
        Self {
            driver,
            executor: executors.built,
            initial_executors,
            before,
            after,
            expected,
            driver_conf,
            rewritten_template,
            executor_job,
            executor_template: executors.template,
            jvm_steps: selection.in_jvm.clone(),
            runtime: selection.runtime.clone(),
            application,
            inputs,
        }
    }

    /// The driver's objects in the order of their creation, as they are once it has succeeded.
    pub fn driver_objects(&self) -> Vec<Value> {
        let Some(pod) = self.driver.as_ref().map(|driver| driver.pod.to_pod()) else {
            return Vec::new();
        };
        let owned = |object: &Value| owned_by(object.clone(), &pod["metadata"]);
        self.before
            .iter()
            .map(owned)
            .chain([pod.clone()])
            .chain(self.after.iter().map(owned))
            .collect()
    }

    /// The pod that Spark's driver would create for an executor, and its claims.
    pub fn executor_objects(&self, id: u32) -> Vec<Value> {
        // Whatever can go wrong here was reported for the first executor.
        let (pod, claims) = self.executor_of_profile(
            &id.to_string(),
            0,
            &ProfileRequests::new(),
            &mut Problems::default(),
        );
        [pod].into_iter().chain(claims).collect()
    }

    pub fn executor_of_profile(
        &self,
        id: &str,
        profile: u32,
        requests: &ProfileRequests,
        problems: &mut Problems,
    ) -> (Value, Vec<Value>) {
        let context = Context {
            application: &self.application,
            inputs: &self.inputs,
            executor_id: id,
            profile,
        };
        let (mut job, mut template) = (self.executor_job.clone(), self.executor_template.clone());
        if profile != 0 {
            job.conf = conf_of_profile(&job.conf, requests);
            template.container["resources"] = json!({});
        }
        let (built, claims) =
            executors::as_spark_would(context, &job, &template, &self.jvm_steps, problems);
        let driver = match &self.application.running {
            Some(running) => running.pod.clone(),
            None => self
                .effective_conf()
                .get("spark.kubernetes.driver.pod.name")
                .map(|name| json!({"name": name})),
        };
        let mut pod = built.pod.to_pod();
        let driver_owns_claims = self
            .effective_conf()
            .flag("spark.kubernetes.driver.ownPersistentVolumeClaim")
            != Ok(Some(false));
        let claim_owner = driver
            .clone()
            .filter(|_| driver_owns_claims)
            .unwrap_or_else(|| pod["metadata"].clone());
        if let Some(driver) = driver {
            let owners = items(&pod["metadata"]["ownerReferences"]).iter().cloned();
            pod["metadata"]["ownerReferences"] = owners.chain([owner_reference(&driver)]).collect();
        }
        let claims = claims.into_iter().map(|mut claim| {
            claim["metadata"]["namespace"] = json!(self.application.namespace());
            owned_by(claim, &claim_owner)
        });
        (pod, claims.collect())
    }

    /// A new value of the job's allocator plugin.
    pub fn allocator(&self) -> Result<Box<dyn PodAllocator>> {
        let plugin = self
            .runtime
            .allocator
            .as_ref()
            .ok_or_else(|| Error::at(ALLOCATOR, "does not name a plugin"))?;
        plugin.library.allocator(plugin.index, &self.executor_job)
    }

    /// Whether the JVMs will call firesteel, and so need its jar.
    pub fn needs_bridge(&self) -> bool {
        self.driver_conf
            .iter()
            .any(|(_, value)| value.contains("firesteel.spark."))
    }

    /// [`Self::driver_conf`] as the running driver will read it.
    pub fn effective_conf(&self) -> &Conf {
        &self.executor_job.conf
    }
}

/// The driver derives executor names itself, and fails if the application's name is too long.
fn shorten_executor_names(application: &mut Application) {
    const KEY: &str = "spark.kubernetes.executor.podNamePrefix";
    let derived = names::spark_prefix(&application.name, &application.short_id);
    if application.effective_conf.get(KEY).is_none() && derived.len() > names::EXECUTOR_PREFIX_MAX {
        application.set(KEY, &application.name_prefix.clone());
    }
}
