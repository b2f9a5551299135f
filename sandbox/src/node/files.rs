//! A container's file system, as a directory into which its mount paths are mapped.

use std::fs;
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

use super::pod::Pod;
use crate::{items, text};

pub struct Root {
    directory: tempfile::TempDir,
    /// Paths in the container and on this machine, the longest first.
    mapped: Vec<(String, String)>,
}

/// `path` under `base`, whatever it holds.
pub fn under(base: &Path, path: &str) -> PathBuf {
    base.join(
        Path::new(path)
            .components()
            .filter(|part| matches!(part, Component::Normal(_)))
            .collect::<PathBuf>(),
    )
}

pub fn with_parent(path: &Path) -> io::Result<&Path> {
    fs::create_dir_all(path.parent().unwrap_or(path)).map(|()| path)
}

/// The entries of a ConfigMap or a Secret.
pub fn entries(object: &Value) -> Vec<(&str, Vec<u8>)> {
    let fields = [("data", object["kind"] == "Secret"), ("binaryData", true)];
    let of_field = |(field, is_encoded): (&str, bool)| {
        object[field]
            .as_object()
            .into_iter()
            .flatten()
            .map(move |(key, value)| {
                (
                    key.as_str(),
                    if is_encoded {
                        BASE64_STANDARD.decode(text(value)).unwrap_or_default()
                    } else {
                        text(value).into()
                    },
                )
            })
    };
    fields.into_iter().flat_map(of_field).collect()
}

impl Root {
    /// Waits for what the container mounts.
    pub async fn mount(pod: &Pod, container: &Value, spark_home: &Path) -> io::Result<Self> {
        let directory = tempfile::tempdir_in(&pod.shared.directory)?;
        let mounts = items(&container["volumeMounts"]);
        let paths = mounts
            .iter()
            .map(|mount| text(&mount["mountPath"]).trim_end_matches('/'))
            .filter(|path| !path.is_empty());
        let mapped = paths
            .map(|path| (path, under(directory.path(), path)))
            .chain([("/opt/spark", spark_home.to_owned())]);
        let mut mapped: Vec<_> = mapped
            .map(|(inside, here)| (inside.to_owned(), here.display().to_string()))
            .collect();
        mapped.sort_by_key(|(inside, _)| std::cmp::Reverse(inside.len()));
        let root = Self { directory, mapped };

        for mount in mounts {
            let volume = items(&pod.object["spec"]["volumes"])
                .iter()
                .find(|volume| volume["name"] == mount["name"]);
            let Some(volume) = volume else { continue };
            let source = pod.source_of(volume).await;
            let content = match volume["hostPath"]["path"].as_str() {
                Some(path) => PathBuf::from(path),
                None if source["kind"] == "PersistentVolumeClaim" => under(
                    &pod.shared.directory.join("claims").join(pod.namespace()),
                    text(&source["metadata"]["name"]),
                ),
                None => under(&root.path().join(".volumes"), text(&volume["name"])),
            };
            root.project(&source, volume, &content)?;
            let content = under(&content, text(&mount["subPath"]))
                .components()
                .collect::<PathBuf>();
            if !content.exists() {
                fs::create_dir_all(&content)?;
            }
            symlink(
                content,
                with_parent(&under(root.path(), text(&mount["mountPath"])))?,
            )?;
        }
        Ok(root)
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Rewrites the container's paths in an argument, a variable or a properties file.
    pub fn translate(&self, original: &str) -> String {
        let is_in_name = |c: char| c.is_alphanumeric() || "._-".contains(c);
        let (mut translated, mut rest) = (String::new(), original);
        while let Some(slash) = rest.find('/') {
            translated += &rest[..slash];
            rest = &rest[slash..];
            let starts_here = |inside: &str| {
                rest.strip_prefix(inside)
                    .is_some_and(|after| !after.starts_with(is_in_name))
            };
            let found = self
                .mapped
                .iter()
                .find(|(inside, _)| !translated.ends_with(is_in_name) && starts_here(inside));
            let (inside, here) = found.map_or(("/", "/"), |(inside, here)| (inside, here));
            translated += here;
            rest = &rest[inside.len()..];
        }
        translated + rest
    }

    fn project(&self, source: &Value, volume: &Value, directory: &Path) -> io::Result<()> {
        let chosen = [
            items(&volume["configMap"]["items"]),
            items(&volume["secret"]["items"]),
        ]
        .concat();
        for (key, mut bytes) in entries(source) {
            let item = chosen
                .iter()
                .find(|item| item["key"] == key)
                .map(|item| text(&item["path"]));
            let Some(path) = item.or(chosen.is_empty().then_some(key)) else {
                continue;
            };
            if key == "spark.properties" {
                bytes = self.translate(&String::from_utf8_lossy(&bytes)).into();
            }
            fs::write(with_parent(&under(directory, path))?, bytes)?;
        }
        Ok(())
    }
}
