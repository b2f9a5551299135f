//! Runs Spark's container as a local process, with the command that Spark's images would run.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::files::{Root, entries, with_parent};
use super::pod::{Containers, Pod};
use super::{Installation, simulated};
use crate::{items, text};

/// Kills the command's process group once standard input closes, which it does even if this process is killed.
const LEASH: &str = r#"exec 3<&0; (read -r _ <&3; kill -KILL 0) & exec "$@" </dev/null 3<&-"#;
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// The exit code of a container that could not be started.
const START_ERROR: i32 = 128;

type Variables = BTreeMap<String, String>;

/// Returns the last exit code.
pub async fn run(pod: &Pod, installation: &Installation) -> i32 {
    let is_sparks =
        |container: &&Value| matches!(text(&container["args"][0]), "driver" | "executor");
    let Some(container) = items(&pod.object["spec"]["containers"])
        .iter()
        .rfind(is_sparks)
    else {
        return pod
            .unless_deleted(simulated::run(pod, true))
            .await
            .unwrap_or(143);
    };
    let log = super::log_file(
        &pod.shared.directory.join("logs"),
        pod.namespace(),
        pod.name(),
    );
    let Ok(mut log) =
        with_parent(&log).and_then(|log| File::options().create(true).append(true).open(log))
    else {
        return START_ERROR;
    };
    pod.report("Pending", &Containers::waiting("ContainerCreating"))
        .await;
    supervise(pod, container, installation, &log)
        .await
        .unwrap_or_else(|error| {
            let _ = writeln!(log, "cannot start the container: {error}");
            START_ERROR
        })
}

async fn supervise(
    pod: &Pod,
    container: &Value,
    installation: &Installation,
    log: &File,
) -> io::Result<i32> {
    let Some(prepared) = pod
        .unless_deleted(prepare(pod, container, installation, log))
        .await
    else {
        return Ok(143);
    };
    let (mut command, _root) = prepared?;
    let mut last_state = Value::Null;
    for restarts in 0.. {
        let mut child = command.spawn()?;
        let (leash, process_id) = (child.stdin.take(), child.id());
        pod.report(
            "Running",
            &Containers {
                restarts,
                last_state,
                process_id,
                ..Containers::running()
            },
        )
        .await;
        let mut status = pod.unless_deleted(child.wait()).await;
        if let (None, Some(id)) = (&status, process_id) {
            let _ = kill(Pid::from_raw(id as i32), Signal::SIGTERM);
            status = timeout(pod.deleted().await, child.wait()).await.ok();
        }
        drop(leash);
        let status = status.transpose()?;
        let code = status
            .and_then(|status| status.code().or(status.signal().map(|signal| 128 + signal)))
            .unwrap_or(137);
        last_state = Containers::ended(code).state;
        if pod.object["spec"]["restartPolicy"] != "Always" {
            return Ok(code);
        }
        pod.report(
            "Running",
            &Containers {
                restarts,
                ..Containers::ended(code)
            },
        )
        .await;
        if pod.unless_deleted(sleep(RESTART_PAUSE)).await.is_none() {
            return Ok(code);
        }
    }
    Ok(START_ERROR)
}

