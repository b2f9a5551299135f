//! `firesteel plugins list`.

use clap::Args;
use firesteel_core::Result;
use firesteel_job::Environment;
use firesteel_loader::Entry;

use crate::options::PluginDirs;
use crate::{output, plugins};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    plugins: PluginDirs,
}

pub fn run(options: &Options) -> Result<u8> {
    let mut environment = Environment::of_process()?;
    environment.load_spark_env()?;
    let registry = plugins::registry(&options.plugins, &environment)?;
    let mut entries: Vec<_> = registry.entries()?.iter().collect();
    entries.sort_by_key(|entry| (entry.descriptor.kind, &entry.descriptor.name));
    if entries.is_empty() {
        tracing::info!(
            "There are no plugins in --plugin-dir, in FIRESTEEL_PLUGIN_PATH \
             or beside the executable"
        );
    }
    let width = entries
        .iter()
        .map(|entry| entry.descriptor.name.len())
        .max()
        .unwrap_or(0);
    for entry in entries {
        output::print(&describe(entry, width))?;
    }
    Ok(0)
}

/// `width` is that of the column of names.
fn describe(entry: &Entry, width: usize) -> String {
    let plugin = &entry.descriptor;
    let mut text = format!(
        "{:width$}  {}, {}, {}\n",
        plugin.name, plugin.kind, entry.version, entry.source
    );
    if !plugin.about.is_empty() {
        text += &format!("{:width$}  {}\n", "", plugin.about);
    }
    for alias in &plugin.aliases {
        text += &format!("{:width$}  also named {alias}\n", "");
    }
    text
}
