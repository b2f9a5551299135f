//! Reads every file that the steps need, so that they need read none.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use firesteel_core::{Conf, DeployMode, Error, Result, Role, SparkPod};
use serde_json::{Value, json};

use super::Selection;
use super::template::{SERVICE_LINKS, Template};
use crate::Problems;
use crate::formats::{hadoop, text, yaml};
use crate::job::{Application, Environment, keys};
use crate::names::Rule;
use crate::problem::attribute_to;
use crate::steps::{DRIVER_FILES, KEYTAB, KRB5_FILE, template_map};
use crate::storage::{Location, S3Settings, fetch};

const MAX_SIZE: &str = "spark.kubernetes.configMap.maxSize";
/// Far more than a ConfigMap holds. It only keeps a wrong directory from being read whole.
const MAX_DIRECTORY_BYTES: u64 = 16 << 20;

pub struct File {
    pub name: String,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Inputs {
    driver_template: Option<Template>,
    pub(super) executor_template: Option<Template>,
    pub needs_executor_template: bool,
    pub documents: BTreeMap<String, Value>,
    /// By the conf key that names each.
    pub files: BTreeMap<&'static str, File>,
    pub conf_files: Vec<File>,
    pub hadoop_files: Option<Vec<File>>,
    pub core_site: Conf,
    pub delegation_tokens: Option<Vec<u8>>,
    pub s3: S3Settings,
}

impl Inputs {
    pub(super) async fn read(
        application: &Application,
        selection: &Selection,
        problems: &mut Problems,
    ) -> Self {
        let (conf, environment) = (&application.conf, &application.environment);
        let mut inputs = Self::default();
        let hadoop_dir = environment
            .get("HADOOP_CONF_DIR")
            .map(|dir| environment.path(dir));
        if let Some(site) = hadoop_dir
            .as_ref()
            .map(|dir| dir.join("core-site.xml"))
            .filter(|site| site.is_file())
        {
            let parsed =
                text::read(&site).and_then(|xml| hadoop::parse(&xml, &site.display().to_string()));
            inputs.core_site = parsed
                .map_err(|error| problems.warn(error))
                .unwrap_or_default();
        }
        inputs.s3 = S3Settings::new(&inputs.core_site, conf, environment);
        inputs.conf_files = read_conf_dir(application, problems);
        if application.mode == DeployMode::Cluster {
            inputs.hadoop_files = hadoop_dir.map(|dir| read_directory(&dir, |_| true, problems));
            inputs.read_credentials(application, problems);
            inputs.driver_template = inputs
                .read_template(application, Role::Driver, problems)
                .await;
        }
        inputs.executor_template = inputs
            .read_template(application, Role::Executor, problems)
            .await;
        inputs.needs_executor_template = !selection.executor.is_empty()
            || [template_map::KEY, SERVICE_LINKS]
                .iter()
                .any(|key| conf.get(key).is_some());

        for key in selection
            .driver
            .iter()
            .chain(&selection.executor)
            .flat_map(|entry| &entry.descriptor.documents)
        {
            let Some(value) = conf
                .get(key)
                .filter(|_| !inputs.documents.contains_key(key))
            else {
                continue;
            };
            let document = inputs
                .fetch(value, environment)
                .await
                .and_then(|(content, name)| yaml::parse(&content, &name));
            inputs.documents.extend(
                problems
                    .note(document.map_err(attribute_to(key)))
                    .map(|document| (key.clone(), document.value)),
            );
        }
        inputs
    }

    /// The role's template, or an empty pod.
    pub(super) fn template_pod(&self, role: Role) -> SparkPod {
        match if role == Role::Driver {
            &self.driver_template
        } else {
            &self.executor_template
        } {
            Some(template) => template.pod.clone(),
            None => {
                SparkPod::from_pod(json!({"apiVersion": "v1", "kind": "Pod", "spec": {}}), None)
            }
        }
    }

    /// The text, and what to call it in messages.
    async fn fetch(&self, place: &str, environment: &Environment) -> Result<(String, String)> {
        if let Some(content) = environment.inline_files.get(place) {
            return Ok((content.clone(), place.to_owned()));
        }
        environment.require_access()?;
        let location = Location::parse(place, environment);
        Ok((fetch(&location, &self.s3).await?, location.to_string()))
    }

    async fn read_template(
        &self,
        application: &Application,
        role: Role,
        problems: &mut Problems,
    ) -> Option<Template> {
        let key = keys::of(role, "podTemplateFile");
        let content = self
            .fetch(application.conf.get(&key)?, &application.environment)
            .await;
        let template = content.and_then(|(content, name)| {
            Template::parse(content, &name, role, application, problems)
        });
        problems.note(template.map_err(attribute_to(&key)))
    }

