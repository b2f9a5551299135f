//! Decides where local jars and files go, and rewrites the conf to point there.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use firesteel_core::keys::UPLOAD_PATH;
use firesteel_core::{Error, Result};
use firesteel_job::problem::attribute_to;
use firesteel_job::{Application, Language, Location, NO_RESOURCE, Problems};
use firesteel_plan::Upload;
use uuid::Uuid;

const JARS: &str = "spark.jars";
const ARCHIVES: &str = "spark.archives";
const PYTHON_FILES: &str = "spark.submit.pyFiles";

pub fn stage(application: &mut Application, problems: &mut Problems) -> Vec<Upload> {
    let mut stager = Stager {
        application,
        problems,
        uploads: Vec::new(),
        uris: HashMap::new(),
        names: HashMap::new(),
    };
    let is_main_jar = application.language == Language::Jvm && application.resource != NO_RESOURCE;
    let mut lists = Vec::new();
    for key in [JARS, "spark.files", ARCHIVES, PYTHON_FILES] {
        let main_jar = (key == JARS && is_main_jar).then_some(application.resource.as_str());
        let is_always_set =
            key == PYTHON_FILES || (key == JARS && application.language == Language::Jvm);
        if is_always_set || application.driver_conf.get(key).is_some() {
            let entries = application
                .driver_conf
                .list(key)
                .into_iter()
                .map(|entry| (Some(key), entry));
            lists.push((
                key,
                stager.list(entries.chain(main_jar.map(|jar| (None, jar)))),
            ));
        }
    }
    let resource = stager.main_resource();
    let uploads = stager.uploads;
    lists
        .into_iter()
        .for_each(|(key, list)| application.set(key, &list));
    application.resource = resource;
    uploads
}

struct Stager<'a> {
    application: &'a Application,
    problems: &'a mut Problems,
    uploads: Vec<Upload>,
    uris: HashMap<PathBuf, String>,
    /// How many files of each name there are so far.
    names: HashMap<String, u32>,
}

impl Stager<'_> {
    /// Uploaded entries come first, as in Spark. An entry without a key is the application itself.
    fn list<'e>(&mut self, entries: impl Iterator<Item = (Option<&'e str>, &'e str)>) -> String {
        let (mut uploaded, mut remote) = (Vec::new(), Vec::new());
        for (key, entry) in entries {
            let Location::File { path, fragment } =
                Location::parse(entry, &self.application.environment)
            else {
                remote.push(entry.to_owned());
                continue;
            };
            if self
                .problems
                .note(
                    self.application
                        .environment
                        .require_access()
                        .map_err(attribute_to(key.unwrap_or(JARS))),
                )
                .is_none()
            {
                continue;
            }
            for file in self.expand(key, &path) {
                let Some(uri) = self.upload(key, &file) else {
                    continue;
                };
                uploaded.push(match (key, &fragment) {
                    (Some(ARCHIVES), _) => {
                        uri.replacen("file:///", "file:/", 1)
                            + &fragment
                                .as_ref()
                                .map(|name| format!("#{name}"))
                                .unwrap_or_default()
                    }
                    _ => uri,
                });
            }
        }
        [uploaded, remote].concat().join(",")
    }

    fn main_resource(&mut self) -> String {
        let Application {
            resource,
            environment,
            language,
            effective_conf,
            ..
        } = self.application;
        match (Location::parse(resource, environment), language) {
            _ if resource == NO_RESOURCE => resource.clone(),
            // It travels in `spark.jars`.
            (Location::File { .. }, Language::Jvm) => NO_RESOURCE.to_owned(),
            // Spark never uploads an R script, so jobs rely on the same path being in the image.
            (Location::File { path, .. }, Language::R)
                if effective_conf.get(UPLOAD_PATH).is_none() || !path.exists() =>
            {
                let assumed = Error::new(format!(
                    "{} is not uploaded, so the image must have it at that path",
                    path.display()
                ));
                self.problems
                    .warn(assumed.fix(format!("write it as a local:// URI, or set {UPLOAD_PATH}")));
                format!("file:{}", Location::escape(&path.to_string_lossy()))
            }
            (Location::File { path, .. }, _) => self.upload(None, &path).unwrap_or_default(),
            _ => resource.clone(),
        }
    }

    fn expand(&mut self, key: Option<&str>, path: &Path) -> Vec<PathBuf> {
        let pattern = path.to_string_lossy();
        let Some(key) = key.filter(|_| pattern.contains(['*', '?', '[', '{']) && !path.exists())
        else {
            return vec![path.to_owned()];
        };
        let matches: Vec<PathBuf> = glob::glob(&pattern)
            .into_iter()
            .flatten()
            .flatten()
            .filter(|file| file.is_file())
            .collect();
        if matches.is_empty() {
            self.problems.warn(
                Error::at(key, format!("no file matches {pattern}"))
                    .fix("mend the pattern, or remove it"),
            );
        }
        matches
    }

    fn upload(&mut self, key: Option<&str>, path: &Path) -> Option<String> {
        if !self.uris.contains_key(path) {
            let planned = self.plan_upload(path).map_err(|mut error| {
                error.key = error.key.or(key.map(str::to_owned));
                error
            });
            self.uris
                .insert(path.to_owned(), self.problems.note(planned)?);
        }
        self.uris.get(path).cloned()
    }

    fn plan_upload(&mut self, path: &Path) -> Result<String> {
        let in_image = format!("if it is in the image, write local://{}", path.display());
        let Some(root) = self.application.effective_conf.get(UPLOAD_PATH) else {
            let error = Error::new(format!(
                "{} names a file on this machine, and {UPLOAD_PATH} is not set",
                path.display()
            ));
            return Err(error.fix(format!(
                "{in_image}; otherwise set that key to an s3a:// or shared file:// directory"
            )));
        };
        let metadata = std::fs::metadata(path).map_err(|error| {
            Error::new(format!("cannot upload {}: {error}", path.display())).fix(&in_image)
        })?;
        if !metadata.is_file() {
            return Err(Error::new(format!(
                "cannot upload {}, which is not a file",
                path.display()
            ))
            .fix("pack it, and pass it with --archives"));
        }
        // One directory, named after the application, unless two files share a name.
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let earlier = self
            .names
            .entry(name.clone())
            .and_modify(|count| *count += 1)
            .or_default();
        let directory = format!(
            "spark-upload-{}",
            if *earlier == 0 {
                self.application.uuid
            } else {
                Uuid::new_v4()
            }
        );
        let to = match Location::parse(root, &self.application.environment) {
            Location::File { path, .. } => Location::File {
                path: path.join(&directory).join(&name),
                fragment: None,
            },
            Location::S3 { bucket, key } => Location::S3 {
                bucket,
                key: format!("{}/{directory}/{name}", key.trim_end_matches('/')),
            },
            other => {
                let error = Error::at(UPLOAD_PATH, format!("cannot upload to {other}"));
                return Err(error.fix(
                    "use an s3a://, s3:// or file:// directory, or put the files there yourself and pass their URIs",
                ));
            }
        };
        self.uploads.push(Upload {
            from: path.to_owned(),
            bytes: metadata.len(),
            to,
        });
        Ok(format!("{root}/{directory}/{}", Location::escape(&name)))
    }
}
