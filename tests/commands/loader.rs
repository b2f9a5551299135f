//! Loading really built libraries, good and bad.

use std::process::Command;

use firesteel_tests::artifacts::{self, library};
use firesteel_tests::tools::check;
use firesteel_tests::{Run, of_kind};

const STEPS: &str = "spark.kubernetes.driver.pod.featureSteps";

fn scripted(action: &str) -> Run {
    Run::job("check")
        .plugin(&library("fixture_misbehaving"))
        .conf(STEPS, "scripted")
        .conf("spark.test.do", action)
}

fn list() -> Run {
    Run::new("plugins list --plugin-dir plugins")
}

fn list_with_library_of(source: &str) -> Run {
    let run = list().file("plugins/stray.rs", source);
    check(
        Command::new("rustc")
            .args(["--crate-type=cdylib", "stray.rs"])
            .current_dir(run.path("plugins")),
    );
    run
}

#[test]
fn many_libraries_load_at_once_and_win_over_bundled_ones() {
    let names = [
        "firesteel_volcano",
        "firesteel_yunikorn",
        "spot_executors",
        "fixture_misbehaving",
    ];
    let run = names
        .into_iter()
        .fold(Run::job("render"), |run, name| run.plugin(&library(name)));
    let listing = Run::new("plugins list --plugin-dir")
        .word(run.path("plugins"))
        .run()
        .ok()
        .stdout;
    let source = |name: &str| {
        listing
            .lines()
            .find(|line| line.starts_with(&format!("{name} ")))
            .unwrap()
    };
    assert!(
        source("volcano").contains("plugins/libfiresteel_volcano")
            && source("emr").ends_with("bundled"),
        "{listing}"
    );

    let run = run
        .conf(STEPS, "volcano,spot-executors,com.example.Scripted")
        .conf("spark.test.do", "grow");
    let executor = &run.objects("executor")[0]["spec"];
    assert_eq!(executor["schedulerName"], "volcano");
    assert_eq!(
        executor["nodeSelector"]["karpenter.sh/capacity-type"],
        "spot"
    );
    assert_eq!(executor["containers"][0]["name"], "grown");
}

#[test]
fn a_file_that_is_no_plugin_is_named() {
    let whole = std::fs::read(library("spot_executors")).unwrap();
    let name = format!("plugins/libstray.{}", std::env::consts::DLL_EXTENSION);
    for content in [b"text", &whole[..0], &whole[..whole.len() / 2]] {
        list()
            .file(&name, content)
            .run()
            .refused(&["libstray", "not a whole shared library"]);
    }
    let other = list_with_library_of("#[no_mangle] pub extern \"C\" fn other() {}");
    other
        .run()
        .refused(&["libstray", "does not call export_plugins!"]);
}

#[test]
fn a_wrong_abi_is_named() {
    let exporting = |symbol| {
        list_with_library_of(&format!(
            "#[no_mangle] pub static {symbol}: [u64; 64] = [0; 64];"
        ))
    };
    exporting("firesteel_abi_2_stray")
        .run()
        .refused(&["libstray", "built for ABI 2", "rebuild"]);
    exporting("firesteel_abi_1_stray")
        .run()
        .refused(&["libstray", "not that of ABI 1"]);
}

#[test]
fn a_duplicate_name_gives_both_files() {
    let copy = format!("plugins/libcopy.{}", std::env::consts::DLL_EXTENSION);
    let run = list()
        .plugin(&library("spot_executors"))
        .file(&copy, std::fs::read(library("spot_executors")).unwrap());
    run.run().refused(&[
        "two plugins are named spot-executors",
        "libcopy",
        "libspot_executors",
    ]);
}

#[test]
fn an_unknown_name_lists_the_known_ones_and_the_nearest() {
    let named = |name: &str| Run::job("check").conf(STEPS, name).run();
    named("volcanoe").refused(&[STEPS, "coscheduling, emr", "the nearest is volcano;"]);
    named("com.example.Step").refused(&["a JVM class cannot run here"]);
    named("/tmp/libstep.so").refused(&["never a path"]);
    let in_jvm = Run::job("render").conf(
        "spark.kubernetes.executor.pod.featureSteps",
        "yunikorn,com.example.Step",
    );
    assert!(
        firesteel_tests::properties(&in_jvm.objects("driver"))
            .contains("executor.pod.featureSteps=com.example.Step\n")
    );
}

#[test]
fn what_goes_wrong_in_a_step_names_the_plugin() {
    scripted("fail").run().refused(&[
        "plugin scripted: spark.test.do: asked for a failure",
        "set by: --conf",
        "ask for less",
    ]);
    scripted("panic")
        .run()
        .refused(&[
            "plugin scripted: panicked at",
            "lib.rs",
            "asked for a panic",
        ])
        .never_says("BACKTRACE");
    scripted("malform")
        .run()
        .refused(&["plugin scripted", "spec.volumes"]);
    scripted("overwrite").run().refused(&[
        "plugin scripted",
        "resources.limits.memory",
        "would overwrite",
    ]);
}

#[test]
fn a_plugin_s_log_reaches_the_host() {
    scripted("log")
        .run()
        .ok()
        .says(&["warning: a line from the plugin answer=42"]);
}

#[test]
fn a_plugin_built_on_the_first_release_of_the_abi_loads() {
    let target = artifacts::target_dir().join("abi-1");
    let mut build =
        artifacts::cargo("build --quiet --locked --manifest-path tests/abi-1/Cargo.toml");
    check(build.env("CARGO_TARGET_DIR", &target));
    let old = target
        .join("debug")
        .join(library("fixture_abi_1").file_name().unwrap());
    let objects = Run::job("render")
        .plugin(&old)
        .conf(STEPS, "frozen")
        .objects("driver");
    assert_eq!(
        of_kind(&objects, "Pod")["metadata"]["labels"]["frozen"],
        "driver"
    );
    Run::new("simulate --allocator frozen --num-executors 3")
        .plugin(&old)
        .run()
        .ok()
        .says(&["3 pods"]);
    Run::new("shuffle bench frozen --maps 1 --partitions 1 --size 1m")
        .plugin(&old)
        .run()
        .ok()
        .says(&["1.00 MiB, verified"]);
}
