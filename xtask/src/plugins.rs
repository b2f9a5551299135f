//! Checks each plugin alone, as its author would build it.
//!
//! In a build of the whole workspace a plugin can lean on a feature that another crate turns on.

use std::process::Command;

use firesteel_build::{artifacts, tools};
use serde_json::Value;

/// One Cargo command for each plugin, because Cargo unifies the features of what it builds at once.
pub fn check_each() -> Vec<Command> {
    let mut list_packages = artifacts::cargo("metadata --locked --no-deps --format-version 1");
    let metadata: Value = serde_json::from_str(&tools::check(&mut list_packages)).unwrap();
    let mut commands = Vec::new();
    for package in items(&metadata["packages"]) {
        if items(&package["targets"]).iter().any(is_plugin_library) {
            let name = package["name"].as_str().unwrap();
            commands.push(artifacts::cargo(&format!(
                "check --locked --package {name}"
            )));
        }
    }
    assert!(!commands.is_empty(), "the workspace has no plugin");
    commands
}

fn is_plugin_library(target: &Value) -> bool {
    let source = std::fs::read_to_string(target["src_path"].as_str().unwrap()).unwrap();
    let is_shared_library = items(&target["kind"]).iter().any(|kind| kind == "cdylib");
    is_shared_library && source.contains("export_plugins!")
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}
