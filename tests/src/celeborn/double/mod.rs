//! A follower, a master and some workers in memory, with faults on demand.
//! Each has one port for everything.

/// A frame that a real Celeborn sent.
macro_rules! captured {
    ($name:literal) => {
        include_bytes!(concat!("../../../../shuffle-io/celeborn/captured/", $name))
    };
}

mod guard;
mod master;
mod server;
mod worker;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};

use self::guard::Guard;
pub use self::server::Role;
use self::server::listen;
pub use self::worker::Worker;
use super::protobuf::Message;

#[derive(Default)]
pub struct Faults {
    /// How many more requests the master answers as a follower.
    pub election_replies: u32,
    /// Both masters hang up at every request.
    pub masters_down: bool,
    /// Both masters take requests and answer none.
    pub masters_stalled: bool,
    /// The masters answer as a release before 0.6.0 does.
    pub too_old: bool,
    /// The master loses every shuffle, and like one of Celeborn 0.6 cannot take it back.
    pub forgetful: bool,
    /// How many more requests to take a shuffle back are answered with a refusal.
    pub refused_restorations: u32,
    /// Why the user's quota, or the application's, is exceeded.
    pub user_excess: Option<String>,
    pub application_excess: Option<String>,
    /// These pushes, counted from 1, are written and then lose their connection.
    pub unanswered_pushes: BTreeSet<u32>,
    /// How many more of these requests are carried out and then lose their connection.
    pub unanswered_reservations: u32,
    pub unanswered_commits: u32,
    pub unanswered_openings: u32,
    /// How many more commits get no reply, and hold up all that follows on their connection.
    pub stalled_commits: u32,
    /// The first worker dies at this push.
    pub deadly_push: Option<u32>,
    /// These chunks, counted from 1, break off half-way.
    pub broken_chunks: BTreeSet<u32>,
    /// Every primary comes back with a changed byte.
    pub damaged_primaries: bool,
    /// In every primary, each batch number 1 comes back as 0.
    pub damaged_headers: bool,
    /// No file can be sorted, as on a full disk.
    pub failing_sorts: bool,
    pub congested: bool,
    /// Pushes are neither read nor answered.
    pub stalled: bool,
    /// Requests to open a file of these shuffles wait.
    pub stalled_shuffles: BTreeSet<String>,
}

#[derive(Default)]
pub struct State {
    pub faults: Faults,
    pub guard: Guard,
    pub workers: Vec<Worker>,
    pub pushes: u32,
    /// A push has a part for each file that it goes to.
    pub push_parts: u32,
    pub splits: u32,
    pub requests_to_open: u32,
    pub chunks: u32,
    pub heartbeats: u32,
    /// The bytes to and from control ports.
    pub control_bytes: u64,
    /// Every shuffle key that was ever registered, and those that still are.
    pub history: Vec<String>,
    pub registered: BTreeSet<String>,
    pub has_application: bool,
    /// The latest request for slots.
    pub slot_request: Message,
    /// The application has said that it may be stopped for its quota.
    may_be_interrupted: bool,
    master_ports: Vec<u16>,
}

pub struct Double(Arc<Mutex<State>>);

impl Double {
    /// With two workers.
    pub fn start() -> Self {
        let double = Self(Arc::default());
        let ports = [Role::Follower, Role::Master].map(|role| listen(role, &double.0));
        double.state().master_ports = ports.into();
        double.state().guard.leader_port = ports[1];
        double.add_worker();
        double.add_worker();
        double
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn conf(&self) -> String {
        let ports = &self.state().master_ports;
        format!(
            "spark.celeborn.master.endpoints=127.0.0.1:{},127.0.0.1:{}",
            ports[0], ports[1]
        )
    }

    pub fn add_worker(&self) {
        let mut state = self.state();
        let port = listen(Role::Worker(state.workers.len()), &self.0);
        state.workers.push(Worker::new(port));
    }

    /// The first.
    pub fn kill_worker(&self) {
        self.state().workers[0].is_down = true;
    }

    /// The first comes back without its files.
    pub fn restart_worker(&self) {
        let worker = &mut self.state().workers[0];
        *worker = Worker::new(worker.port);
    }
}
