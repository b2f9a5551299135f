//! The `spark-submit` command line.

use std::collections::BTreeMap;

use firesteel_core::{Error, Result};

use crate::problem::nearest;

pub struct Flag {
    pub name: &'static str,
    /// What the value is called in the help. Empty for a switch.
    pub value: &'static str,
    /// The conf key that the flag overrides.
    pub key: Option<&'static str>,
    pub help: &'static str,
}

const fn sets(
    name: &'static str,
    value: &'static str,
    key: &'static str,
    help: &'static str,
) -> Flag {
    Flag {
        name,
        value,
        key: Some(key),
        help,
    }
}

const fn plain(name: &'static str, value: &'static str, help: &'static str) -> Flag {
    Flag {
        name,
        value,
        key: None,
        help,
    }
}

const UNUSED: &str = "Accepted; it has no effect on Kubernetes";

pub const FLAGS: &[Flag] = &[
    sets(
        "--master",
        "URL",
        "spark.master",
        "k8s://HOST:PORT, or sandbox",
    ),
    sets(
        "--deploy-mode",
        "MODE",
        "spark.submit.deployMode",
        "cluster, or client to run the driver here with SPARK_HOME's Spark",
    ),
    sets("--name", "NAME", "spark.app.name", "The application's name"),
    plain("--class", "CLASS", "The main class of a JVM application"),
    plain("--conf", "KEY=VALUE", "Any Spark conf; also -c"),
    plain(
        "--properties-file",
        "FILE",
        "Conf to read in place of spark-defaults.conf",
    ),
    plain(
        "--extra-properties-file",
        "FILE",
        "More conf, over the properties file; may be repeated",
    ),
    plain(
        "--load-spark-defaults",
        "",
        "Read spark-defaults.conf under the properties file",
    ),
    sets(
        "--jars",
        "LIST",
        "spark.jars",
        "Jars for the driver and executors",
    ),
    sets(
        "--py-files",
        "LIST",
        "spark.submit.pyFiles",
        "Files for the Python path",
    ),
    sets(
        "--files",
        "LIST",
        "spark.files",
        "Files for the working directories",
    ),
    sets(
        "--archives",
        "LIST",
        "spark.archives",
        "Archives to unpack there",
    ),
    sets(
        "--packages",
        "LIST",
        "spark.jars.packages",
        "Maven coordinates, which the driver resolves",
    ),
    sets(
        "--exclude-packages",
        "LIST",
        "spark.jars.excludes",
        "group:artifact pairs to leave out",
    ),
    sets(
        "--repositories",
        "LIST",
        "spark.jars.repositories",
        "More Maven repositories",
    ),
    sets(
        "--driver-cores",
        "N",
        "spark.driver.cores",
        "The driver's cores",
    ),
    sets(
        "--driver-memory",
        "SIZE",
        "spark.driver.memory",
        "The driver's heap, such as 2g",
    ),
    sets(
        "--driver-java-options",
        "TEXT",
        "spark.driver.extraJavaOptions",
        "Options for the driver's JVM",
    ),
    sets(
        "--driver-class-path",
        "PATH",
        "spark.driver.extraClassPath",
        "More class path for the driver",
    ),
    sets(
        "--driver-library-path",
        "PATH",
        "spark.driver.extraLibraryPath",
        "More library path for the driver",
    ),
    sets(
        "--num-executors",
        "N",
        "spark.executor.instances",
        "How many executors to start",
    ),
    sets(
        "--executor-cores",
        "N",
        "spark.executor.cores",
        "Each executor's cores",
    ),
    sets(
        "--executor-memory",
        "SIZE",
        "spark.executor.memory",
        "Each executor's heap",
    ),
    plain("--proxy-user", "NAME", "The user to run as"),
    sets(
        "--principal",
        "NAME",
        "spark.kerberos.principal",
        "The Kerberos principal",
    ),
    sets(
        "--keytab",
        "FILE",
        "spark.kerberos.keytab",
        "The principal's keytab",
    ),
    plain(
        "--kill",
        "ID",
        "Delete the drivers that match [NAMESPACE:]POD; * and ? are wildcards",
    ),
    plain("--status", "ID", "Show the drivers that match"),
    sets(
        "--remote",
        "URL",
        "spark.remote",
        "Spark Connect, which is handed to SPARK_HOME's Spark",
    ),
    plain("--verbose", "", "Log the conf and every request; also -v"),
    plain("--version", "", "Print the version"),
    plain("--driver-default-class-path", "PATH", UNUSED),
    plain("--queue", "NAME", UNUSED),
    plain("--supervise", "", UNUSED),
    plain("--total-executor-cores", "N", UNUSED),
];

