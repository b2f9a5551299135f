//! Jobs whose driver runs on this machine need a JVM, so they go to the real `spark-submit`.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use firesteel_cluster::Interrupt;
use firesteel_core::{Error, Result};
use firesteel_job::{Arguments, Environment, FLAGS};
use firesteel_plan::{EXECUTOR_TEMPLATE, Plan};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const MAIN_CLASS: &str = "org.apache.spark.deploy.SparkSubmit";

/// Replaces this process with Spark's. Returns only if that fails.
pub fn unchanged(arguments: &Arguments, environment: &Environment, why: &str) -> Error {
    match spark_submit(environment, why) {
        Ok(mut command) => cannot_start(&command.args(&arguments.words).exec()),
        Err(error) => error,
    }
}

/// Hands over a client-mode job with what its plugins changed, and returns its exit code.
pub async fn with_plan(arguments: &Arguments, plan: &Plan, plugin_path: &OsStr) -> Result<u8> {
    const WHY: &str = "client mode runs the driver here";
    let application = &plan.application;
    let mut command = spark_submit(&application.environment, WHY)?;
    let mut wanted = plan.driver_conf.clone();
    if plan.needs_bridge() {
        const CLASS_PATH: &str = "spark.driver.extraClassPath";
        let (home, jar) = bridge()?;
        let jar = jar.to_string_lossy();
        wanted.set(
            CLASS_PATH,
            plan.driver_conf
                .get(CLASS_PATH)
                .into_iter()
                .chain([&*jar])
                .collect::<Vec<_>>()
                .join(":"),
        );
        command
            .env("FIRESTEEL_HOME", home)
            .env("FIRESTEEL_PLUGIN_PATH", plugin_path);
    }
    let changed = wanted.iter().filter(|(key, value)| {
        application.user_conf.get(key) != Some(value)
            && !matches!(*key, "spark.master" | "spark.app.name")
    });
    let removed = application
        .user_conf
        .iter()
        .filter(|(key, _)| plan.driver_conf.get(key).is_none())
        .map(|(key, _)| (key, ""));
    let mut conf: Vec<String> = changed
        .chain(removed)
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    // A key that has a flag is set through it, since the user's flag would win over `--conf`.
    let as_flags = |conf: Vec<String>| {
        let words = |pair: String| {
            let (key, value) = pair.split_once('=').unwrap_or_default();
            let flag = FLAGS.iter().find(|flag| flag.key == Some(key));
            flag.map_or_else(|| ["--conf", &pair], |flag| [flag.name, value])
                .map(str::to_owned)
        };
        arguments.with_flags(conf.into_iter().flat_map(words).collect())
    };
    let Some(template) = &plan.rewritten_template else {
        return Err(cannot_start(&command.args(as_flags(conf)).exec()));
    };

    // The driver reads the template for every executor, so this process stays to remove it.
    let interrupt = Interrupt::listen()?;
    let mut file = tempfile::Builder::new()
        .prefix("firesteel-executor-")
        .suffix(".yml")
        .tempfile()?;
    file.write_all(template.as_bytes())?;
    conf.extend([
        format!("{}={}", EXECUTOR_TEMPLATE, file.path().display()),
        format!("spark.app.id={}", application.id),
    ]);
    let mut child = command
        .args(as_flags(conf))
        .spawn()
        .map_err(|error| cannot_start(&error))?;
    let pid = Pid::from_raw(child.id() as i32);
    let mut waiting = tokio::task::spawn_blocking(move || child.wait());
    let status = tokio::select! {
        status = &mut waiting => status,
        () = interrupt.wait() => {
            let _ = kill(pid, interrupt.signal().and_then(|number| Signal::try_from(number).ok()));
            waiting.await
        }
    };
    let status = status.map_err(Error::new)??;
    Ok(status
        .code()
        .or(status.signal().map(|number| 128 + number))
        .unwrap_or(1) as u8)
}

/// The directory of this program, and the jar beside it.
pub fn bridge() -> Result<(PathBuf, PathBuf)> {
    let jar = std::env::current_exe()?.with_file_name("firesteel.jar");
    match jar.parent().filter(|_| jar.is_file()) {
        Some(home) => Ok((home.to_owned(), jar)),
        None => Err(Error::new(format!(
            "this job's plugins run inside Spark, and {} is missing",
            jar.display()
        ))
        .fix("install firesteel from its release archive, or run `cargo xtask jar` in a checkout")),
    }
}

fn spark_submit(environment: &Environment, why: &str) -> Result<Command> {
    let missing = |what: String| {
        Error::new(format!("{why}, which takes Spark and a JVM, and {what}"))
            .fix("point SPARK_HOME at a Spark installation, or use --master k8s://HOST:PORT --deploy-mode cluster")
    };
    let bin = environment
        .spark_home()
        .ok_or_else(|| missing("SPARK_HOME is not set".to_owned()))?
        .join("bin");
    // A link to this program, or a copy of it, has its size. Spark's script is a thousandth of that.
    let size = |path: &Path| std::fs::metadata(path).map(|file| file.len()).ok();
    let is_this_program =
        |path: &Path| std::env::current_exe().is_ok_and(|own| size(&own) == size(path));
    let (script, launcher) = (bin.join("spark-submit"), bin.join("spark-class"));
    if script.is_file() && !is_this_program(&script) {
        return Ok(Command::new(script));
    }
    if !launcher.is_file() {
        return Err(missing(format!(
            "{} has no spark-submit of Spark's",
            bin.display()
        )));
    }
    // What Spark's own script does, for an installation in which this program has replaced it.
    let mut command = Command::new(launcher);
    command.arg(MAIN_CLASS).env("PYTHONHASHSEED", "0");
    Ok(command)
}

fn cannot_start(error: &std::io::Error) -> Error {
    Error::new(format!("cannot start Spark's spark-submit: {error}")).fix("check SPARK_HOME")
}
