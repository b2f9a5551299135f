//! Options that several commands share.

use std::fmt::Write;
use std::path::PathBuf;

use clap::Args;
use firesteel_job::FLAGS;

#[derive(Args, Default)]
pub struct PluginDirs {
    /// A directory of plugin libraries, besides FIRESTEEL_PLUGIN_PATH; may be repeated
    #[arg(long, value_name = "DIR")]
    pub plugin_dir: Vec<PathBuf>,
}

/// Conf for a command that submits no job.
#[derive(Args)]
pub struct Conf {
    /// A key, as a job would have it; may be repeated
    #[arg(short, long, value_name = "KEY=VALUE")]
    conf: Vec<String>,
    /// Conf to read in place of spark-defaults.conf
    #[arg(long, value_name = "FILE")]
    properties_file: Option<PathBuf>,
}

impl Conf {
    pub fn as_job(&self) -> Job {
        let file = self
            .properties_file
            .iter()
            .map(|file| format!("--properties-file={}", file.display()));
        Job {
            words: self
                .conf
                .iter()
                .map(|pair| format!("--conf={pair}"))
                .chain(file)
                .collect(),
            ..Job::default()
        }
    }
}

#[derive(Args)]
pub struct Connection {
    /// k8s://HOST:PORT [default: spark.master, the kubeconfig's server, the cluster of this pod]
    #[arg(long, value_name = "URL")]
    pub master: Option<String>,
    #[command(flatten)]
    pub conf: Conf,
}

#[derive(Args, Default)]
#[command(after_help = spark_flags())]
pub struct Job {
    /// A SparkApplication manifest, in place of the application and its conf; - is standard input
    #[arg(short, long, value_name = "FILE")]
    pub filename: Option<PathBuf>,
    #[command(flatten)]
    pub plugins: PluginDirs,
    /// The Spark to imitate [default: FIRESTEEL_SPARK_VERSION, the image's tag, SPARK_HOME, the newest]
    #[arg(long, value_name = "X.Y.Z")]
    pub spark_version: Option<String>,
    /// spark-submit's flags, then the application and its arguments
    #[arg(value_name = "SPARK-SUBMIT ARGUMENTS")]
    pub words: Vec<String>,
}

fn spark_flags() -> String {
    FLAGS
        .iter()
        .fold("spark-submit's flags:".to_owned(), |mut help, flag| {
            let _ = write!(
                help,
                "\n      {:<34}{}",
                format!("{} {}", flag.name, flag.value),
                flag.help
            );
            help
        })
}
