//! The manual against the program.

use std::fs;

use firesteel_tests::Run;
use firesteel_tests::artifacts::root;

#[test]
fn the_conf_reference_is_current_and_has_every_documented_key() {
    let page = Run::new("docs conf").run().ok().stdout;
    assert!(
        fs::read_to_string(root().join("docs/conf.md")).unwrap() == page,
        "run `cargo run -- docs conf > docs/conf.md`"
    );
    let (own, sparks) = page.split_once("## Spark's keys").unwrap();
    assert!(
        own.contains("spark.firesteel.") && !sparks.contains("spark.firesteel."),
        "one of our keys has no description"
    );

    let listed: Vec<&str> = sparks
        .lines()
        .filter_map(|row| row.split('`').nth(1))
        .collect();
    let is_listed = |key: &&str| {
        listed.iter().any(|own| {
            own == key
                || own
                    .strip_suffix('*')
                    .is_some_and(|family| key.starts_with(family))
        })
    };
    let documented = include_str!("documented-keys.txt")
        .lines()
        .filter(|line| !line.starts_with('#'));
    assert_eq!(
        documented.filter(|key| !is_listed(key)).collect::<Vec<_>>(),
        [""; 0]
    );
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    let pages = fs::read_dir(root().join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([root().join("README.md")]);
    for page in pages.filter(|page| page.extension().is_some_and(|end| end == "md")) {
        let content = fs::read_to_string(&page).unwrap();
        for target in content
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split([')', '#']).next())
            .filter(|target| !target.contains("://"))
        {
            assert!(
                page.parent().unwrap().join(target).exists(),
                "{} links to {target}",
                page.display()
            );
        }
    }
}
