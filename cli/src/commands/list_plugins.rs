//! `firesteel plugins list`.

use clap::Args;
use firesteel_core::Result;
use firesteel_job::Environment;

use crate::options::PluginDirs;
use crate::{output, session};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    plugins: PluginDirs,
}

pub fn run(options: &Options) -> Result<u8> {
    let mut environment = Environment::of_process()?;
    environment.load_spark_env()?;
    let registry = session::registry(&options.plugins, &environment)?;
    let mut entries: Vec<_> = registry.entries()?.iter().collect();
    entries.sort_by_key(|entry| (entry.descriptor.kind, &entry.descriptor.name));
    if entries.is_empty() {
        tracing::info!(
            "There are no plugins in --plugin-dir, in FIRESTEEL_PLUGIN_PATH or beside the executable"
        );
    }
    let width = entries
        .iter()
        .map(|entry| entry.descriptor.name.len())
        .max()
        .unwrap_or(0);
    for entry in entries {
        let plugin = &entry.descriptor;
        let mut text = format!(
            "{:width$}  {}, {}, {}\n",
            plugin.name, plugin.kind, entry.version, entry.source
        );
        let aliases = plugin
            .aliases
            .iter()
            .map(|alias| format!("also named {alias}"));
        for line in [plugin.about.clone()]
            .into_iter()
            .chain(aliases)
            .filter(|line| !line.is_empty())
        {
            text += &format!("{:width$}  {line}\n", "");
        }
        output::print(&text)?;
    }
    Ok(0)
}
