//! A job's conf from all its sources, with where each key was set.

use std::collections::BTreeMap;
use std::path::Path;

use firesteel_core::{Conf, DeployMode, Error, Result};

use crate::formats::{properties, text};
use crate::late_changes::LateChanges;
use crate::problem::attribute_to;
use crate::{Arguments, Environment, FLAGS, Problem, Problems};

const MAX_KEYS: usize = 10_000;

/// What is used when no flag, `--conf` or file sets the key.
const VARIABLES: [(&str, &str); 6] = [
    ("MASTER", "spark.master"),
    ("SPARK_REMOTE", "spark.remote"),
    ("DEPLOY_MODE", "spark.submit.deployMode"),
    ("SPARK_DRIVER_MEMORY", "spark.driver.memory"),
    ("SPARK_EXECUTOR_MEMORY", "spark.executor.memory"),
    ("SPARK_EXECUTOR_CORES", "spark.executor.cores"),
];

const OLDER_NAMES: [(&str, &str); 2] = [
    ("spark.yarn.keytab", "spark.kerberos.keytab"),
    ("spark.yarn.principal", "spark.kerberos.principal"),
];

/// Who runs the job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    /// An API server, by its URL.
    Kubernetes(String),
    Sandbox,
    /// YARN, a standalone cluster, Spark Connect or a local JVM.
    Elsewhere,
}

#[derive(Clone, Default)]
pub struct Settings {
    pub conf: Conf,
    origins: BTreeMap<String, String>,
    pub(crate) late_changes: LateChanges,
}

impl Settings {
    pub(crate) fn of(conf: Conf) -> Self {
        Self {
            conf,
            ..Self::default()
        }
    }

    /// Applies the sources from the weakest to the strongest.
    pub fn gather(
        arguments: &Arguments,
        environment: &Environment,
        from_manifest: Option<&Self>,
        problems: &mut Problems,
    ) -> Result<Self> {
        let mut settings = Self::default();
        for (variable, key) in VARIABLES {
            if let Some(value) = environment.get(variable) {
                settings.set(key, value, format!("${variable}"));
            }
        }
        let own_file = arguments.last("--properties-file");
        let defaults = environment
            .conf_dir()
            .map(|dir| dir.join("spark-defaults.conf"))
            .filter(|file| file.is_file());
        let defaults =
            defaults.filter(|_| own_file.is_none() || arguments.has("--load-spark-defaults"));
        let named = own_file.into_iter().chain(
            arguments
                .all("--extra-properties-file")
                .iter()
                .map(String::as_str),
        );
        for file in defaults
            .into_iter()
            .chain(named.map(|file| environment.path(file)))
        {
            environment
                .require_access()
                .map_err(attribute_to("--properties-file"))?;
            settings.read(&file, problems)?;
        }
        if let Some(own) = from_manifest {
            settings.late_changes = own.late_changes.clone();
            for (key, value) in own.conf.iter() {
                settings.set_if_spark(key, value, own.origins[key].clone(), problems)?;
            }
        }
        for (key, value) in arguments
            .all("--conf")
            .iter()
            .filter_map(|pair| pair.split_once('='))
        {
            settings.set_if_spark(key, value, "--conf".to_owned(), problems)?;
            settings.late_changes.yield_to(key);
        }
        for (older, key) in OLDER_NAMES {
            if let (Some(value), None) = (
                settings.conf.get(older).map(str::to_owned),
                settings.conf.get(key),
            ) {
                settings.set(key, &value, older.to_owned());
            }
        }
        for flag in FLAGS {
            if let Some((key, value)) = flag.key.zip(arguments.last(flag.name)) {
                settings.set(key, value, flag.name.to_owned());
            }
        }
        Ok(settings)
    }

    pub fn set(&mut self, key: &str, value: &str, origin: String) {
        self.conf.set(key, value);
        self.origins.insert(key.to_owned(), origin);
    }

    fn read(&mut self, file: &Path, problems: &mut Problems) -> Result<()> {
        let name = file.display().to_string();
        for entry in properties::parse(&text::read(file)?, &name)? {
            // Spark keeps line breaks at a value's ends, since they can only be there on purpose.
            let value = entry
                .value
                .trim_matches(|c| c <= ' ' && c != '\r' && c != '\n');
            self.set_if_spark(
                &entry.key,
                value,
                format!("{name}:{}", entry.line),
                problems,
            )?;
        }
        Ok(())
    }

    fn set_if_spark(
        &mut self,
        key: &str,
        value: &str,
        origin: String,
        problems: &mut Problems,
    ) -> Result<()> {
        if self.origins.len() >= MAX_KEYS {
            return Err(Error::new(format!(
                "{origin} takes the job past the limit of {MAX_KEYS} conf keys"
            ))
            .fix("pass bulky data with --files"));
        }
        if key.starts_with("spark.") {
            self.set(key, value, origin);
        } else {
            // A stray line may be a piece of a secret, so only what looks like a key is quoted.
            let shown = if key.contains('.') && key.len() < 100 {
                format!("the key {key:?}")
            } else {
                "a key".to_owned()
            };
            let ignored = Error::new(format!(
                "{origin}: ignoring {shown} that does not begin with \"spark.\""
            ));
            problems.warn(ignored.fix("remove it, or write a Hadoop key as spark.hadoop.KEY"));
            self.origins.insert(key.to_owned(), origin);
        }
        Ok(())
    }

    pub fn destination(&self) -> Result<Destination> {
        let master = self.conf.get("spark.master").unwrap_or_default();
        if master == "sandbox" {
            return Ok(Destination::Sandbox);
        }
        let invalid = || {
            Error::at("spark.master", "is not an API server's address")
                .fix("write it as k8s://https://HOST:PORT")
        };
        let Some(address) = master.strip_prefix("k8s://") else {
            return if master.starts_with("k8s") || master.starts_with("http") {
                Err(invalid())
            } else {
                Ok(Destination::Elsewhere)
            };
        };
        let url = if address.contains("://") {
            address.to_owned()
        } else {
            format!("https://{address}")
        };
        match url.parse::<http::Uri>() {
            Ok(uri) if matches!(uri.scheme_str(), Some("http" | "https")) => {
                Ok(Destination::Kubernetes(url))
            }
            _ => Err(invalid()),
        }
    }

    /// As in Spark, a Kubernetes master means client mode unless cluster mode is asked for.
    pub fn deploy_mode(&self) -> Result<DeployMode> {
        const KEY: &str = "spark.submit.deployMode";
        match self.conf.get(KEY) {
            Some("cluster") => Ok(DeployMode::Cluster),
            Some("client") => Ok(DeployMode::Client),
            Some(other) => Err(Error::at(KEY, format!("{other:?} is not a deploy mode"))
                .fix("use cluster or client")),
            None if matches!(self.conf.get("spark.master"), None | Some("sandbox")) => {
                Ok(DeployMode::Cluster)
            }
            None => Ok(DeployMode::Client),
        }
    }

    /// Adds where the problem's key was set, and blanks any credential that its text quotes.
    pub fn annotate(&self, mut problem: Problem) -> Problem {
        problem.origin = problem
            .origin
            .or_else(|| self.origins.get(problem.key.as_ref()?).cloned());
        let secrets = crate::Secrets::of(&self.conf);
        // Shorter values are words like "true", which would blank innocent text.
        for (_, secret) in self
            .conf
            .iter()
            .filter(|(key, value)| value.len() >= 6 && secrets.includes(key))
        {
            problem.message = problem.message.replace(secret, "*****");
        }
        problem
    }
}
