//! The processes in which `shuffle check` writes, as executors would.

use std::io::Write;
use std::process::{Child, Command, Stdio};

use firesteel_core::{Error, Job, Result};
use firesteel_job::Environment;
use firesteel_loader::{PLUGIN_PATH, Registry};
use firesteel_trial::{Committed, Trial};
use serde_json::json;

use crate::options::PluginDirs;
use crate::{output, plugins};

/// What a mapper is told: the store's name, the job, the trial, and which of its maps to write.
type Work = (String, Job, Trial, Vec<u32>);

/// Shares the maps among as many processes as the trial has threads.
pub fn write(registry: &Registry, store: &str, job: &Job, trial: &Trial) -> Result<Committed> {
    let processes = trial.threads;
    let one_thread = Trial {
        threads: 1,
        ..trial.clone()
    };
    let mut mappers = Vec::new();
    for first in 0..processes as u32 {
        let maps = (first..trial.shuffle.maps).step_by(processes).collect();
        let work = (store.to_owned(), job.clone(), one_thread.clone(), maps);
        mappers.push(start(registry, &work));
    }
    // Every process ends before an error is returned, and so before the shuffle is removed.
    let results: Vec<_> = mappers.into_iter().map(|mapper| wait(mapper?)).collect();
    let mut committed = Committed::new();
    for result in results {
        committed.extend(result?);
    }
    Ok(committed)
}

/// The work goes through a pipe, since the job and the ticket may hold credentials.
fn start(registry: &Registry, work: &Work) -> Result<Child> {
    let mut mapper = Command::new(std::env::current_exe()?)
        .args(["shuffle", "mapper"])
        .env(PLUGIN_PATH, registry.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    if let Some(mut input) = mapper.stdin.take() {
        input.write_all(&serde_json::to_vec(work)?)?;
    }
    Ok(mapper)
}

fn wait(mapper: Child) -> Result<Committed> {
    let output = mapper.wait_with_output()?;
    let Ok(result) = serde_json::from_slice(&output.stdout) else {
        let status = output.status;
        let message = format!("a mapper process gave no readable result ({status})");
        let fix = "a store must neither end its process nor print to standard output";
        return Err(Error::new(message).fix(fix));
    };
    result
}

/// `firesteel shuffle mapper`, which is one of those processes.
pub fn mapper() -> Result<u8> {
    let (name, job, trial, maps): Work = serde_json::from_reader(std::io::stdin().lock())?;
    let registry = plugins::registry(&PluginDirs::default(), &Environment::of_process()?)?;
    let store = registry.open_store(&name, &job);
    let committed = store.and_then(|store| trial.write(store.as_ref(), &maps));
    output::print(&json!(committed).to_string())?;
    Ok(0)
}