async fn prepare(
    pod: &Pod,
    container: &Value,
    installation: &Installation,
    log: &File,
) -> io::Result<(Command, Root)> {
    let root = Root::mount(pod, container, &installation.spark_home).await?;
    let at = |name: &str| root.path().join(name).display().to_string();
    fs::create_dir_all(at(".work"))?;
    fs::write(at(".hosts"), hosts(pod).await)?;

    let mut variables: Variables = installation.variables.iter().cloned().collect();
    let own = [
        ("SPARK_HOME", installation.spark_home.display().to_string()),
        ("SPARK_LOCAL_IP", pod.address()),
    ];
    variables.extend(
        own.into_iter()
            .chain([("HOME", at(".work"))])
            .map(|(name, value)| (name.to_owned(), value)),
    );
    variables.extend(
        environment(pod, container)
            .await
            .into_iter()
            .map(|(name, value)| (name, root.translate(&value))),
    );
    let options = variables.entry("JAVA_TOOL_OPTIONS".to_owned()).or_default();
    *options += &format!(
        " -Djdk.net.hosts.file={} -Djava.io.tmpdir={}",
        at(".hosts"),
        at(".work")
    );

    let is_driver = container["args"][0] == "driver";
    let mut words = if is_driver {
        driver(pod, installation, &root).await?
    } else {
        executor(installation, &variables)
    };
    words.extend(
        items(&container["args"])
            .iter()
            .skip(1)
            .map(|argument| root.translate(text(argument))),
    );
    let output = if is_driver && installation.shows_driver_output {
        Stdio::inherit()
    } else {
        log.try_clone()?.into()
    };
    let mut command = Command::new("/bin/sh");
    command
        .args(["-c", LEASH, "sh"])
        .args(words)
        .env_clear()
        .envs(variables)
        .current_dir(at(".work"));
    command
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(output)
        .stderr(log.try_clone()?);
    Ok((command, root))
}

async fn driver(pod: &Pod, installation: &Installation, root: &Root) -> io::Result<Vec<String>> {
    const CREDENTIALS: &str = "spark.kubernetes.authenticate.driver.mounted";
    let server = &pod.shared.client.server;
    let account = pod.object["spec"]["serviceAccountName"]
        .as_str()
        .unwrap_or("default");
    let token = pod
        .send(
            "POST",
            &format!("serviceaccounts/{account}/token"),
            &json!({"spec": {}}),
        )
        .await;
    let token = token.map_err(|code| {
        io::Error::other(format!(
            "no token for the service account {account} ({code})"
        ))
    })?;
    let (token_file, authority_file) = (root.path().join(".token"), root.path().join(".ca.crt"));
    fs::write(&token_file, text(&token["status"]["token"]))?;
    fs::write(&authority_file, &server.authority)?;

    let mut conf = vec![
        format!("spark.driver.bindAddress={}", pod.address()),
        format!("spark.master=k8s://{}", server.url),
    ];
    let properties =
        fs::read_to_string(root.translate("/opt/spark/conf/spark.properties")).unwrap_or_default();
    if !properties.contains("spark.kubernetes.driver.master=local") {
        conf.push(format!("spark.kubernetes.driver.master={}", server.url));
        conf.push(format!(
            "{CREDENTIALS}.oauthTokenFile={}",
            token_file.display()
        ));
        conf.push(format!(
            "{CREDENTIALS}.caCertFile={}",
            authority_file.display()
        ));
    }
    // Not `spark-submit`, which may be a link to this program.
    let launcher = installation
        .spark_home
        .join("bin/spark-class")
        .display()
        .to_string();
    let start = [
        &launcher,
        "org.apache.spark.deploy.SparkSubmit",
        "--deploy-mode",
        "client",
    ]
    .map(str::to_owned);
    Ok(start
        .into_iter()
        .chain(
            conf.into_iter()
                .flat_map(|pair| ["--conf".to_owned(), pair]),
        )
        .collect())
}

