//! One request, from its arguments to a driver pod. It sees nothing of the server's machine.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use firesteel_cluster::{Api, Collection, Interrupt, Rejection};
use firesteel_core::{DeployMode, Error, Result, Role};
use firesteel_job::objects::{APP_ID_LABEL, items, text};
use firesteel_job::{
    Action, Application, Arguments, Environment, Problem, Problems, Settings, Severity,
    SparkVersion, keys, names,
};
use firesteel_loader::Registry;
use firesteel_plan::Plan;
use firesteel_storage::read_and_plan;
use serde_json::Value;

use crate::contract::{Accepted, Code, Refusal, Submission};

/// On the driver pod, so that a repeat is recognised after a restart or by another replica.
const ID_ANNOTATION: &str = "firesteel/submission-id";
const POD_NAME: &str = "spark.kubernetes.driver.pod.name";

pub struct Submitter {
    api: Api,
    master: String,
    registry: Registry,
    /// Empty for all.
    namespaces: Vec<String>,
    spark_version: Option<String>,
    /// Requests with one id take turns.
    turns: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
}

impl Submitter {
    /// Every library is loaded now, so that no request makes the server load one.
    pub fn new(
        api: Api,
        url: &str,
        registry: Registry,
        namespaces: Vec<String>,
        spark_version: Option<String>,
    ) -> Result<Self> {
        registry.entries()?;
        Ok(Self {
            api,
            master: format!("k8s://{url}"),
            registry,
            namespaces,
            spark_version,
            turns: Mutex::default(),
        })
    }

    pub(crate) async fn submit(&self, submission: Submission) -> Result<Accepted, Refusal> {
        let (id, mut problems, mut settings) = (
            submission.submission_id.clone(),
            Problems::default(),
            Settings::default(),
        );
        let plan = self.plan(submission, &mut settings, &mut problems).await;
        let plan = problems.note(plan).filter(|_| !problems.has_errors());
        let annotated = |problems: &mut Problems| {
            problems
                .take()
                .into_iter()
                .map(|problem| settings.annotate(problem))
                .collect::<Vec<_>>()
        };
        let found = annotated(&mut problems);
        let Some(plan) = plan else {
            let is_templates = |problem: &Problem| {
                problem.severity == Severity::Error
                    && problem
                        .key
                        .as_ref()
                        .is_some_and(|key| key.ends_with(".podTemplateFile"))
            };
            return Err(if found.iter().any(is_templates) {
                Code::InvalidTemplate
            } else {
                Code::InvalidArguments
            }
            .because(lines(&found)));
        };

        let turn = self.turn(&id);
        let _turn = turn.lock().await;
        let (pod, is_repeat) = match firesteel_cluster::submit(
            &self.api,
            &plan,
            &|_| {},
            &Interrupt::never(),
            &mut problems,
        )
        .await
        {
            Ok(submitted) => (submitted.pod, false),
            // Not only on a conflict: a full quota refuses a repeat before the server sees that it exists.
            Err(rejection) => match self.earlier_driver(&plan).await {
                Some(pod) => (pod, true),
                None => return Err(refusal(&id, rejection, lines(&annotated(&mut problems)))),
            },
        };
        let metadata = &pod["metadata"];
        tracing::info!(
            "Submission {id} is {}/{}",
            plan.application.namespace(),
            text(&metadata["name"])
        );
        Ok(Accepted {
            submission_id: id,
            app_name: plan.application.name.clone(),
            message: lines(&found),
            submitted_at: text(&metadata["creationTimestamp"]).to_owned(),
            spark_app_id: text(&metadata["labels"][APP_ID_LABEL]).to_owned(),
            driver_pod_name: text(&metadata["name"]).to_owned(),
            driver_pod_uid: text(&metadata["uid"]).to_owned(),
            namespace: plan.application.namespace().to_owned(),
            duplicate_submission: is_repeat,
        })
    }

