//! A role's `configMaps` and `volumeMounts`, and those of `spec.volumes` that it mounts.

use firesteel_core::keys;
use serde_json::{Value, json};

use super::RoleReader;
use crate::names::{LOCAL_DIR_PREFIX, Rule};
use crate::objects::{items, text};

impl RoleReader<'_, '_> {
    pub(super) fn add_volumes(&mut self) {
        for (directory, config_map) in &self.shared.conf_dirs {
            self.mount_config_map(config_map, directory.volume, directory.path);
        }
        for (index, mut config_map) in self.fields.each("configMaps").into_iter().enumerate() {
            let name = config_map.text("name").unwrap_or_default();
            let path = config_map.text("path").unwrap_or_default();
            self.mount_config_map(&name, &config_map_volume(&name, index), &path);
        }
        for mount in self.fields.list("volumeMounts") {
            self.add_mount(mount);
        }
        for volume in &self.shared.volumes {
            if self.is_mounted(&volume["name"]) && !self.is_declared(&volume["name"]) {
                self.template.add_to_spec("volumes", volume.clone());
            }
        }
    }

    fn mount_config_map(&mut self, name: &str, volume: &str, path: &str) {
        let source = json!({"name": volume, "configMap": {"name": name}});
        let mount = json!({"name": volume, "mountPath": path, "readOnly": true});
        self.template.add_to_spec("volumes", source);
        self.template.add_to_container("volumeMounts", mount);
    }

    /// A claim for a local directory goes into the conf, since only there can it be made on demand.
    fn add_mount(&mut self, mount: Value) {
        let name = text(&mount["name"]);
        let volumes = &self.shared.volumes;
        let volume = volumes.iter().find(|volume| volume["name"] == name);
        let claim = volume.map_or(&Value::Null, |volume| &volume["persistentVolumeClaim"]);
        if !(name.starts_with(LOCAL_DIR_PREFIX) && claim["claimName"].is_string()) {
            self.template.add_to_container("volumeMounts", mount);
            return;
        }
        let is_read_only = mount["readOnly"] == true || claim["readOnly"] == true;
        let options = [
            ("mount.path", mount["mountPath"].as_str()),
            ("mount.subPath", mount["subPath"].as_str()),
            ("mount.readOnly", is_read_only.then_some("true")),
            ("options.claimName", claim["claimName"].as_str()),
        ];
        for (option, value) in options {
            if let Some(value) = value {
                self.set(&self.claim_key(name, option), value, "volumeMounts");
            }
        }
    }

    fn claim_key(&self, volume: &str, option: &str) -> String {
        let prefix = keys::VOLUMES_PREFIX.of(self.role);
        format!("{prefix}persistentVolumeClaim.{volume}.{option}")
    }

    fn is_mounted(&self, volume_name: &Value) -> bool {
        let spec = &self.template.pod["spec"];
        let containers = std::iter::once(&self.template.container)
            .chain(items(&spec["containers"]))
            .chain(items(&spec["initContainers"]));
        let mut mounts = containers.flat_map(|container| items(&container["volumeMounts"]));
        mounts.any(|mount| mount["name"] == *volume_name)
    }

    fn is_declared(&self, volume_name: &Value) -> bool {
        let volumes = items(&self.template.pod["spec"]["volumes"]);
        let is_in_template = volumes.iter().any(|volume| volume["name"] == *volume_name);
        let key = self.claim_key(text(volume_name), "mount.path");
        is_in_template || self.manifest.has(&key)
    }
}

/// Named after the ConfigMap, if that gives a legal name.
fn config_map_volume(config_map: &str, index: usize) -> String {
    let preferred = format!("{config_map}-vol");
    if Rule::DnsLabel.allows(&preferred) {
        preferred
    } else {
        format!("configmap-{index}-vol")
    }
}
