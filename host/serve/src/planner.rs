//! From a request to its plan. A request sees nothing of the server's machine.

use firesteel_core::{DeployMode, Error, Result, Role, keys};
use firesteel_job::objects::items;
use firesteel_job::{
    Action, Application, Arguments, Environment, Problems, Settings, SparkVersion, names,
};
use firesteel_loader::Registry;
use firesteel_plan::Plan;
use firesteel_storage::read_and_plan;
use serde_json::Value;
use uuid::Uuid;

use crate::contract::Submission;

/// On the driver pod, so that a repeat is recognised after a restart or by another replica.
pub(crate) const ID_ANNOTATION: &str = "firesteel/submission-id";

pub(crate) struct Planner {
    /// The value of `spark.master` for every job.
    pub master: String,
    pub registry: Registry,
    /// Where jobs may run. Empty for all.
    pub namespaces: Vec<String>,
    pub spark_version: Option<String>,
}

impl Planner {
    /// `settings` gets the job's conf even on failure, so that problems can be traced to it.
    pub async fn plan(
        &self,
        submission: Submission,
        settings: &mut Settings,
        problems: &mut Problems,
    ) -> Result<Plan> {
        let id = &submission.submission_id;
        let arguments = Arguments::parse(submission.spark_submit_args)?;
        if arguments.action() != Action::Submit {
            let error = Error::new("only submissions are served");
            return Err(error.fix("drop --kill, --status or --version"));
        }
        let mut environment = Environment::sealed();
        *settings = Settings::gather(&arguments, &environment, None, problems)?;
        self.add_server_keys(id, settings)?;
        if let Some(template) = &submission.driver_pod_template {
            add_template(Role::Driver, template, settings, &mut environment);
        }
        if let Some(template) = &submission.executor_pod_template {
            add_template(Role::Executor, template, settings, &mut environment);
        }

        let asked_version = self.spark_version.as_deref();
        let version = SparkVersion::choose(asked_version, &settings.conf, &environment, problems)?;
        let mut application =
            Application::new(&arguments, settings, &environment, version, problems)?;
        if application
            .effective_conf
            .get(keys::DRIVER_POD_NAME)
            .is_none()
        {
            let name = driver_pod_name(&application.name, id);
            application.set(keys::DRIVER_POD_NAME, &name);
        }
        let plan = read_and_plan(application, &self.registry, problems).await;
        self.require_allowed(plan.application.namespace())?;
        Ok(plan)
    }

    fn add_server_keys(&self, submission_id: &str, settings: &mut Settings) -> Result<()> {
        let origin = || "the server".to_owned();
        settings.set(keys::MASTER, &self.master, origin());
        if settings.conf.get(keys::DEPLOY_MODE).is_none() {
            settings.set(keys::DEPLOY_MODE, "cluster", origin());
        }
        if settings.deploy_mode()? == DeployMode::Client {
            let error = Error::at(keys::DEPLOY_MODE, "would run the driver in the server");
            return Err(error.fix("use cluster"));
        }
        let annotation_key = format!("{}{ID_ANNOTATION}", keys::ANNOTATION_PREFIX.driver);
        settings.set(&annotation_key, submission_id, origin());
        Ok(())
    }

    fn require_allowed(&self, namespace: &str) -> Result<()> {
        let is_listed = self.namespaces.iter().any(|allowed| allowed == namespace);
        if is_listed || self.namespaces.is_empty() {
            return Ok(());
        }
        let message = format!("this server does not submit to {namespace:?}");
        Err(Error::at(keys::NAMESPACE, message).fix("add it to the server's --namespace"))
    }
}

/// Makes a request's template a file of `environment`, named after its field in the request.
fn add_template(
    role: Role,
    template: &Value,
    settings: &mut Settings,
    environment: &mut Environment,
) {
    let name = format!("{role}_pod_template");
    // The operator names the container only when it passes files.
    let usual = names::spark_container(role);
    let containers = items(&template["spec"]["containers"]);
    let has_usual = containers
        .iter()
        .any(|container| container["name"] == usual);
    let container_key = keys::POD_TEMPLATE_CONTAINER.of(role);
    if has_usual && settings.conf.get(container_key).is_none() {
        settings.set(container_key, &usual, name.clone());
    }
    settings.set(keys::POD_TEMPLATE_FILE.of(role), &name, name.clone());
    environment.inline_files.insert(name, template.to_string());
}

/// The same name for every repeat of a submission, so that the API server lets only one through.
fn driver_pod_name(app_name: &str, submission_id: &str) -> String {
    let digest = Uuid::new_v5(&Uuid::nil(), submission_id.as_bytes());
    let digest = digest.simple().to_string();
    format!("{}-driver", names::prefix(app_name, &digest[..16]))
}
