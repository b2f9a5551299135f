//! Which Spark to imitate, and what differs between releases.

use std::fmt;

use firesteel_core::{Conf, Error, Result};
use regex_lite::Regex;

use crate::{Environment, Problems};

const OLDEST: Since = Since(3, 5);
const NEWEST: &str = "4.3.0";

/// The first release line that has some behaviour. Keys carry theirs in `keys.rs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Since(pub u32, pub u32);

impl Since {
    pub const ALWAYS: Self = Self(0, 0);
    pub const IDS_IN_LABELS: Self = Self(4, 0);
    pub const OCTAL_MODES: Self = Self(4, 0);
    pub const READ_WRITE_ONCE_POD: Self = Self(4, 0);
    /// `mount.subPathExpr`, `options.type`, and a claim's labels and annotations.
    pub const VOLUME_EXTRAS: Self = Self(4, 0);
    pub const LOG_URL_ATTRIBUTES: Self = Self(4, 0);
    pub const SSL_FOR_EXECUTORS: Self = Self(4, 0);
    pub const EXECUTOR_LIBRARY_PATH: Self = Self(4, 0);
    /// Before, a driver prepends `defaultJavaOptions` twice as it starts, and once more for each pod.
    pub const DEFAULT_OPTIONS_ONCE: Self = Self(4, 1);
    pub const CONNECT_PORT: Self = Self(4, 1);
    pub const VERSION_IN_IMAGE: Self = Self(4, 1);
    pub const EXECUTOR_GRACE_PERIOD: Self = Self(4, 1);
    pub const CONNECT_APP_PROTOCOL: Self = Self(4, 2);
    pub const DEPLOYMENT_ALLOCATOR: Self = Self(4, 2);
    pub const KIBI_SUFFIXES: Self = Self(4, 2);
    pub const NETWORK_POLICY: Self = Self(4, 2);
    pub const RESIZE_POLICY: Self = Self(4, 2);
    pub const PROXY_AS_SPARK_USER: Self = Self(4, 3);
    pub const DRIVER_IP_BY_DEFAULT: Self = Self(4, 3);
    pub const PRIVILEGE_ESCALATION: Self = Self(4, 3);
}

impl fmt::Display for Since {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SparkVersion {
    text: String,
    line: Since,
}

impl SparkVersion {
    /// The first that is known of: `flag`, `FIRESTEEL_SPARK_VERSION`, the image's tag, `SPARK_HOME`.
    pub fn choose(
        flag: Option<&str>,
        conf: &Conf,
        environment: &Environment,
        problems: &mut Problems,
    ) -> Result<Self> {
        let image = conf
            .get("spark.kubernetes.driver.container.image")
            .or(conf.get("spark.kubernetes.container.image"));
        let asked = flag
            .or(environment.get("FIRESTEEL_SPARK_VERSION"))
            .map(str::to_owned);
        // The sandbox runs SPARK_HOME's Spark in place of the image.
        let asked = asked.or_else(|| {
            in_spark_home(environment).filter(|_| conf.get("spark.master") == Some("sandbox"))
        });
        let text = asked
            .or_else(|| in_image(image?))
            .or_else(|| in_spark_home(environment));
        let version = Self::parse(text.as_deref().unwrap_or(NEWEST))?;
        if version.line < OLDEST || version.line > Self::parse(NEWEST)?.line {
            let unknown = format!(
                "Spark {version} is outside the known releases, {OLDEST} to {NEWEST}; the nearest is imitated"
            );
            problems.warn(
                Error::new(unknown).fix("if the job runs on another release, pass --spark-version"),
            );
        }
        Ok(version)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut numbers = text.split(['.', '-']).map(str::parse);
        match (numbers.next(), numbers.next()) {
            (Some(Ok(major)), Some(Ok(minor))) if crate::names::Rule::LabelValue.allows(text) => {
                Ok(Self {
                    text: text.to_owned(),
                    line: Since(major, minor),
                })
            }
            _ => Err(Error::new(format!("{text:?} is not a Spark version"))
                .fix("give --spark-version or FIRESTEEL_SPARK_VERSION as in 3.5.10")),
        }
    }

    pub fn has(&self, since: Since) -> bool {
        self.line >= since
    }
}

impl fmt::Display for SparkVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// A tag is usually the application's own version, so it counts only next to the word "spark".
fn in_image(image: &str) -> Option<String> {
    let pattern =
        Regex::new(r"(?:spark[^/:@]*:v?|:.*spark[-_]?)([34]\.\d{1,2}(?:\.\d{1,2})?)(?:$|[-_@])")
            .ok()?;
    Some(pattern.captures(image.rsplit('/').next()?)?[1].to_owned())
}

fn in_spark_home(environment: &Environment) -> Option<String> {
    std::fs::read_dir(environment.spark_home()?.join("jars"))
        .ok()?
        .flatten()
        .find_map(|jar| {
            let name = jar.file_name().into_string().ok()?;
            Some(
                name.strip_prefix("spark-core_")?
                    .strip_suffix(".jar")?
                    .split_once('-')?
                    .1
                    .to_owned(),
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_in_image_tags() {
        for (image, version) in [
            ("spark:3.5.1", Some("3.5.1")),
            (
                "registry.example:5000/apache/spark:4.0.1-scala2.13-java17-ubuntu",
                Some("4.0.1"),
            ),
            ("apache/spark-py:v3.5.0@sha256:00", Some("3.5.0")),
            ("team/etl:12-spark3.5", Some("3.5")),
            ("team/etl:3.5.1", None),
            ("spark/etl:4.1.0", None),
            ("spark-etl:1.2.3", None),
            ("spark:latest", None),
        ] {
            assert_eq!(in_image(image).as_deref(), version, "{image}");
        }
    }
}
