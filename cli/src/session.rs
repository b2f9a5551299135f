//! What `submit`, `render` and `check` share: from a command line to a plan and a connection.

use firesteel_core::abi::Library;
use firesteel_core::{Conf, Error, Result};
use firesteel_host::cluster::{self, Api, Client};
use firesteel_host::job::{Application, Arguments, Destination, Environment, Settings, SparkVersion, is_secret};
use firesteel_host::plan::Plan;
use firesteel_host::plugins::Registry;
use firesteel_host::{Problem, Problems};
use firesteel_sandbox::{Node, Sandbox};

use crate::command_line::{Job, PluginDirs};
use crate::output;

fn bundled() -> Vec<Library> {
    #[cfg(feature = "bundled")]
    return vec![
        firesteel_volcano::plugins(),
        firesteel_yunikorn::plugins(),
        firesteel_coscheduling::plugins(),
        firesteel_emr::plugins(),
        firesteel_allocators::plugins(),
        firesteel_local_disk::plugins(),
        firesteel_celeborn::plugins(),
    ];
    #[cfg(not(feature = "bundled"))]
    Vec::new()
}

pub fn registry(dirs: &PluginDirs, environment: &Environment) -> Result<Registry> {
    Registry::new(&dirs.plugin_dir, environment, bundled())
}

#[derive(Default)]
pub struct Session {
    pub arguments: Arguments,
    pub environment: Environment,
    pub settings: Settings,
    pub problems: Problems,
    pub plugin_path: std::ffi::OsString,
    pub sandbox: Option<Sandbox>,
}

impl Session {
    pub fn read(&mut self, job: &Job) -> Result<()> {
        self.arguments = Arguments::parse(job.words.clone())?;
        self.environment = Environment::of_process()?;
        self.environment.load_spark_env()?;
        self.settings = Settings::gather(&self.arguments, &self.environment, &mut self.problems)?;
        for (key, value) in self.settings.conf.iter() {
            // Only these are sure to hold no credential: JVM options and URLs often do.
            let is_plain = !is_secret(key) && !value.contains(['=', '@', '?']) && !key.contains("Env.");
            tracing::debug!("{key}={}", if is_plain { value } else { "<hidden>" });
        }
        Ok(())
    }

    pub fn version(&mut self, job: &Job) -> Result<SparkVersion> {
        SparkVersion::choose(job.spark_version.as_deref(), &self.settings.conf, &self.environment, &mut self.problems)
    }

    pub async fn plan(&mut self, job: &Job) -> Result<Plan> {
        let (registry, version) = (registry(&job.plugins, &self.environment)?, self.version(job)?);
        self.plugin_path = registry.path();
        let application =
            Application::new(&self.arguments, &self.settings, &self.environment, version, &mut self.problems)?;
        Ok(Plan::make(application, &registry, &mut self.problems).await)
    }

    pub async fn connect(&mut self, conf: &Conf) -> Result<Api> {
        match self.settings.destination()? {
            Destination::Kubernetes(url) => {
                cluster::connect(&url, Client::SUBMISSION, conf, &self.environment, None).await
            }
            Destination::Sandbox => {
                let installation = crate::commands::sandbox::installation(&self.environment, &self.plugin_path, true)?;
                tracing::info!(
                    "Using the sandbox, a stand-in for a cluster: {}, and nothing outlives this command",
                    crate::commands::sandbox::fate_of_pods(&installation)
                );
                let sandbox =
                    self.sandbox.insert(Sandbox::start(0, installation.map_or(Node::Trusting, Node::Spark)).await?);
                cluster::connect(
                    &sandbox.url(),
                    Client::SUBMISSION,
                    conf,
                    &self.environment,
                    Some(&sandbox.kubeconfig()),
                )
                .await
            }
            Destination::Elsewhere => Err(Error::at("spark.master", "does not name a Kubernetes cluster")
                .fix("pass --master k8s://HOST:PORT, or --master sandbox")),
        }
    }

    /// The problems that were found since the last call, each with its origin.
    pub fn take_problems(&mut self) -> Vec<Problem> {
        self.problems.take().into_iter().map(|problem| self.settings.annotate(problem)).collect()
    }

    /// Prints them, and says whether the job can go on.
    pub fn report(&mut self) -> bool {
        let is_sound = !self.problems.has_errors();
        self.take_problems().iter().for_each(output::problem);
        is_sound
    }

    /// Reports a command's outcome, and returns the exit code.
    pub fn conclude(mut self, outcome: Result<u8>) -> u8 {
        let code = self.problems.note(outcome).unwrap_or(1);
        self.report();
        code
    }
}
