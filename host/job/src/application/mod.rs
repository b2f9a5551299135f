//! An application as the command line describes it, before any step has run.

pub(crate) mod running;

use firesteel_core::{Conf, DeployMode, Error, Job, Result};
use uuid::Uuid;

use crate::formats::jar;
use crate::late_changes::LateChanges;
use crate::{
    Arguments, Destination, Environment, Location, Problems, RunningDriver, Settings, Since,
    SparkVersion, keys, names,
};

/// The stand-in for a jar when the main class is on the image's class path.
pub const NO_RESOURCE: &str = "spark-internal";

const CLIENT_ONLY: [&str; 6] = [
    "spark-shell",
    "pyspark-shell",
    "sparkr-shell",
    "org.apache.spark.sql.hive.thriftserver.SparkSQLCLIDriver",
    "org.apache.spark.sql.hive.thriftserver.HiveThriftServer2",
    "org.apache.spark.sql.connect.service.SparkConnectServer",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    Jvm,
    Python,
    R,
}

pub struct Application {
    /// The conf as the user gave it.
    pub user_conf: Conf,
    /// The conf to write for the driver: the user's, and what submission adds to it.
    pub driver_conf: Conf,
    /// [`Self::driver_conf`] as Spark reads it: with references resolved, and without the keys that
    /// this Spark is too old for. Steps see this one.
    pub effective_conf: Conf,
    pub version: SparkVersion,
    pub mode: DeployMode,
    pub language: Language,
    pub environment: Environment,
    pub name: String,
    pub id: String,
    pub uuid: Uuid,
    /// Sixteen hex digits that make object names unique.
    pub short_id: String,
    pub name_prefix: String,
    pub resource: String,
    pub main_class: String,
    pub arguments: Vec<String>,
    pub proxy_user: Option<String>,
    pub user: String,
    pub running: Option<RunningDriver>,
    pub late_changes: LateChanges,
}

impl Application {
    pub fn new(
        arguments: &Arguments,
        settings: &Settings,
        environment: &Environment,
        version: SparkVersion,
        problems: &mut Problems,
    ) -> Result<Self> {
        let resource = arguments.resource.clone().ok_or_else(|| {
            Error::new("no application is named")
                .fix("end the command with its jar, Python file or R file, then its arguments")
        })?;
        let language = match resource.rsplit_once('.') {
            Some((_, "py")) => Language::Python,
            Some((_, "R" | "r")) => Language::R,
            _ => Language::Jvm,
        };
        let (mode, class) = (settings.deploy_mode()?, arguments.last("--class"));
        let location = Location::parse(&resource, environment);
        if matches!(location, Location::File { .. }) && resource != NO_RESOURCE {
            environment
                .require_access()
                .map_err(crate::problem::attribute_to("the application"))?;
        }
        let name = settings
            .conf
            .get("spark.app.name")
            .or(class)
            .map_or_else(|| location.file_name(), str::to_owned);
        let proxy_user = arguments.last("--proxy-user").map(str::to_owned);
        if proxy_user.is_some() && settings.conf.get("spark.kerberos.principal").is_some() {
            problems.error(
                Error::new("--proxy-user and --principal cannot be combined")
                    .fix("drop one of them"),
            );
        }

        let mut driver_conf = settings.conf.clone();
        driver_conf.set("spark.app.name", &name);
        if let Destination::Kubernetes(url) = settings.destination()? {
            driver_conf.set("spark.master", format!("k8s://{url}"));
        }
        let mut main_class = String::new();
        if mode == DeployMode::Cluster {
            driver_conf.set("spark.submit.deployMode", "cluster");
            driver_conf.remove("spark.driver.host");
            if driver_conf.get("spark.app.submitTime").is_none() {
                driver_conf.set(
                    "spark.app.submitTime",
                    jiff::Timestamp::now().as_millisecond().to_string(),
                );
            }
            if let Some(shell) = CLIENT_ONLY
                .iter()
                .find(|shell| **shell == resource || Some(**shell) == class)
            {
                return Err(Error::new(format!("{shell} cannot run in cluster mode"))
                    .fix("use --deploy-mode client"));
            }
            main_class = problems
                .note(find_main_class(language, class, &location))
                .unwrap_or_default();
        }

        let (uuid, short_id) = (Uuid::new_v4(), short_id());
        let given_id = driver_conf
            .get("spark.app.id")
            .filter(|_| mode == DeployMode::Client);
        Ok(Self {
            effective_conf: keys::effective(&driver_conf, &version, environment, problems),
            id: given_id.map_or_else(|| format!("spark-{}", uuid.simple()), str::to_owned),
            name_prefix: names::prefix(&name, &short_id),
            user: proxy_user
                .clone()
                .filter(|_| version.has(Since::PROXY_AS_SPARK_USER))
                .unwrap_or_else(|| environment.user()),
            user_conf: settings.conf.clone(),
            arguments: arguments.application_arguments.clone(),
            environment: environment.clone(),
            driver_conf,
            version,
            mode,
            language,
            name,
            uuid,
            short_id,
            resource,
            main_class,
            proxy_user,
            running: None,
            late_changes: settings.late_changes.clone(),
        })
    }

    pub fn namespace(&self) -> &str {
        self.effective_conf
            .get("spark.kubernetes.namespace")
            .unwrap_or("default")
    }

    /// What plugins are told before any step has run.
    pub fn job(&self) -> Job {
        let mut job = Job::default();
        job.conf = self.effective_conf.clone();
        job.deploy_mode = self.mode;
        job.app_id = self.id.clone();
        job.namespace = self.namespace().to_owned();
        job.name_prefix = self.name_prefix.clone();
        job.spark_version = self.version.to_string();
        job
    }

    pub fn set(&mut self, key: &str, value: &str) {
        self.driver_conf.set(key, value);
        self.effective_conf.set(key, value);
    }
}

/// A driver with a `local` master runs its tasks itself.
pub fn has_executors(conf: &Conf) -> bool {
    !conf
        .get("spark.kubernetes.driver.master")
        .is_some_and(|master| master.starts_with("local"))
}

/// Three random bytes and the time, as in Spark's names.
fn short_id() -> String {
    let [a, b, c, ..] = Uuid::new_v4().into_bytes();
    format!(
        "{a:02x}{b:02x}{c:02x}{:010x}",
        jiff::Timestamp::now().as_millisecond() & 0xFF_FFFF_FFFF
    )
}

fn find_main_class(language: Language, given: Option<&str>, location: &Location) -> Result<String> {
    let missing = |why: String| {
        Error::new(format!("the main class is unknown: {why}")).fix("name it with --class")
    };
    match (language, given, location) {
        (Language::Python, ..) => Ok("org.apache.spark.deploy.PythonRunner".to_owned()),
        (Language::R, ..) => Ok("org.apache.spark.deploy.RRunner".to_owned()),
        (_, Some(class), _) => Ok(class.to_owned()),
        (_, None, Location::File { path, .. }) => jar::main_class(path)
            .map_err(|error| missing(format!("cannot read the manifest of {location}: {error}")))?
            .ok_or_else(|| missing(format!("the manifest of {location} names none"))),
        (_, None, _) => Err(missing(format!(
            "{location} is not on this machine, so its manifest cannot be read"
        ))),
    }
}
