//! `firesteel plugins new`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::Args;
use firesteel_core::{Error, Result};
use serde_json::json;

use crate::output;

/// The files of `firesteel-core`, by path.
const CORE: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/core_files.rs"));
const CORE_DIR: &str = "firesteel-core";

/// The files of the new crate, by path.
const SCAFFOLD: [(&str, &str); 3] = [
    ("Cargo.toml", include_str!("../../scaffold/Cargo.toml.in")),
    ("src/lib.rs", include_str!("../../scaffold/lib.rs.in")),
    (".gitignore", "/target\n"),
];

#[derive(Args)]
pub struct Options {
    /// The step's name in featureSteps, and the new directory's
    name: String,
    /// Depend on the firesteel-core in this directory, in place of a copy inside the crate
    #[arg(long, value_name = "DIR")]
    core_path: Option<PathBuf>,
    /// Depend on the firesteel-core in this git repository
    #[arg(long, value_name = "URL", conflicts_with = "core_path")]
    core_git: Option<String>,
}

pub fn run(options: &Options) -> Result<u8> {
    let name = options.name.as_str();
    check_name(name)?;
    let core_source = core_source(options)?;
    let root = Path::new(name);
    fs::create_dir(root).map_err(|error| {
        Error::new(format!("cannot create the directory {name}: {error}"))
            .fix("choose another name")
    })?;
    if let Err(error) = write_crate(root, options, &core_source) {
        let _ = fs::remove_dir_all(root);
        return Err(Error::new(format!("cannot write into {name}: {error}")));
    }
    output::print(&format!(
        "Wrote {name}/src/lib.rs. Next:
  cd {name}
  cargo test
  cargo build
  firesteel plugins list --plugin-dir target/debug
"
    ))?;
    Ok(0)
}

fn check_name(name: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_word = |word: &str| !word.is_empty() && word.chars().all(is_allowed);
    let starts_with_letter = name.starts_with(|c: char| c.is_ascii_lowercase());
    if name.len() <= 50 && starts_with_letter && name.split('-').all(is_word) {
        return Ok(());
    }
    Err(Error::new(format!("{name:?} cannot name a plugin"))
        .fix("use up to 50 lower-case letters, digits and single hyphens, as in cost-center"))
}

/// Where Cargo is to find `firesteel-core`, in TOML. A JSON string is a TOML string too.
fn core_source(options: &Options) -> Result<String> {
    if let Some(path) = &options.core_path {
        Ok(format!("path = {}", json!(core_directory(path)?)))
    } else if let Some(url) = &options.core_git {
        Ok(format!("git = {}", json!(url)))
    } else {
        Ok(format!("path = {}", json!(CORE_DIR)))
    }
}

fn write_crate(root: &Path, options: &Options, core_source: &str) -> io::Result<()> {
    for (path, template) in SCAFFOLD {
        let text = template
            .replace("{{name}}", &options.name)
            .replace("{{core}}", core_source);
        write_file(&root.join(path), &text)?;
    }
    if options.core_path.is_none() && options.core_git.is_none() {
        for (path, text) in CORE {
            write_file(&root.join(CORE_DIR).join(path), text)?;
        }
    }
    Ok(())
}

fn write_file(path: &Path, text: &str) -> io::Result<()> {
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    fs::write(path, text)
}

/// Takes the crate's own directory, or a checkout of firesteel.
fn core_directory(given: &Path) -> Result<PathBuf> {
    for directory in [given.to_owned(), given.join("core")] {
        let manifest = fs::read_to_string(directory.join("Cargo.toml")).unwrap_or_default();
        if manifest.contains("name = \"firesteel-core\"") {
            return Ok(directory.canonicalize()?);
        }
    }
    let message = format!("{} does not hold firesteel-core", given.display());
    Err(Error::new(message).fix("name a checkout of firesteel, or drop --core-path"))
}
