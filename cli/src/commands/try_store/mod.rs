//! `firesteel shuffle check` and `firesteel shuffle bench`.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Instant;

use clap::{Args, value_parser};
use firesteel_core::keys::SHUFFLE_IO;
use firesteel_core::shuffle::{Shuffle, ShuffleDataIo};
use firesteel_core::{Conf, Error, Job, Result, SizeUnit};
use firesteel_loader::Registry;
use firesteel_trial::{BATCH_BYTES, Committed, Trial};
use indicatif::HumanBytes;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde_json::{Value, json};

use crate::options::{self, PluginDirs};
use crate::output::{self, Format};
use crate::session::{self, Session};

#[derive(Args)]
pub struct Options {
    /// The store [default: the one that spark.shuffle.sort.io.plugin.class names]
    store: Option<String>,
    #[command(flatten)]
    conf: options::Conf,
    /// How much to write, rounded up to 64 KiB for each map and partition
    #[arg(long, value_name = "SIZE", default_value = "256m", value_parser = size)]
    size: u64,
    #[arg(long, value_name = "N", default_value = "8", value_parser = value_parser!(u32).range(1..=10_000))]
    maps: u32,
    #[arg(long, value_name = "N", default_value = "32", value_parser = value_parser!(u32).range(1..=100_000))]
    partitions: u32,
    /// How many tasks run at once. In a check, each mapper is a process of its own
    #[arg(long, value_name = "N", default_value = "2", value_parser = value_parser!(u32).range(1..=256))]
    tasks: u32,
    /// A shell command to run between writing and reading, such as one that kills a worker
    #[arg(long, value_name = "COMMAND")]
    between: Option<String>,
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    plugins: PluginDirs,
}

fn size(text: &str) -> Result<u64, &'static str> {
    let bytes = Conf::from_iter([("", text)]).bytes("", SizeUnit::MiB);
    bytes
        .ok()
        .flatten()
        .filter(|bytes| *bytes <= 1 << 40)
        .ok_or("write a size like 512m or 2g, up to 1t")
}

struct Subject {
    registry: Registry,
    name: String,
    job: Job,
    store: Box<dyn ShuffleDataIo>,
    trial: Trial,
}

impl Subject {
    fn open(session: &mut Session, options: &Options, has_retries: bool) -> Result<Self> {
        session.read(&options.conf.as_job())?;
        let mut job = Job::default();
        job.conf = session.settings.conf.clone();
        // A job's file names its driver's host, and this process is the driver here.
        job.conf.remove("spark.driver.host");
        job.app_id = format!("firesteel-trial-{}", std::process::id());
        let name = options.store.as_deref().or(job.conf.get(SHUFFLE_IO));
        let name = name
            .ok_or_else(|| {
                Error::new("no store is named").fix("name one from `firesteel plugins list`")
            })?
            .to_owned();
        let registry = session::registry(&options.plugins, &session.environment)?;
        let store = registry.open_store(&name, &job)?;
        let mut shuffle = Shuffle::new(0, options.maps, options.partitions);
        shuffle.ticket = store.register(&shuffle)?;
        let batches = options
            .size
            .div_ceil(u64::from(options.maps) * u64::from(options.partitions) * BATCH_BYTES as u64)
            .max(1) as u32;
        Ok(Self {
            registry,
            name,
            job,
            store,
            trial: Trial {
                shuffle,
                batches,
                has_retries,
                threads: options.tasks as usize,
            },
        })
    }

    /// The job and the ticket go through a pipe, since they may hold credentials.
    fn write_in_processes(&self) -> Result<Committed> {
        let start = |first: usize| {
            let mut mapper = Command::new(std::env::current_exe()?);
            mapper
                .args(["shuffle", "mapper"])
                .env("FIRESTEEL_PLUGIN_PATH", self.registry.path());
            let mut mapper = mapper
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?;
            let maps: Vec<u32> = (first as u32..self.trial.shuffle.maps)
                .step_by(self.trial.threads)
                .collect();
            let work = json!([
                self.name,
                self.job,
                Trial {
                    threads: 1,
                    ..self.trial.clone()
                },
                maps
            ])
            .to_string();
            mapper
                .stdin
                .take()
                .map(|mut input| input.write_all(work.as_bytes()))
                .transpose()
                .map(|_| mapper)
        };
        let mappers: Vec<_> = (0..self.trial.threads).map(start).collect();
        let shares: Vec<_> = mappers
            .into_iter()
            .map(|mapper| {
                let output = mapper?.wait_with_output()?;
                serde_json::from_slice::<Result<Committed>>(&output.stdout).map_err(|_| {
                    let status = output.status;
                    Error::new(format!(
                        "a mapper process gave no readable result ({status})"
                    ))
                    .fix("a store must neither end its process nor print to standard output")
                })?
            })
            .collect();
        Ok(shares.into_iter().collect::<Result<Vec<_>>>()?.concat())
    }
}

