//! `firesteel sandbox`.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;
use firesteel_cluster::Interrupt;
use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_sandbox::{Node, Sandbox};
use tempfile::NamedTempFile;

use crate::options::PluginDirs;
use crate::sandbox_node::{how_pods_run, installation};
use crate::{output, plugins};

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
    let registry = plugins::registry(&options.plugins, &environment)?;
    let installation = installation(&environment, &registry.path(), false)?;
    let how_pods_run = how_pods_run(installation.as_ref());
    let node = installation.map_or(Node::Simulated, Node::Spark);
    let sandbox = Sandbox::start(port, node).await.map_err(|error| {
        Error::new(format!("cannot listen on port {port}: {error}")).fix("choose another --port")
    })?;

    let mut file = create_kubeconfig(options.kubeconfig.as_deref())?;
    file.write_all(sandbox.kubeconfig().as_bytes())?;

    tracing::info!(
        "This is a stand-in for a cluster: {how_pods_run}, and nothing is kept. \
         Stop it with Ctrl-C."
    );
    let path = file.path().display().to_string().replace('\'', r"'\''");
    output::print(&format!(
        "export KUBECONFIG='{path}'\nexport MASTER=k8s://{}\n",
        sandbox.url()
    ))?;
    interrupt.wait().await;
    Ok(0)
}

/// Only its owner can read a temporary file, and it never replaces one that exists.
fn create_kubeconfig(chosen: Option<&Path>) -> Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    let created = if let Some(path) = chosen {
        let path = std::path::absolute(path)?;
        let name = path.file_name().unwrap_or_default();
        let directory = path.parent().unwrap_or(&path);
        builder.prefix(name).rand_bytes(0).tempfile_in(directory)
    } else {
        builder
            .prefix("firesteel-sandbox-")
            .suffix(".kubeconfig")
            .tempfile()
    };
    created.map_err(|error| {
        Error::new(format!("cannot create the kubeconfig: {error}"))
            .fix("give --kubeconfig a path that does not exist yet")
    })
}
