//! The variables and working directory that a submission sees.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use firesteel_core::{Error, Result};

#[derive(Clone, Default)]
pub struct Environment {
    pub variables: BTreeMap<String, String>,
    pub working_dir: PathBuf,
    /// Templates that came inside a manifest or a request, by the names that stand for them in the conf.
    pub inline_files: BTreeMap<String, String>,
    is_sealed: bool,
}

impl Environment {
    pub fn of_process() -> Result<Self> {
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let working_dir = std::env::current_dir()
            .map_err(|error| Error::new(format!("no working directory: {error}")))?;
        Ok(Self {
            variables: variables.collect(),
            working_dir,
            ..Self::default()
        })
    }

    /// For a job that comes over the network: it has no variables and no files, and fetches nothing.
    pub fn sealed() -> Self {
        Self {
            variables: [("SPARK_USER".to_owned(), "spark".to_owned())].into(),
            is_sealed: true,
            ..Self::default()
        }
    }

    pub fn require_access(&self) -> Result<()> {
        let refusal = || {
            Error::new("names a file or a URL for the submitter to read, which a server does not do")
                .fix("send templates inline, and name other files by local:// or remote URIs that the driver reads")
        };
        if self.is_sealed {
            Err(refusal())
        } else {
            Ok(())
        }
    }

    /// An empty variable counts as unset.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.variables
            .get(name)
            .map(String::as_str)
            .filter(|value| !value.is_empty())
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        if self.is_sealed {
            // No path through a device can be opened, so a reader that forgets `require_access` gets nothing.
            return format!("/dev/null/{}", path.as_ref().display()).into();
        }
        self.working_dir.join(path)
    }

    pub fn spark_home(&self) -> Option<PathBuf> {
        self.get("SPARK_HOME").map(|home| self.path(home))
    }

    pub fn conf_dir(&self) -> Option<PathBuf> {
        self.get("SPARK_CONF_DIR")
            .map(|dir| self.path(dir))
            .or_else(|| Some(self.spark_home()?.join("conf")))
    }

    /// Runs the conf directory's `spark-env.sh`, as Spark's launcher does, and takes what it sets.
    pub fn load_spark_env(&mut self) -> Result<()> {
        let Some(dir) = self
            .conf_dir()
            .filter(|_| self.get("SPARK_ENV_LOADED").is_none())
        else {
            return Ok(());
        };
        let script = dir.join("spark-env.sh");
        if !script.is_file() {
            return Ok(());
        }
        let failed = |cause: String| {
            Error::new(format!("cannot run {}: {cause}", script.display()))
                .fix("mend it, or set SPARK_ENV_LOADED=1 to skip it")
        };
        let output = Command::new("bash")
            .args(["-c", r#"set -a; . "$0" >&2; exec env -0"#])
            .arg(&script)
            .env_clear()
            .envs(&self.variables)
            .env("SPARK_CONF_DIR", &dir)
            .current_dir(&self.working_dir)
            .stderr(Stdio::inherit())
            .output()
            .map_err(|error| failed(format!("bash: {error}")))?;
        if !output.status.success() || output.stdout.is_empty() {
            return Err(failed(format!("it ended the shell ({})", output.status)));
        }
        let listing = String::from_utf8_lossy(&output.stdout);
        let variables = listing
            .split('\0')
            .filter_map(|entry| entry.split_once('='));
        self.variables = variables
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect();
        Ok(())
    }

    /// Who Spark and Hadoop take the submitter to be.
    pub fn user(&self) -> String {
        let named = self
            .get("SPARK_USER")
            .or(self.get("HADOOP_USER_NAME"))
            .map(str::to_owned);
        let account = || {
            Some(
                nix::unistd::User::from_uid(nix::unistd::getuid())
                    .ok()??
                    .name,
            )
        };
        named
            .or_else(account)
            .unwrap_or_else(|| self.get("USER").unwrap_or("spark").to_owned())
    }
}