/// The shuffle is removed whatever happens.
fn run(
    options: &Options,
    has_retries: bool,
    work: impl FnOnce(&Subject) -> Result<(Value, String)>,
) -> Result<u8> {
    let mut session = Session::default();
    let outcome = Subject::open(&mut session, options, has_retries).and_then(|subject| {
        let (done, removed) = (work(&subject), subject.store.remove(&subject.trial.shuffle));
        let (report, text) = done.and_then(|done| removed.map(|()| done))?;
        output::print(&if options.output == Format::Json {
            format!("{report:#}\n")
        } else {
            text
        })
        .map(|()| 0)
    });
    Ok(session.conclude(outcome))
}

fn run_between(options: &Options) -> Result<()> {
    let status = options.between.as_ref().map(|command| {
        Command::new("sh")
            .args(["-c", command])
            .stdout(std::io::stderr())
            .status()
    });
    match status.transpose()? {
        Some(status) if !status.success() => Err(Error::new(format!(
            "the --between command failed ({status})"
        ))),
        _ => Ok(()),
    }
}

pub fn check(options: &Options) -> Result<u8> {
    run(
        options,
        true,
        |subject @ Subject {
             store, trial, name, ..
         }| {
            let committed = subject.write_in_processes()?;
            run_between(options)?;
            trial.verify_all(&**store, &committed)?;
            // As adaptive execution reads: several partitions at once, and some maps of one.
            trial.verify(
                &**store,
                &committed,
                0..options.maps,
                0..options.partitions.min(3),
            )?;
            trial.verify(&**store, &committed, options.maps / 2..options.maps, 0..1)?;
            let text = format!(
                "{name}: {} from {} maps in {} processes came back identical\n",
                HumanBytes(trial.bytes()),
                options.maps,
                options.tasks
            );
            Ok((json!({"store": name, "bytes": trial.bytes()}), text))
        },
    )
}

pub fn bench(options: &Options) -> Result<u8> {
    fn measure<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64, f64)> {
        let cpu = || {
            getrusage(UsageWho::RUSAGE_SELF).map_or(0.0, |usage| {
                (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
            })
        };
        let (started, cpu_before) = (Instant::now(), cpu());
        Ok((work()?, started.elapsed().as_secs_f64(), cpu() - cpu_before))
    }
    run(
        options,
        false,
        |Subject {
             store, trial, name, ..
         }| {
            let (committed, write_seconds, write_cpu) =
                measure(|| trial.write(&**store, &Vec::from_iter(0..options.maps)))?;
            run_between(options)?;
            let ((), read_seconds, read_cpu) = measure(|| trial.verify_all(&**store, &committed))?;
            let (mut report, mut text) = (
                json!({"store": name, "bytes": trial.bytes()}),
                format!("{name}: {}, verified\n", HumanBytes(trial.bytes())),
            );
            for (phase, seconds, cpu) in [
                ("write", write_seconds, write_cpu),
                ("read", read_seconds, read_cpu),
            ] {
                report[phase] = json!({"seconds": seconds, "cpuSeconds": cpu});
                text += &format!(
                    "{phase:<5} {:>12}/s {seconds:>7.2} s {cpu:>7.2} s of CPU\n",
                    HumanBytes((trial.bytes() as f64 / seconds) as u64).to_string()
                );
            }
            Ok((report, text))
        },
    )
}

/// One of `check`'s processes.
pub fn mapper() -> Result<u8> {
    let (name, job, trial, maps): (String, Job, Trial, Vec<u32>) =
        serde_json::from_reader(std::io::stdin().lock())?;
    let registry = session::registry(
        &PluginDirs::default(),
        &firesteel_job::Environment::of_process()?,
    )?;
    let committed = registry
        .open_store(&name, &job)
        .and_then(|store| trial.write(&*store, &maps));
    output::print(&json!(committed).to_string()).map(|()| 0)
}
