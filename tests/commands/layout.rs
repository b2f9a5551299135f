//! How the code is laid out: the order of the modules inside a crate, which between crates the
//! compiler keeps, and the one place of each conf key.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use firesteel_tests::artifacts::root;

/// Each top-level module, with the others that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn entries(directory: &Path) -> Vec<PathBuf> {
    let listing = std::fs::read_dir(directory).unwrap();
    listing.map(|entry| entry.unwrap().path()).collect()
}

/// The code of a file, or of all the files under a directory, without its comments.
fn source(path: &Path) -> String {
    if path.is_dir() {
        return entries(path).iter().map(|inner| source(inner)).collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    let lines = text.split_inclusive('\n');
    lines
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty())
}

/// What follows each `crate::`: one name, or the names in its braces.
fn names_from_the_root(source: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for path in source.split("crate::").skip(1) {
        match path.strip_prefix('{').and_then(|list| list.split_once('}')) {
            Some((list, _)) => names.extend(words(list)),
            None => names.extend(words(path).next()),
        }
    }
    names
}

fn imports(src: &Path) -> Imports {
    let crate_root = std::fs::read_to_string(src.join("lib.rs")).unwrap_or_default();
    let mut module_of = BTreeMap::new();
    for export in crate_root.split("pub use self::").skip(1) {
        let names: Vec<&str> = words(export.split_once(';').unwrap().0).collect();
        module_of.extend(names[1..].iter().map(|name| (*name, names[0])));
    }
    let mut imports = Imports::new();
    for path in entries(src) {
        let module = path.file_stem().unwrap().to_str().unwrap();
        let source = source(&path);
        let named = names_from_the_root(&source)
            .into_iter()
            .map(|name| module_of.get(name).copied().unwrap_or(name))
            .filter(|name| *name != module);
        imports.insert(module.to_owned(), named.map(str::to_owned).collect());
    }
    imports
}

/// Takes away the modules that need no other until none is left, or only those behind a circle.
fn tangled(mut imports: Imports) -> Vec<String> {
    loop {
        let left: BTreeSet<String> = imports.keys().cloned().collect();
        imports.retain(|_, named| !named.is_disjoint(&left));
        if imports.len() == left.len() {
            return left.into_iter().collect();
        }
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let mut crates = entries(&root().join("host"));
    crates.push(root().join("cli"));
    for directory in crates {
        let tangled = tangled(imports(&directory.join("src")));
        assert_eq!(tangled, [""; 0], "in {}", directory.display());
    }
}

#[test]
fn a_circle_is_found_even_through_an_export() {
    let src = tempfile::tempdir().unwrap();
    for (file, source) in [
        ("lib.rs", "pub use self::plan::Plan;"),
        ("plan.rs", "use crate::{names, steps};"),
        ("steps.rs", "use crate::Plan;"),
        ("names.rs", ""),
    ] {
        std::fs::write(src.path().join(file), source).unwrap();
    }
    assert_eq!(tangled(imports(src.path())), ["plan", "steps"]);
}

/// The Rust files under a directory, except tests, build output, and the examples, which show how
/// third parties write plugins.
fn product_files(directory: &Path) -> Vec<PathBuf> {
    const LEFT_OUT: [&str; 4] = ["examples", "target", "tests", "tests.rs"];
    let mut files = Vec::new();
    for path in entries(directory) {
        let name = path.file_name().unwrap().to_string_lossy();
        if name.starts_with('.') || LEFT_OUT.contains(&name.as_ref()) {
            continue;
        }
        if path.is_dir() {
            files.extend(product_files(&path));
        } else if name.ends_with(".rs") {
            files.push(path);
        }
    }
    files
}

/// The string literals before a file's tests that are a whole conf key, or a family's prefix.
fn key_literals(source: &str) -> Vec<String> {
    const FILE_NAME: &str = "spark.properties";
    let is_code = |line: &&str| !matches!(*line, "mod tests {" | "#[test]");
    let is_key_char = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let mut keys = Vec::new();
    for line in source.lines().take_while(is_code) {
        for opened in line.split("\"spark.").skip(1) {
            let Some((rest, _)) = opened.split_once('"') else {
                continue;
            };
            let key = format!("spark.{rest}");
            if !rest.is_empty() && rest.chars().all(is_key_char) && key != FILE_NAME {
                keys.push(key);
            }
        }
    }
    keys
}

/// Each key that is spelt more than once, with the file of each spelling.
fn repeated_keys(directory: &Path) -> BTreeMap<String, Vec<PathBuf>> {
    let mut spellings: BTreeMap<String, Vec<PathBuf>> = BTreeMap::new();
    for file in product_files(directory) {
        for key in key_literals(&source(&file)) {
            spellings.entry(key).or_default().push(file.clone());
        }
    }
    spellings.retain(|_, files| files.len() > 1);
    spellings
}

#[test]
fn no_conf_key_is_spelt_twice() {
    let repeated = repeated_keys(root());
    assert!(
        repeated.is_empty(),
        "give each a constant, as host/job/src/keys/mod.rs says: {repeated:#?}"
    );
}

#[test]
fn a_repeated_key_is_found_but_not_in_tests_comments_or_messages() {
    let src = tempfile::tempdir().unwrap();
    std::fs::create_dir(src.path().join("inner")).unwrap();
    for (file, source) in [
        (
            "keys.rs",
            r#"const A: &str = "spark.a"; const B: &str = "spark.b";"#,
        ),
        ("inner/repeats.rs", r#"conf.get("spark.a");"#),
        ("comment.rs", r#"// "spark.b""#),
        (
            "message.rs",
            r#"warn("spark.b is set"); warn("spark.b is set");"#,
        ),
        ("module.rs", "mod tests {\n\"spark.b\"\n}"),
        ("tests.rs", r#""spark.b""#),
    ] {
        std::fs::write(src.path().join(file), source).unwrap();
    }
    let repeated = repeated_keys(src.path());
    assert_eq!(Vec::from_iter(repeated.keys()), ["spark.a"]);
}