    fn read_credentials(&mut self, application: &Application, problems: &mut Problems) {
        let environment = &application.environment;
        for key in DRIVER_FILES
            .map(|(key, _)| key)
            .into_iter()
            .chain([KRB5_FILE, KEYTAB])
        {
            // A `local:` keytab is in the image.
            let Some(value) = application
                .conf
                .get(key)
                .filter(|value| key != KEYTAB || !value.starts_with("local:"))
            else {
                continue;
            };
            let path = environment.path(value.strip_prefix("file://").unwrap_or(value));
            let file = environment.require_access().and_then(|()| {
                if key == KRB5_FILE {
                    read_text_file(&path)
                } else {
                    read_file(&path)
                }
            });
            self.files.extend(
                problems
                    .note(file.map_err(attribute_to(key)))
                    .map(|file| (key, file)),
            );
        }
        let tokens = environment
            .get("HADOOP_TOKEN_FILE_LOCATION")
            .map(|file| text::read_bytes(&environment.path(file)));
        self.delegation_tokens = tokens.and_then(|tokens| {
            problems.note(tokens.map_err(attribute_to("HADOOP_TOKEN_FILE_LOCATION")))
        });
    }
}

fn file_name(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

fn read_file(path: &Path) -> Result<File> {
    Ok(File {
        name: file_name(path),
        bytes: text::read_bytes(path)?,
    })
}

fn read_text_file(path: &Path) -> Result<File> {
    Ok(File {
        name: file_name(path),
        bytes: text::read(path)?.into_bytes(),
    })
}

fn read_directory(
    directory: &Path,
    wanted: impl Fn(&str) -> bool,
    problems: &mut Problems,
) -> Vec<File> {
    let entries = std::fs::read_dir(directory).map_err(|error| {
        problems.warn(
            Error::new(format!("cannot list {}: {error}", directory.display()))
                .fix("check HADOOP_CONF_DIR and SPARK_CONF_DIR"),
        );
    });
    let paths = entries
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let mut paths: Vec<PathBuf> = paths
        .filter(|path| path.is_file() && wanted(&file_name(path)))
        .collect();
    paths.sort();
    let (mut files, mut total) = (Vec::new(), 0);
    for path in paths {
        if !Rule::DataKey.allows(&file_name(&path)) {
            let skipped = Error::new(format!(
                "leaving out {}, whose name a ConfigMap cannot hold",
                path.display()
            ));
            problems.warn(skipped.fix(Rule::DataKey.advice()));
        } else if let Some(file) = problems.note(read_file(&path)) {
            total += file.bytes.len() as u64;
            files.push(file);
        }
        if total > MAX_DIRECTORY_BYTES {
            break;
        }
    }
    files
}

fn read_conf_dir(application: &Application, problems: &mut Problems) -> Vec<File> {
    let environment = &application.environment;
    let directory = environment.conf_dir().or_else(|| {
        Some(
            environment
                .path(application.conf.get("spark.home")?)
                .join("conf"),
        )
    });
    let Some(directory) = directory.filter(|directory| directory.is_dir()) else {
        return Vec::new();
    };
    let is_shipped = |name: &str| {
        let is_own_conf =
            name.starts_with("spark") && (name.ends_with("conf") || name.ends_with("properties"));
        !is_own_conf
            && ![".template", ".gz", ".zip", ".jar", ".tar"]
                .iter()
                .any(|end| name.ends_with(end))
    };
    let mut files = read_directory(&directory, is_shipped, problems);
    files.retain_mut(|file| {
        match text::decode(
            &file.bytes,
            &directory.join(&file.name).display().to_string(),
        ) {
            // XML declares its own encoding, so it is not converted.
            Ok(content) if !file.name.ends_with(".xml") => {
                file.bytes = content.into_bytes();
                true
            }
            Ok(_) => true,
            Err(error) => {
                problems.warn(
                    Error::new(format!("{}, and is left out", error.message))
                        .fix("save it as UTF-8, or pass it with --files"),
                );
                false
            }
        }
    });
    // Only someone who has set this key has asked for files to be dropped.
    if let Ok(Some(limit)) = application.conf.count(MAX_SIZE) {
        files.sort_by_key(|file| file.name.len() + file.bytes.len());
        let mut total = 0;
        files.retain(|file| {
            total += file.name.len() + file.bytes.len();
            let fits = total < limit as usize || limit as usize >= crate::objects::MAX_OBJECT_BYTES;
            if !fits {
                problems.warn(
                    Error::at(
                        MAX_SIZE,
                        format!("leaving out {}, which does not fit", file.name),
                    )
                    .fix("raise the limit"),
                );
            }
            fits
        });
    }
    files
}
