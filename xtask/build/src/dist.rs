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
    ["bin", "completions", "man/man1"]
        .iter()
        .for_each(|inner| fs::create_dir_all(home.join(inner)).unwrap());
    let libraries = PLUGINS.map(|plugin| library(&format!("firesteel_{plugin}")));
    let programs = [
        firesteel().to_owned(),
        jvm::jar().to_owned(),
        library("firesteeljni"),
    ];
    let texts = ["README.md", "LICENSE", "docs", "deploy"].map(|name| root().join(name));
    check(
        Command::new("cp")
            .arg("-R")
            .args(programs)
            .args(libraries)
            .args(texts)
            .arg(&home),
    );
    fs::create_dir(home.join("examples")).unwrap();
    check(
        Command::new("cp")
            .args(["pi.conf", "pi.yaml"])
            .arg(home.join("examples"))
            .current_dir(root().join("examples")),
    );
    for name in ["firesteel", "spark-submit"] {
        std::os::unix::fs::symlink("../firesteel", home.join("bin").join(name)).unwrap();
    }

    let write = |file: &str, document: &[&str]| {
        fs::write(
            home.join(file),
            check(Command::new(firesteel()).arg("docs").args(document)),
        )
        .unwrap()
    };
    for (shell, file) in [
        ("bash", "firesteel.bash"),
        ("zsh", "_firesteel"),
        ("fish", "firesteel.fish"),
    ] {
        write(&format!("completions/{file}"), &["completions", shell]);
    }
    write("man/man1/firesteel.1", &["man"]);
    COMMANDS.iter().for_each(|command| {
        write(
            &format!("man/man1/firesteel-{command}.1"),
            &["man", command],
        )
    });

    fs::create_dir_all(directory).unwrap();
    let archive = directory.join(format!(
        "firesteel-{}-{ARCH}-{OS}.tar.gz",
        env!("CARGO_PKG_VERSION")
    ));
    check(
        Command::new("tar")
            .arg("-czf")
            .arg(&archive)
            .arg("-C")
            .arg(staging.path())
            .arg("firesteel"),
    );
    archive
}
