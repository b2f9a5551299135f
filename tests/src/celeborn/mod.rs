//! A Celeborn for tests: the real one that `cargo xtask e2e celeborn` names, or else a double.

mod double;
pub mod frames;
pub mod protobuf;
mod real;
mod relay;
pub mod scale;

use std::collections::BTreeSet;
use std::net::TcpStream;
use std::sync::Mutex;

pub use self::double::{Double, Faults, Role};
pub use self::real::RealCluster;
pub use self::relay::Relay;
use crate::eventually;

/// The conf with which a worker that is gone for good is not waited for.
pub const IMPATIENT: &str = "spark.celeborn.data.io.retryWait=20ms
    spark.celeborn.rpc_service.io.retryWait=20ms
    spark.celeborn.client.requestCommitFiles.retryWait=20ms
    spark.celeborn.client.reserveSlots.retryWait=20ms
    spark.celeborn.client.registerShuffle.retryWait=20ms";

pub enum Celeborn {
    Double(Double),
    Real {
        cluster: RealCluster,
        /// They are started again at the end of the test.
        absent_workers: Mutex<BTreeSet<usize>>,
    },
}

impl Celeborn {
    pub fn start() -> Self {
        Self::on(RealCluster::passed())
    }

    pub fn on(real: Option<RealCluster>) -> Self {
        match real {
            None => Self::Double(Double::start()),
            Some(cluster) => Self::Real {
                cluster,
                absent_workers: Mutex::default(),
            },
        }
    }

    pub fn conf(&self) -> String {
        match self {
            Self::Double(double) => double.conf(),
            Self::Real { cluster, .. } => cluster.conf(),
        }
    }

    /// The addresses of the masters that run.
    pub fn running_masters(&self) -> Vec<String> {
        let conf = self.conf();
        let setting = conf.split_whitespace().next().unwrap();
        let (_, addresses) = setting.split_once('=').unwrap();
        let runs = |address: &&str| TcpStream::connect(address).is_ok();
        addresses
            .split(',')
            .filter(runs)
            .map(str::to_owned)
            .collect()
    }

    /// A real one stays dead until the next is killed.
    pub fn kill_leader(&self) {
        match self {
            Self::Double(double) => double.state().faults.election_replies = 4,
            Self::Real { cluster, .. } => cluster.control("kill-leader"),
        }
    }

    /// The first.
    pub fn kill_worker(&mut self) {
        match self {
            Self::Double(double) => double.kill_worker(),
            Self::Real {
                cluster,
                absent_workers,
            } => {
                absent_workers.get_mut().unwrap().insert(0);
                cluster.control_worker("kill", 0);
            }
        }
    }

    /// Stops a worker gracefully, and returns once it has exited. They count from 0.
    pub fn stop_worker(&self, worker: usize) {
        match self {
            Self::Double(double) => {
                double.state().workers[worker].stop();
                eventually("the worker's exit", || {
                    double.state().workers[worker].is_down.then_some(())
                });
            }
            Self::Real {
                cluster,
                absent_workers,
            } => {
                absent_workers.lock().unwrap().insert(worker);
                cluster.control_worker("stop", worker);
            }
        }
    }

    /// The double stalls what `stall` says. Real workers can only be paused altogether.
    pub fn stall(&self, stall: impl FnOnce(&Double)) {
        match self {
            Self::Double(double) => stall(double),
            Self::Real { cluster, .. } => {
                cluster.control_worker("pause", 0);
                cluster.control_worker("pause", 1);
            }
        }
    }

    pub fn resume(&self) {
        match self {
            Self::Double(double) => double.state().faults = Faults::default(),
            Self::Real { cluster, .. } => {
                cluster.control_worker("resume", 0);
                cluster.control_worker("resume", 1);
            }
        }
    }

    pub fn start_worker(&self, worker: usize) {
        match self {
            Self::Double(double) => double.state().workers[worker].start(),
            Self::Real {
                cluster,
                absent_workers,
            } => {
                absent_workers.lock().unwrap().remove(&worker);
                cluster.control_worker("start", worker);
            }
        }
    }
}

impl Drop for Celeborn {
    fn drop(&mut self) {
        if let Self::Real {
            cluster,
            absent_workers,
        } = self
        {
            for worker in absent_workers.get_mut().unwrap().iter() {
                cluster.control_worker("start", *worker);
            }
        }
    }
}
