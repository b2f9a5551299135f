//! A few seeds of the hunt. `cargo xtask hunt` runs more.

use firesteel_tests::hunt;

/// Every job and every fault, in three applications. Among them are a rollback with a late
/// replacement (49), an abandoned read from a slow store (146), and a removal on Celeborn (11).
#[test]
fn no_job_gives_a_wrong_answer() {
    hunt::run(&[19, 43, 49, 8, 32, 146, 11].into());
}