    async fn plan(
        &self,
        submission: Submission,
        settings: &mut Settings,
        problems: &mut Problems,
    ) -> Result<Plan> {
        let (arguments, mut environment) = (
            Arguments::parse(submission.spark_submit_args)?,
            Environment::sealed(),
        );
        if arguments.action() != Action::Submit {
            return Err(
                Error::new("only submissions are served").fix("drop --kill, --status or --version")
            );
        }
        *settings = Settings::gather(&arguments, &environment, None, problems)?;
        let own = || "the server".to_owned();
        settings.set("spark.master", &self.master, own());
        if settings.conf.get("spark.submit.deployMode").is_none() {
            settings.set("spark.submit.deployMode", "cluster", own());
        }
        if settings.deploy_mode()? == DeployMode::Client {
            return Err(Error::at(
                "spark.submit.deployMode",
                "would run the driver in the server",
            )
            .fix("use cluster"));
        }
        settings.set(
            &keys::of(Role::Driver, &format!("annotation.{ID_ANNOTATION}")),
            &submission.submission_id,
            own(),
        );
        for (role, template) in [
            (Role::Driver, submission.driver_pod_template),
            (Role::Executor, submission.executor_pod_template),
        ] {
            let (Some(template), name) = (template, format!("{role}_pod_template")) else {
                continue;
            };
            // The operator names the container only when it passes files.
            let (container, container_key) = (
                format!("spark-kubernetes-{role}"),
                keys::of(role, "podTemplateContainerName"),
            );
            if items(&template["spec"]["containers"])
                .iter()
                .any(|own| own["name"] == container)
                && settings.conf.get(&container_key).is_none()
            {
                settings.set(&container_key, &container, name.clone());
            }
            settings.set(&keys::of(role, "podTemplateFile"), &name, name.clone());
            environment.inline_files.insert(name, template.to_string());
        }
        let version = SparkVersion::choose(
            self.spark_version.as_deref(),
            &settings.conf,
            &environment,
            problems,
        )?;
        let mut application =
            Application::new(&arguments, settings, &environment, version, problems)?;
        if application.effective_conf.get(POD_NAME).is_none() {
            // The same name for every repeat, so that the API server lets only one through.
            let digest =
                uuid::Uuid::new_v5(&uuid::Uuid::nil(), submission.submission_id.as_bytes())
                    .simple()
                    .to_string();
            application.set(
                POD_NAME,
                &format!("{}-driver", names::prefix(&application.name, &digest[..16])),
            );
        }
        let plan = read_and_plan(application, &self.registry, problems).await;
        match plan.application.namespace() {
            namespace
                if self.namespaces.is_empty()
                    || self.namespaces.iter().any(|allowed| allowed == namespace) =>
            {
                Ok(plan)
            }
            namespace => Err(Error::at(
                "spark.kubernetes.namespace",
                format!("this server does not submit to {namespace:?}"),
            )
            .fix("add it to the server's --namespace")),
        }
    }

    fn turn(&self, id: &str) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = self.turns.lock().unwrap_or_else(PoisonError::into_inner);
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(id).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(id.to_owned(), Arc::downgrade(&turn));
        turn
    }

    async fn earlier_driver(&self, plan: &Plan) -> Option<Value> {
        let sent = &plan.driver.as_ref()?.pod.pod["metadata"];
        let pod = self
            .api
            .get(
                &Collection::core("pods", Some(plan.application.namespace()))
                    .item(text(&sent["name"])),
            )
            .await
            .ok()?;
        let metadata = &pod["metadata"];
        // One that has this request's application id is what a failed rollback left.
        let is_earlier = metadata["labels"][APP_ID_LABEL] != sent["labels"][APP_ID_LABEL]
            && metadata["deletionTimestamp"].is_null();
        (is_earlier && metadata["annotations"][ID_ANNOTATION] == sent["annotations"][ID_ANNOTATION])
            .then_some(pod)
    }
}

fn lines(problems: &[Problem]) -> String {
    problems
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join("\n")
}

fn refusal(id: &str, rejection: Rejection, message: String) -> Refusal {
    match rejection.code {
        Some(409) if rejection.is_of_pod => Code::DriverExists.because(message),
        Some(400 | 422) if rejection.is_of_pod => Code::InvalidTemplate.because(message),
        Some(429) => Code::Overloaded.because(message),
        Some(403) if message.contains("exceeded quota") => Code::Internal.because(message),
        Some(400 | 403 | 404 | 409 | 413 | 422) => Code::InvalidArguments.because(message),
        // These speak of the server's own connection and credentials.
        _ => {
            tracing::warn!("submission {id} failed: {message}");
            Code::Internal.because("the API server could not be used; see the submitter's log")
        }
    }
}
