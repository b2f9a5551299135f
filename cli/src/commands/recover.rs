//! `firesteel shuffle recover`.

use std::path::PathBuf;

use clap::Args;
use firesteel_core::shuffle::Found;
use firesteel_core::{Error, Job, Result};
use firesteel_job::Environment;
use indicatif::{HumanBytes, ProgressBar};
use serde_json::json;

use crate::options::PluginDirs;
use crate::output::{self, Format};
use crate::session;

#[derive(Args)]
pub struct Options {
    /// Where the volume is mounted; give all of an executor's local directories
    #[arg(required = true, value_name = "DIR")]
    directories: Vec<PathBuf>,
    /// Only what a new executor of this application would take [default: every output]
    #[arg(long, value_name = "ID")]
    app_id: Option<String>,
    /// Accept outputs without a checksum file, as a job that keeps none does
    #[arg(long)]
    no_checksums: bool,
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    plugins: PluginDirs,
}

/// Exits with 1 if an output is damaged.
pub fn run(options: &Options) -> Result<u8> {
    let directories: Vec<_> = options
        .directories
        .iter()
        .map(|directory| directory.to_string_lossy())
        .collect();
    if let Some(name) = directories
        .iter()
        .find(|name| name.contains(',') || name.trim() != name.as_ref())
    {
        return Err(Error::new(format!(
            "{name:?} cannot be one of Spark's local directories"
        ))
        .fix("go there, and pass ."));
    }
    let mut job = Job::default();
    job.app_id = options.app_id.clone().unwrap_or_default();
    job.conf.set("spark.local.dir", directories.join(","));
    job.conf.set(
        "spark.shuffle.checksum.enabled",
        (!options.no_checksums).to_string(),
    );
    let store = session::registry(&options.plugins, &Environment::of_process()?)?
        .open_store("local-disk", &job)?;

    let bar = ProgressBar::new(0);
    let advance = |found: &Found| {
        bar.set_length(bar.position() + 1 + found.remaining as u64);
        bar.inc(1);
    };
    let mut outputs: Vec<Found> = store.recover()?.inspect(advance).collect();
    bar.finish_and_clear();
    outputs.sort_by_key(|found| (found.shuffle_id, found.map_id));
    let (intact, damaged): (Vec<_>, Vec<_>) =
        outputs.iter().partition(|found| found.fault.is_none());
    output::print(&match options.output {
        Format::Json => {
            let entry = |found: &&Found| json!({"shuffle": found.shuffle_id, "map": found.map_id, "bytes": found.bytes, "files": found.files, "fault": found.fault});
            let [intact, damaged] =
                [&intact, &damaged].map(|outputs| outputs.iter().map(entry).collect::<Vec<_>>());
            format!("{:#}\n", json!({"intact": intact, "damaged": damaged}))
        }
        Format::Text => {
            let line = |found: &&Found| {
                format!(
                    "shuffle {}, map {}: {}\n",
                    found.shuffle_id,
                    found.map_id,
                    found.fault.as_deref().unwrap_or_default()
                )
            };
            let bytes = HumanBytes(intact.iter().map(|found| found.bytes).sum());
            format!(
                "{}Map outputs: {} intact ({bytes}), {} damaged\n",
                damaged.iter().map(line).collect::<String>(),
                intact.len(),
                damaged.len()
            )
        }
    })?;
    Ok((!damaged.is_empty()).into())
}