impl Flag {
    pub fn named(word: &str) -> Option<&'static Self> {
        let name = match word {
            "-c" => "--conf",
            "-v" => "--verbose",
            other => other,
        };
        FLAGS.iter().find(|flag| flag.name == name)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action<'a> {
    Submit,
    Kill(&'a str),
    Status(&'a str),
    Version,
}

#[derive(Default)]
pub struct Arguments {
    /// As given, for handing over to Spark.
    pub words: Vec<String>,
    flags: BTreeMap<&'static str, Vec<String>>,
    pub resource: Option<String>,
    pub application_arguments: Vec<String>,
}

impl Arguments {
    /// Flags end at the first other word, which is the application. The rest is the application's.
    pub fn parse(words: Vec<String>) -> Result<Self> {
        let mut parsed = Self::default();
        let mut rest = words.iter();
        while let Some(word) = rest.next() {
            if !word.starts_with('-') {
                parsed.resource = Some(word.clone());
                parsed.application_arguments = rest.cloned().collect();
                break;
            }
            let (name, attached) = word
                .split_once('=')
                .map_or((word.as_str(), None), |(name, value)| (name, Some(value)));
            let flag = Flag::named(name).ok_or_else(|| unknown(name))?;
            let missing = || {
                Error::new(format!("{name} needs a value"))
                    .fix(format!("write {name} {}", flag.value))
            };
            let value = match attached {
                _ if flag.value.is_empty() => "",
                Some(value) => value,
                None => rest.next().ok_or_else(missing)?,
            };
            if flag.name == "--conf" && !value.contains('=') {
                let key = value.split_whitespace().next().unwrap_or_default();
                return Err(Error::new(format!("--conf {key} has no value"))
                    .fix("write --conf KEY=VALUE, with no spaces around ="));
            }
            parsed
                .flags
                .entry(flag.name)
                .or_default()
                .push(value.to_owned());
        }
        if parsed.has("--kill") && parsed.has("--status") {
            return Err(Error::new("--kill and --status cannot be combined")
                .fix("run them one after the other"));
        }
        Ok(Self { words, ..parsed })
    }

    pub fn action(&self) -> Action<'_> {
        match (self.last("--kill"), self.last("--status")) {
            _ if self.has("--version") => Action::Version,
            (Some(id), _) => Action::Kill(id),
            (_, Some(id)) => Action::Status(id),
            _ => Action::Submit,
        }
    }

    pub fn has(&self, flag: &str) -> bool {
        self.flags.contains_key(flag)
    }

    pub fn all(&self, flag: &str) -> &[String] {
        self.flags.get(flag).map_or(&[], Vec::as_slice)
    }

    pub fn last(&self, flag: &str) -> Option<&str> {
        self.all(flag).last().map(String::as_str)
    }

    pub(super) fn set_default(&mut self, flag: &'static str, value: String) {
        self.flags.entry(flag).or_insert(vec![value]);
    }

    /// The command line with more flags, which override the user's.
    pub fn with_flags(&self, more: Vec<String>) -> Vec<String> {
        let flags_end = self.words.len()
            - self.application_arguments.len()
            - usize::from(self.resource.is_some());
        [&self.words[..flags_end], &more, &self.words[flags_end..]].concat()
    }
}

fn unknown(name: &str) -> Error {
    let error = Error::new(format!("{name} is not a spark-submit flag"));
    match nearest(name, FLAGS.iter().map(|flag| flag.name)) {
        Some((flag, 0..=3)) => error.fix(format!("did you mean {flag}?")),
        _ => error.fix("see --help; the application's own arguments go after its jar or script"),
    }
}
