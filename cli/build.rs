//! Lists the source of `firesteel-core`, which `plugins new` writes out because no registry has it.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let core = Path::new("../core").canonicalize()?;
    println!("cargo::rerun-if-changed={}", core.join("src").display());
    let mut files = vec![core.join("Cargo.toml")];
    collect(&core.join("src"), &mut files)?;
    files.sort();
    let mut entries = String::new();
    for file in &files {
        let relative = file.strip_prefix(&core).unwrap_or(file);
        entries += &format!("({relative:?}, include_str!({file:?})),");
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    fs::write(out.join("core_files.rs"), format!("&[{entries}]"))
}

fn collect(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        let extension = path.extension().unwrap_or_default();
        if path.is_dir() {
            collect(&path, files)?;
        } else if extension == "rs" || extension == "json" {
            files.push(path);
        }
    }
    Ok(())
}
