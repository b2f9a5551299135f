//! The plugin author's path.

use std::process::Command;

use firesteel_tests::{Process, Run, artifacts};

#[test]
fn the_guide_s_commands_lead_to_a_loaded_plugin() {
    let guide =
        std::fs::read_to_string(artifacts::root().join("docs/writing-a-plugin.md")).unwrap();
    let script: String = guide
        .split("```sh\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap())
        .collect();
    let home = tempfile::tempdir().unwrap();
    let path = format!(
        "{}:{}",
        artifacts::firesteel().parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &script])
        .current_dir(&home)
        .env("PATH", path)
        .env_remove("CARGO_TARGET_DIR");
    // Keeps the compiled dependencies between runs.
    // What the guide loads is still built in its own directory.
    shell.env(
        "CARGO_BUILD_BUILD_DIR",
        artifacts::target_dir().join("guide"),
    );
    Process::start(&mut shell).finish().ok().says(&[
        "1 passed",
        "libfiresteel_plugin_team",
        "example.com/team: \"data\"",
        "exit code: 0",
    ]);
}

#[test]
fn the_guide_shows_the_step_that_the_scaffold_writes() {
    let read = |file| std::fs::read_to_string(artifacts::root().join(file)).unwrap();
    let guide = read("docs/writing-a-plugin.md");
    let (_, from_block) = guide.split_once("```rust\n").unwrap();
    let (block, _) = from_block.split_once("```").unwrap();
    assert!(read("cli/scaffold/lib.rs.in").contains(block), "{block}");
}

#[test]
fn a_new_crate_can_depend_on_a_checkout_or_a_repository() {
    let manifest = |run: Run| {
        run.run().ok();
        assert!(!run.path("team/firesteel-core").exists());
        std::fs::read_to_string(run.path("team/Cargo.toml")).unwrap()
    };
    assert!(
        manifest(Run::new("plugins new team --core-path").word(artifacts::root()))
            .contains("/core\" }")
    );
    assert!(
        manifest(Run::new("plugins new team --core-git file:///a\"b"))
            .contains(r#"git = "file:///a\"b""#)
    );
}

#[test]
fn a_bad_name_or_an_existing_directory_is_refused() {
    Run::new("plugins new ../up")
        .run()
        .refused(&["cannot name a plugin"]);
    let run = Run::new("plugins new team").file("team/notes", "mine");
    run.run().refused(&["choose another name"]);
    assert_eq!(std::fs::read_dir(run.path("team")).unwrap().count(), 1);
}
