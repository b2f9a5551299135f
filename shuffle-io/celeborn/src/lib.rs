//! A shuffle store on Apache Celeborn, through a client of its wire protocol that needs no JVM.
//!
//! The driver's store runs the [`coordinator`], which talks to the master and reserves and commits
//! files on workers. Writers push to those files and readers fetch them, each over blocking
//! sockets.

mod configure;
mod connection;
mod coordinator;
mod reader;
mod settings;
mod wire;
mod writer;

use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use firesteel_core::shuffle::{MapOutput, MapWriter, Selection, Shuffle, ShuffleDataIo};
use firesteel_core::{Job, Plugin, Result};

use self::connection::Pool;
use self::coordinator::Server;
use self::settings::Settings;

struct Celeborn {
    settings: Arc<Settings>,
    pool: Arc<Pool>,
    /// Started by the first shuffle, and only in the driver.
    server: Mutex<Option<Arc<Server>>>,
}

impl Celeborn {
    fn open(job: &Job) -> Result<Self> {
        Ok(Self {
            settings: Arc::new(Settings::new(job)?),
            pool: Arc::default(),
            server: Mutex::default(),
        })
    }
}

impl ShuffleDataIo for Celeborn {
    fn is_reliable(&self) -> bool {
        true
    }

    fn register(&self, _: &Shuffle) -> Result<String> {
        let mut server = lock(&self.server);
        let server = match &mut *server {
            Some(server) => server,
            absent => absent.insert(Arc::new(Server::start(
                self.settings.clone(),
                self.pool.clone(),
            )?)),
        };
        server.ticket()
    }

    fn create_writer(&self, output: &MapOutput) -> Result<Box<dyn MapWriter>> {
        Ok(Box::new(writer::Writer::new(
            self.settings.clone(),
            self.pool.clone(),
            output,
        )?))
    }

    fn open_reader(&self, selection: &Selection) -> Result<Box<dyn Read + Send>> {
        Ok(Box::new(reader::Reader::new(
            self.settings.clone(),
            self.pool.clone(),
            selection,
        )?))
    }

    fn remove(&self, shuffle: &Shuffle) -> Result<()> {
        let server = lock(&self.server).clone();
        match server {
            Some(server) => server.remove(shuffle.id),
            None => Ok(()),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

firesteel_core::export_plugins![
    Plugin::shuffle("celeborn", Celeborn::open)
        .about("Keeps shuffle data on Apache Celeborn, through its Java client or a native one")
        .also_named(configure::IO_CLASS)
        .also_named(configure::MANAGER_CLASS)
        .configures(configure::configure)
        .reads_keys(&[settings::COORDINATOR_PORT])
];