fn executor(installation: &Installation, variables: &Variables) -> Vec<String> {
    let get = |name: &str| variables.get(name).cloned();
    let mut words =
        vec![get("JAVA_HOME").map_or_else(|| "java".to_owned(), |home| format!("{home}/bin/java"))];
    words.extend((0..).map_while(|index| get(&format!("SPARK_JAVA_OPT_{index}"))));
    words.extend(get("SPARK_EXECUTOR_MEMORY").map(|heap| format!("-Xmx{heap}")));
    let jars = Some(format!("{}/jars/*", installation.spark_home.display()));
    let class_path = [
        get("SPARK_CONF_DIR"),
        get("HADOOP_CONF_DIR"),
        get("SPARK_CLASSPATH"),
        jars,
        get("SPARK_DIST_CLASSPATH"),
    ];
    words.extend([
        "-cp".to_owned(),
        class_path
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(":"),
    ]);
    words.push("org.apache.spark.scheduler.cluster.k8s.KubernetesExecutorBackend".to_owned());
    for (flag, variable) in [
        ("--driver-url", "SPARK_DRIVER_URL"),
        ("--executor-id", "SPARK_EXECUTOR_ID"),
        ("--cores", "SPARK_EXECUTOR_CORES"),
        ("--app-id", "SPARK_APPLICATION_ID"),
        ("--hostname", "SPARK_EXECUTOR_POD_IP"),
        ("--resourceProfileId", "SPARK_RESOURCE_PROFILE_ID"),
        ("--podName", "SPARK_EXECUTOR_POD_NAME"),
    ] {
        words.extend([flag.to_owned(), get(variable).unwrap_or_default()]);
    }
    words
}

async fn environment(pod: &Pod, container: &Value) -> Variables {
    let as_text = |(key, bytes): (&str, Vec<u8>)| {
        (key.to_owned(), String::from_utf8_lossy(&bytes).into_owned())
    };
    let mut variables = Variables::new();
    for source in items(&container["envFrom"]) {
        let (kind, field) = if source["secretRef"].is_object() {
            ("secret", "secretRef")
        } else {
            ("configmap", "configMapRef")
        };
        let object = pod.wait_for(kind, &source[field], "name").await;
        variables.extend(
            entries(&object)
                .into_iter()
                .map(as_text)
                .map(|(key, value)| (format!("{}{key}", text(&source["prefix"])), value)),
        );
    }
    for variable in items(&container["env"]) {
        let from = &variable["valueFrom"];
        let keyed = [
            ("secret", &from["secretKeyRef"]),
            ("configmap", &from["configMapKeyRef"]),
        ]
        .into_iter()
        .find(|(_, reference)| reference.is_object());
        let value = match (keyed, from["fieldRef"]["fieldPath"].as_str()) {
            (Some((kind, reference)), _) => {
                let object = pod.wait_for(kind, reference, "name").await;
                entries(&object)
                    .into_iter()
                    .find(|(key, _)| reference["key"] == *key)
                    .map(|entry| as_text(entry).1)
            }
            (_, Some("status.podIP")) => Some(pod.address()),
            (_, Some(field)) => pod
                .object
                .pointer(&format!("/{}", field.replace('.', "/")))
                .map(|value| text(value).to_owned()),
            _ => Some(variables.iter().fold(
                text(&variable["value"]).to_owned(),
                |value, (name, known)| value.replace(&format!("$({name})"), known),
            )),
        };
        variables.extend(value.map(|value| (text(&variable["name"]).to_owned(), value)));
    }
    variables
}

/// The only names that the JVM will resolve: this machine's, and the Service of the pod's application.
async fn hosts(pod: &Pod) -> String {
    let machine = nix::unistd::gethostname().unwrap_or_default();
    let mut hosts = format!("127.0.0.1 localhost {}\n", machine.to_string_lossy());
    let selector = format!(
        "labelSelector=spark-app-selector%3D{}",
        text(&pod.object["metadata"]["labels"]["spark-app-selector"])
    );
    let services = pod
        .send("GET", &format!("services?{selector}"), &Value::Null)
        .await
        .unwrap_or_default();
    let drivers = pod
        .send(
            "GET",
            &format!("pods?{selector},spark-role%3Ddriver"),
            &Value::Null,
        )
        .await
        .unwrap_or_default();
    for (service, driver) in items(&services["items"])
        .iter()
        .zip(items(&drivers["items"]).iter().cycle())
    {
        hosts += &format!(
            "{} {}.{}.svc\n",
            text(&driver["status"]["podIP"]),
            text(&service["metadata"]["name"]),
            pod.namespace()
        );
    }
    hosts
}
