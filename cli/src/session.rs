//! What `submit`, `render` and `check` share: from a command line to a plan and a connection.

use firesteel_cluster::{Api, Client};
use firesteel_core::abi::Library;
use firesteel_core::{Conf, Error, Result};
use firesteel_job::{
    Application, Arguments, Destination, Environment, Manifest, Problem, Problems, Secrets,
    Settings, SparkVersion,
};
use firesteel_loader::{PLUGIN_PATH, Registry, split_plugin_path};
use firesteel_plan::Plan;
use firesteel_sandbox::{Node, Sandbox};
use firesteel_storage::read_and_plan;

use crate::options::{Connection, Job, PluginDirs};
use crate::{output, sandbox_node};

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
    let mut directories = Vec::new();
    for given in &dirs.plugin_dir {
        if !environment.path(given).is_dir() {
            let error = Error::new(format!(
                "--plugin-dir {} is not a directory",
                given.display()
            ));
            return Err(error.fix("name the directory that holds the plugin libraries"));
        }
        if !given.as_os_str().is_empty() {
            directories.push(environment.path(given));
        }
    }
    let on_path = split_plugin_path(environment.get(PLUGIN_PATH).unwrap_or_default().as_ref());
    directories.extend(on_path.iter().map(|directory| environment.path(directory)));
    Ok(Registry::new(directories, bundled()))
}

#[derive(Default)]
pub struct Session {
    pub arguments: Arguments,
    pub environment: Environment,
    pub settings: Settings,
    pub problems: Problems,
    /// The API server that was last connected to.
    pub url: String,
    manifest: Option<Manifest>,
    pub plugin_path: std::ffi::OsString,
    pub sandbox: Option<Sandbox>,
}

impl Session {
    pub fn read(&mut self, job: &Job) -> Result<()> {
        self.arguments = Arguments::parse(job.words.clone())?;
        self.environment = Environment::of_process()?;
        self.environment.load_spark_env()?;
        let Self {
            arguments,
            environment,
            problems,
            ..
        } = self;
        self.manifest = job
            .filename
            .as_ref()
            .map(|file| Manifest::read(file, arguments, environment, problems))
            .transpose()?;
        self.settings = Settings::gather(
            &self.arguments,
            &self.environment,
            self.manifest.as_ref().map(|manifest| &manifest.settings),
            &mut self.problems,
        )?;
        let secrets = Secrets::of(&self.settings.conf);
        for (key, value) in self
            .settings
            .conf
            .iter()
            .filter(|_| tracing::enabled!(tracing::Level::DEBUG))
        {
            // JVM options and URLs often hold a credential.
            let is_plain =
                !secrets.includes(key) && !value.contains(['=', '@', '?']) && !key.contains("Env.");
            tracing::debug!("{key}={}", if is_plain { value } else { "<hidden>" });
        }
        Ok(())
    }

    pub fn version(&mut self, job: &Job) -> Result<SparkVersion> {
        let in_manifest = self
            .manifest
            .as_ref()
            .and_then(|manifest| manifest.spark_version.as_deref());
        SparkVersion::choose(
            job.spark_version.as_deref().or(in_manifest),
            &self.settings.conf,
            &self.environment,
            &mut self.problems,
        )
    }

    pub async fn plan(&mut self, job: &Job) -> Result<Plan> {
        let (registry, version) = (
            registry(&job.plugins, &self.environment)?,
            self.version(job)?,
        );
        self.plugin_path = registry.path();
        self.manifest
            .iter()
            .for_each(|manifest| manifest.adapt(&version, &mut self.settings, &mut self.problems));
        let application = Application::new(
            &self.arguments,
            &self.settings,
            &self.environment,
            version,
            &mut self.problems,
        )?;
        Ok(read_and_plan(application, &registry, &mut self.problems).await)
    }

    /// Where nothing names a master, takes the one that `kubectl` would.
    pub fn assume_master(&mut self) -> Result<()> {
        if self.settings.conf.get("spark.master").is_none() {
            let url = firesteel_cluster::default_url(&self.settings.conf, &self.environment)?;
            self.settings.set(
                "spark.master",
                &format!("k8s://{url}"),
                "the kubeconfig".to_owned(),
            );
        }
        Ok(())
    }

    pub async fn connect_without_job(&mut self, connection: &Connection) -> Result<Api> {
        let mut job = connection.conf.as_job();
        job.words.extend(
            connection
                .master
                .iter()
                .map(|master| format!("--master={master}")),
        );
        self.read(&job)?;
        self.assume_master()?;
        self.connect(&self.settings.conf.clone()).await
    }

    pub async fn connect(&mut self, conf: &Conf) -> Result<Api> {
        match self.settings.destination()? {
            Destination::Kubernetes(url) => {
                self.url = url;
                Api::connect(&self.url, Client::SUBMISSION, conf, &self.environment, None).await
            }
            Destination::Sandbox => {
                let installation =
                    sandbox_node::installation(&self.environment, &self.plugin_path, true)?;
                tracing::info!(
                    "Using the sandbox, a stand-in for a cluster: {}, and nothing outlives this command",
                    sandbox_node::fate_of_pods(&installation)
                );
                let sandbox = self.sandbox.insert(
                    Sandbox::start(0, installation.map_or(Node::Trusting, Node::Spark)).await?,
                );
                self.url = sandbox.url();
                Api::connect(
                    &self.url,
                    Client::SUBMISSION,
                    conf,
                    &self.environment,
                    Some(&sandbox.kubeconfig()),
                )
                .await
            }
            Destination::Elsewhere => Err(Error::at(
                "spark.master",
                "does not name a Kubernetes cluster",
            )
            .fix("pass --master k8s://HOST:PORT, or --master sandbox")),
        }
    }

    /// The problems that were found since the last call, each with its origin.
    pub fn take_problems(&mut self) -> Vec<Problem> {
        self.problems
            .take()
            .into_iter()
            .map(|problem| self.settings.annotate(problem))
            .collect()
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
