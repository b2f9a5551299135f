//! Builds `firesteel.jar`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::artifacts::{built, firesteel, library, root};
use crate::tools::{SPARKS, check, spark_home};

/// The Java files under a directory.
pub fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| match path.extension() {
        Some(extension) if extension == "java" => vec![path],
        _ if path.is_dir() && !path.ends_with("target") && !path.ends_with(".git") => {
            sources(&path)
        }
        _ => Vec::new(),
    });
    found.collect()
}

/// Compiles for Java 8, which Spark 3.5 still runs on. `classes` is on the class path too.
pub fn compile(sources: &[PathBuf], jars: &[PathBuf], classes: &Path) {
    let class_path = jars
        .iter()
        .map(|directory| directory.join("*"))
        .chain([classes.to_owned()]);
    let mut javac = Command::new("javac");
    javac
        .args([
            "--release",
            "8",
            "-proc:none",
            "-Xlint:all,-path,-options,-classfile",
            "-Werror",
            "-d",
        ])
        .arg(classes);
    check(
        javac
            .arg("-cp")
            .arg(std::env::join_paths(class_path).unwrap())
            .args(sources),
    );
}

/// Beside the built binary.
pub fn jar() -> &'static Path {
    static JAR: LazyLock<PathBuf> = LazyLock::new(|| {
        let (classes, jar) = (
            tempfile::tempdir_in(built()).unwrap(),
            built().join("firesteel.jar"),
        );
        compile(
            &sources(&root().join("jvm/src")),
            &[spark_home(SPARKS[0]).join("jars")],
            classes.path(),
        );
        let fresh = classes.path().with_extension("jar");
        check(
            Command::new("jar")
                .arg("cf")
                .arg(&fresh)
                .arg("-C")
                .arg(classes.path())
                .arg("."),
        );
        std::fs::rename(fresh, &jar).unwrap();
        jar
    });
    &JAR
}

/// The directory of [`firesteel`], with what Spark's JVMs need added to it.
pub fn home() -> &'static Path {
    static HOME: LazyLock<PathBuf> = LazyLock::new(|| {
        for file in [jar().to_owned(), library("firesteeljni")] {
            // It fails if an earlier run made the link.
            let _ = std::os::unix::fs::symlink(
                &file,
                firesteel().with_file_name(file.file_name().unwrap()),
            );
        }
        firesteel().parent().unwrap().to_owned()
    });
    &HOME
}
