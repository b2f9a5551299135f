//! `firesteel agent`.

use firesteel_allocation::agent;
use firesteel_core::Result;
use firesteel_job::Environment;

use crate::options::PluginDirs;
use crate::plugins;

pub async fn run() -> Result<u8> {
    let environment = Environment::of_process()?;
    let registry = plugins::registry(&PluginDirs::default(), &environment)?;
    agent::run(&registry, &environment).await?;
    Ok(0)
}
