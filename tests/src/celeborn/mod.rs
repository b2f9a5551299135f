//! A Celeborn for tests: the real one that `cargo xtask e2e celeborn` names, or else a double.

mod double;
mod protobuf;

use std::process::Command;

pub use self::double::{Double, Faults};
use crate::tools::check;

/// The variables with a real cluster's master, and the commands that kill and start one of its
/// workers.
pub const REAL: [&str; 3] = [
    "FIRESTEEL_TEST_CELEBORN",
    "FIRESTEEL_TEST_KILL_WORKER",
    "FIRESTEEL_TEST_START_WORKER",
];

pub enum Celeborn {
    Double(Double),
    Real {
        master: String,
        has_dead_worker: bool,
    },
}

fn run(variable: &str) {
    check(Command::new("sh").args(["-c", &std::env::var(variable).unwrap()]));
}

impl Celeborn {
    pub fn start() -> Self {
        std::env::var(REAL[0]).map_or_else(
            |_| Self::Double(Double::start()),
            |master| Self::Real {
                master,
                has_dead_worker: false,
            },
        )
    }

    pub fn conf(&self) -> String {
        match self {
            Self::Double(double) => double.conf(),
            Self::Real { master, .. } => format!("spark.celeborn.master.endpoints={master}"),
        }
    }

    pub fn kill_worker(&mut self) {
        match self {
            Self::Double(double) => double.kill_worker(),
            Self::Real {
                has_dead_worker, ..
            } => {
                *has_dead_worker = true;
                run(REAL[1]);
            }
        }
    }
}

impl Drop for Celeborn {
    fn drop(&mut self) {
        if let Self::Real {
            has_dead_worker: true,
            ..
        } = self
        {
            run(REAL[2]);
        }
    }
}
