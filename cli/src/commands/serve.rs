//! `firesteel serve`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;
use firesteel_cluster::Interrupt;
use firesteel_core::Result;
use firesteel_job::SparkVersion;
use firesteel_serve::{Submitter, TlsFiles};

use crate::options::{Connection, PluginDirs};
use crate::session::{self, Session};

#[derive(Args)]
pub struct Options {
    /// Any address but loopback needs mutual TLS, or --allow-unauthenticated
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    /// Also serve /healthz, /readyz and /metrics here, without TLS
    #[arg(long, value_name = "IP:PORT")]
    health_listen: Option<SocketAddr>,
    /// The server's certificate chain
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "client_ca"])]
    tls_cert: Option<PathBuf>,
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Whoever has a certificate from this authority may submit
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    client_ca: Option<PathBuf>,
    /// Accept that anyone who can connect can run pods with this server's permissions
    #[arg(long)]
    allow_unauthenticated: bool,
    /// Submit only to this namespace; may be repeated [default: any]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    namespace: Vec<String>,
    /// More submissions at once than this get 503
    #[arg(long, value_name = "N", default_value = "64", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    max_in_flight: u32,
    /// The Spark to imitate [default: FIRESTEEL_SPARK_VERSION, each job's image tag, the newest]
    #[arg(long, value_name = "X.Y.Z")]
    spark_version: Option<String>,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    plugins: PluginDirs,
}

pub async fn run(options: Options) -> Result<u8> {
    let mut session = Session::default();
    let outcome = serve(&mut session, options).await;
    Ok(session.conclude(outcome))
}

async fn serve(session: &mut Session, options: Options) -> Result<u8> {
    let api = session.connect_without_job(&options.connection).await?;
    let Session {
        environment,
        settings,
        problems,
        url,
        ..
    } = session;
    let spark_version = options.spark_version.or(environment
        .get("FIRESTEEL_SPARK_VERSION")
        .map(str::to_owned));
    SparkVersion::choose(
        spark_version.as_deref(),
        &settings.conf,
        environment,
        problems,
    )?;
    let submitter = Submitter::new(
        api,
        url,
        session::registry(&options.plugins, environment)?,
        options.namespace,
        spark_version,
    )?;
    let files = options.tls_cert.zip(options.tls_key).zip(options.client_ca);
    let options = firesteel_serve::Options {
        listen: options.listen,
        health_listen: options.health_listen,
        tls: files.map(|((certificate, key), client_authority)| TlsFiles {
            certificate,
            key,
            client_authority,
        }),
        allows_anyone: options.allow_unauthenticated,
        most_in_flight: options.max_in_flight,
    };
    session.report();
    firesteel_serve::run(submitter, options, Interrupt::listen()?)
        .await
        .map(|()| 0)
}
