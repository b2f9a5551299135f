//! `firesteel sandbox`.

use std::ffi::OsStr;
use std::io::Write;
use std::path::PathBuf;

use clap::Args;
use firesteel_cluster::Interrupt;
use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_sandbox::{Installation, Node, Sandbox};

use crate::command_line::PluginDirs;
use crate::{handover, output, session};

#[derive(Args)]
pub struct Options {
    /// The port on 127.0.0.1 [default: any free one]
    #[arg(long)]
    port: Option<u16>,
    /// A new file to write the kubeconfig to; it is removed at the end [default: a temporary file]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    #[command(flatten)]
    plugins: PluginDirs,
}

pub async fn run(options: Options) -> Result<u8> {
    let interrupt = Interrupt::listen()?;
    let port = options.port.unwrap_or(0);
    let environment = Environment::of_process()?;
    let installation = installation(
        &environment,
        &session::registry(&options.plugins, &environment)?.path(),
        false,
    )?;
    let fate = fate_of_pods(&installation);
    let sandbox = Sandbox::start(port, installation.map_or(Node::Simulated, Node::Spark)).await;
    let sandbox = sandbox.map_err(|error| {
        Error::new(format!("cannot listen on port {port}: {error}")).fix("choose another --port")
    })?;

    // Only its owner can read a temporary file, and it never replaces one that exists.
    let mut builder = tempfile::Builder::new();
    let file = match options
        .kubeconfig
        .as_deref()
        .map(std::path::absolute)
        .transpose()?
    {
        Some(path) => builder
            .prefix(path.file_name().unwrap_or_default())
            .rand_bytes(0)
            .tempfile_in(path.parent().unwrap_or(&path)),
        None => builder
            .prefix("firesteel-sandbox-")
            .suffix(".kubeconfig")
            .tempfile(),
    };
    let mut file = file.map_err(|error| {
        Error::new(format!("cannot create the kubeconfig: {error}"))
            .fix("give --kubeconfig a path that does not exist yet")
    })?;
    file.write_all(sandbox.kubeconfig().as_bytes())?;

    tracing::info!(
        "This is a stand-in for a cluster: {fate}, and nothing is kept. Stop it with Ctrl-C."
    );
    let path = file.path().display().to_string().replace('\'', r"'\''");
    output::print(&format!(
        "export KUBECONFIG='{path}'\nexport MASTER=k8s://{}\n",
        sandbox.url()
    ))?;
    interrupt.wait().await;
    Ok(0)
}

/// SPARK_HOME's Spark, with this firesteel added as it would be to an image.
pub fn installation(
    environment: &Environment,
    plugin_path: &OsStr,
    shows_driver_output: bool,
) -> Result<Option<Installation>> {
    let Some(spark_home) = environment.spark_home() else {
        return Ok(None);
    };
    if !spark_home.join("bin/spark-class").is_file() {
        return Err(Error::new(format!("SPARK_HOME is {}, which holds no Spark", spark_home.display()))
            .fix("point it at an installation for the sandbox to run, or unset it to have pods simulated"));
    }
    let inherited = [
        "PATH",
        "JAVA_HOME",
        "JAVA_TOOL_OPTIONS",
        "LANG",
        "PYSPARK_PYTHON",
    ];
    let mut variables: Vec<(&str, String)> = inherited
        .into_iter()
        .filter_map(|name| Some((name, environment.get(name)?.to_owned())))
        .collect();
    if let Ok((home, jar)) = handover::bridge() {
        let own = [
            ("FIRESTEEL_HOME", home.as_os_str()),
            ("SPARK_DIST_CLASSPATH", jar.as_os_str()),
            ("FIRESTEEL_PLUGIN_PATH", plugin_path),
        ];
        variables.extend(own.map(|(name, value)| (name, value.to_string_lossy().into_owned())));
    }
    let variables = variables
        .into_iter()
        .map(|(name, value)| (name.to_owned(), value))
        .collect();
    Ok(Some(Installation {
        spark_home,
        variables,
        shows_driver_output,
    }))
}

pub fn fate_of_pods(installation: &Option<Installation>) -> &'static str {
    if installation.is_some() {
        "pods run here as processes of SPARK_HOME's Spark"
    } else {
        "pods are simulated"
    }
}
