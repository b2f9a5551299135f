//! Lists the source of `firesteel-core`, which `plugins new` writes out because no registry has it.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let core = Path::new("../core").canonicalize()?;
    println!("cargo::rerun-if-changed={}", core.join("src").display());
    let mut files = vec![core.join("Cargo.toml")];
    collect(&core.join("src"), &mut files)?;
    files.sort();
    let entries = files.iter().map(|file| {
        format!(
            "({:?}, include_str!({file:?})),",
            file.strip_prefix(&core).unwrap_or(file)
        )
    });
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    fs::write(
        out.join("core_files.rs"),
        format!("&[{}]", entries.collect::<String>()),
    )
}

fn collect(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        match entry?.path() {
            path if path.is_dir() => collect(&path, files)?,
            path if path
                .extension()
                .is_some_and(|end| end == "rs" || end == "json") =>
            {
                files.push(path)
            }
            _ => {}
        }
    }
    Ok(())
}
