//! Reads every file that a job's steps need.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use firesteel_core::{Conf, DeployMode, Error, Result, Role};
use firesteel_job::formats::{hadoop, text, yaml};
use firesteel_job::names::Rule;
use firesteel_job::problem::attribute_to;
use firesteel_job::{Application, Environment, Location, Problems, keys};
use firesteel_plan::{DRIVER_FILES, File, Inputs, KEYTAB, KRB5_FILE, Selection, Template};
use serde_json::Value;

use crate::fetch::fetch;
use crate::s3::S3Settings;

const MAX_SIZE: &str = "spark.kubernetes.configMap.maxSize";
/// Far more than a ConfigMap holds. It only keeps a wrong directory from being read whole.
const MAX_DIRECTORY_BYTES: u64 = 16 << 20;

pub async fn read(
    application: &Application,
    selection: &Selection,
    problems: &mut Problems,
) -> Inputs {
    let environment = &application.environment;
    let hadoop_dir = environment
        .get("HADOOP_CONF_DIR")
        .map(|dir| environment.path(dir));
    let mut inputs = Inputs::default();
    if let Some(directory) = &hadoop_dir {
        inputs.core_site = read_core_site(directory, problems);
    }
    inputs.conf_files = read_conf_dir(application, problems);

    let s3 = S3Settings::new(&inputs.core_site, &application.effective_conf, environment);
    let reader = Reader { application, s3 };
    if application.mode == DeployMode::Cluster {
        inputs.hadoop_files = hadoop_dir.map(|dir| read_directory(&dir, |_| true, problems));
        inputs.files = read_credentials(application, problems);
        inputs.delegation_tokens = read_delegation_tokens(environment, problems);
        inputs.driver_template = reader.template(Role::Driver, problems).await;
    }
    inputs.executor_template = reader.template(Role::Executor, problems).await;
    inputs.needs_executor_template = selection.needs_executor_template(&application.effective_conf);
    for key in selection.document_keys() {
        if let Some(document) = reader.document(key, problems).await {
            inputs.documents.insert(key.to_owned(), document);
        }
    }
    inputs
}

/// Reads the YAML files that conf keys name, which may be remote.
struct Reader<'a> {
    application: &'a Application,
    s3: S3Settings,
}

impl Reader<'_> {
    async fn template(&self, role: Role, problems: &mut Problems) -> Option<Template> {
        let key = keys::of(role, "podTemplateFile");
        let place = self.application.effective_conf.get(&key)?;
        let template = self.fetch(place).await.and_then(|(content, name)| {
            Template::parse(content, &name, role, self.application, problems)
        });
        problems.note(template.map_err(attribute_to(&key)))
    }

    async fn document(&self, key: &str, problems: &mut Problems) -> Option<Value> {
        let place = self.application.effective_conf.get(key)?;
        let document = self
            .fetch(place)
            .await
            .and_then(|(content, name)| yaml::parse(&content, &name));
        let document = problems.note(document.map_err(attribute_to(key)))?;
        Some(document.value)
    }

    /// The text, and what to call it in messages.
    async fn fetch(&self, place: &str) -> Result<(String, String)> {
        let environment = &self.application.environment;
        if let Some(content) = environment.inline_files.get(place) {
            return Ok((content.clone(), place.to_owned()));
        }
        environment.require_access()?;
        let location = Location::parse(place, environment);
        Ok((fetch(&location, &self.s3).await?, location.to_string()))
    }
}

fn read_core_site(hadoop_dir: &Path, problems: &mut Problems) -> Conf {
    let path = hadoop_dir.join("core-site.xml");
    if !path.is_file() {
        return Conf::default();
    }
    let parsed = text::read(&path).and_then(|xml| hadoop::parse(&xml, &path.display().to_string()));
    parsed.unwrap_or_else(|error| {
        problems.warn(error);
        Conf::default()
    })
}

fn read_credentials(
    application: &Application,
    problems: &mut Problems,
) -> BTreeMap<&'static str, File> {
    let environment = &application.environment;
    let mut files = BTreeMap::new();
    for key in DRIVER_FILES
        .map(|(key, _)| key)
        .into_iter()
        .chain([KRB5_FILE, KEYTAB])
    {
        let Some(value) = application.effective_conf.get(key) else {
            continue;
        };
        let is_in_image = key == KEYTAB && value.starts_with("local:");
        if is_in_image {
            continue;
        }
        let path = environment.path(value.strip_prefix("file://").unwrap_or(value));
        let read = if key == KRB5_FILE {
            read_text_file
        } else {
            read_file
        };
        let file = environment.require_access().and_then(|()| read(&path));
        if let Some(file) = problems.note(file.map_err(attribute_to(key))) {
            files.insert(key, file);
        }
    }
    files
}

fn read_delegation_tokens(environment: &Environment, problems: &mut Problems) -> Option<Vec<u8>> {
    const VARIABLE: &str = "HADOOP_TOKEN_FILE_LOCATION";
    let tokens = text::read_bytes(&environment.path(environment.get(VARIABLE)?));
    problems.note(tokens.map_err(attribute_to(VARIABLE)))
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
                .path(application.effective_conf.get("spark.home")?)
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
    if let Ok(Some(limit)) = application.effective_conf.count(MAX_SIZE) {
        files.sort_by_key(|file| file.name.len() + file.bytes.len());
        let mut total = 0;
        files.retain(|file| {
            total += file.name.len() + file.bytes.len();
            let fits = total < limit as usize
                || limit as usize >= firesteel_job::objects::MAX_OBJECT_BYTES;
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
