//! `firesteel plugins new`.

use std::path::{Path, PathBuf};

use clap::Args;
use firesteel_core::{Error, Result};
use serde_json::json;

use crate::output;

/// The files of `firesteel-core`, by path.
const CORE: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/core_files.rs"));
const CORE_DIR: &str = "firesteel-core";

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
    let is_word = |word: &str| {
        !word.is_empty()
            && word
                .chars()
                .all(|c| c.is_ascii_lowercase() || c.is_ascii_digit())
    };
    if name.len() > 50
        || !name.starts_with(|c: char| c.is_ascii_lowercase())
        || !name.split('-').all(is_word)
    {
        return Err(Error::new(format!("{name:?} cannot name a plugin"))
            .fix("use up to 50 lower-case letters, digits and single hyphens, as in cost-center"));
    }
    // A JSON string is a TOML string too.
    let (dependency, core) = match (&options.core_path, &options.core_git) {
        (Some(path), _) => (format!("path = {}", json!(core_directory(path)?)), &[][..]),
        (_, Some(url)) => (format!("git = {}", json!(url)), &[][..]),
        _ => (format!("path = {}", json!(CORE_DIR)), CORE),
    };
    let fill = |template: &str| {
        template
            .replace("{{name}}", name)
            .replace("{{core}}", &dependency)
    };
    let own = [
        (
            "Cargo.toml",
            fill(include_str!("../../scaffold/Cargo.toml.in")),
        ),
        ("src/lib.rs", fill(include_str!("../../scaffold/lib.rs.in"))),
        (".gitignore", "/target\n".to_owned()),
    ];
    let own = own
        .iter()
        .map(|(path, text)| (PathBuf::from(path), text.as_str()));
    let mut files = own.chain(
        core.iter()
            .map(|(path, text)| (Path::new(CORE_DIR).join(path), *text)),
    );

    let root = Path::new(name);
    std::fs::create_dir(root).map_err(|error| {
        Error::new(format!("cannot create the directory {name}: {error}"))
            .fix("choose another name")
    })?;
    let written = files.try_for_each(|(path, text)| {
        let path = root.join(path);
        std::fs::create_dir_all(path.parent().unwrap_or(root))
            .and_then(|()| std::fs::write(path, text))
    });
    if let Err(error) = written {
        let _ = std::fs::remove_dir_all(root);
        return Err(Error::new(format!("cannot write into {name}: {error}")));
    }
    output::print(&format!(
        "Wrote {name}/src/lib.rs. Next:\n  cd {name}\n  cargo test\n  cargo build\n  firesteel plugins list --plugin-dir target/debug\n"
    ))?;
    Ok(0)
}

/// Takes the crate's own directory, or a checkout of firesteel.
fn core_directory(given: &Path) -> Result<PathBuf> {
    let is_core = |dir: &PathBuf| {
        std::fs::read_to_string(dir.join("Cargo.toml"))
            .is_ok_and(|manifest| manifest.contains("name = \"firesteel-core\""))
    };
    let found = [given.to_owned(), given.join("core")]
        .into_iter()
        .find(is_core);
    let missing = || {
        Error::new(format!("{} does not hold firesteel-core", given.display()))
            .fix("name a checkout of firesteel, or drop --core-path")
    };
    Ok(found.ok_or_else(missing)?.canonicalize()?)
}
