//! `firesteel agent`.

use firesteel_allocation::agent;
use firesteel_core::Result;
use firesteel_job::Environment;

use crate::options::PluginDirs;
use crate::session;

pub async fn run() -> Result<u8> {
    let environment = Environment::of_process()?;
    agent::run(
        &session::registry(&PluginDirs::default(), &environment)?,
        &environment,
    )
    .await
    .map(|()| 0)
}
