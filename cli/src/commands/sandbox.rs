//! `firesteel sandbox`.

use std::io::Write;
use std::path::PathBuf;

use clap::Args;
use firesteel_cluster::Interrupt;
use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_sandbox::{Node, Sandbox};

use crate::options::PluginDirs;
use crate::sandbox_node::{fate_of_pods, installation};
use crate::{output, session};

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
