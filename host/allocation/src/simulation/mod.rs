//! An allocator and the real ledger on a virtual clock, between models of the driver and the
//! cluster. [`world`] carries the messages between the three, and makes the trouble.

mod cluster;
mod controller;
mod driver;
mod scenario;
mod world;

use firesteel_core::Result;
use firesteel_plan::Plan;

pub use self::scenario::{Report, Sample, Scenario, Stage};

pub fn run(plan: &Plan, scenario: &Scenario) -> Result<Report> {
    world::World::new(plan, scenario)?.run()
}
