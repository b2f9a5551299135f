//! Packs the release archive.

use std::env::consts::{ARCH, OS};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::artifacts::{firesteel, library, root};
use crate::jvm;
use crate::tools::check;

const PLUGINS: [&str; 7] = [
    "allocators",
    "celeborn",
    "coscheduling",
    "emr",
    "local_disk",
    "volcano",
    "yunikorn",
];
const COMMANDS: [&str; 11] = [
    "submit", "render", "check", "gc", "serve", "plugins", "sandbox", "simulate", "shuffle",
    "docs", "agent",
];

/// The archive holds one directory, `firesteel`, which is what `FIRESTEEL_HOME` names.
pub fn archive(directory: &Path) -> PathBuf {
    let staging = tempfile::tempdir().unwrap();
    let home = staging.path().join("firesteel");
    copy_programs_and_texts(&home);
    copy_examples(&home);
    link_commands(&home);
    write_completions(&home);
    write_man_pages(&home);

    let version = env!("CARGO_PKG_VERSION");
    let archive = directory.join(format!("firesteel-{version}-{ARCH}-{OS}.tar.gz"));
    fs::create_dir_all(directory).unwrap();
    let mut tar = Command::new("tar");
    tar.arg("-czf").arg(&archive);
    tar.arg("-C").arg(staging.path()).arg("firesteel");
    check(&mut tar);
    archive
}

fn copy_programs_and_texts(home: &Path) {
    let programs = [
        firesteel().to_owned(),
        jvm::jar().to_owned(),
        library("firesteeljni"),
    ];
    let libraries = PLUGINS.map(|plugin| library(&format!("firesteel_{plugin}")));
    let texts = ["README.md", "LICENSE", "docs", "deploy"].map(|name| root().join(name));
    copy_into(home, &programs);
    copy_into(home, &libraries);
    copy_into(home, &texts);
}

fn copy_examples(home: &Path) {
    let examples = ["pi.conf", "pi.yaml"].map(|name| root().join("examples").join(name));
    copy_into(&home.join("examples"), &examples);
}

fn copy_into(directory: &Path, sources: &[PathBuf]) {
    fs::create_dir_all(directory).unwrap();
    check(Command::new("cp").arg("-R").args(sources).arg(directory));
}

fn link_commands(home: &Path) {
    let bin = home.join("bin");
    fs::create_dir(&bin).unwrap();
    for name in ["firesteel", "spark-submit"] {
        std::os::unix::fs::symlink("../firesteel", bin.join(name)).unwrap();
    }
}

fn write_completions(home: &Path) {
    let directory = home.join("completions");
    for (shell, file) in [
        ("bash", "firesteel.bash"),
        ("zsh", "_firesteel"),
        ("fish", "firesteel.fish"),
    ] {
        write_document(&directory, file, &["completions", shell]);
    }
}

fn write_man_pages(home: &Path) {
    let directory = home.join("man/man1");
    write_document(&directory, "firesteel.1", &["man"]);
    for command in COMMANDS {
        let file = format!("firesteel-{command}.1");
        write_document(&directory, &file, &["man", command]);
    }
}

/// Writes what `firesteel docs` prints for these arguments.
fn write_document(directory: &Path, file: &str, arguments: &[&str]) {
    let text = check(Command::new(firesteel()).arg("docs").args(arguments));
    fs::create_dir_all(directory).unwrap();
    fs::write(directory.join(file), text).unwrap();
}
