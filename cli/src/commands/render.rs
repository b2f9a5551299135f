//! `firesteel render`.

use std::fmt::Write;

use clap::{Args, ValueEnum};
use firesteel_core::{Error, Result};
use firesteel_job::Secrets;
use firesteel_job::formats::yaml;
use firesteel_plan::{Change, StepTrace};
use serde_json::{Value, json};

use crate::options::Job;
use crate::output;
use crate::session::Session;

const MOST_EXECUTORS: u32 = 1000;
const LONGEST_VALUE: usize = 160;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Role {
    /// The driver pod and the objects around it
    Driver,
    /// The initial executor pods and their claims
    Executor,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Yaml,
    Json,
}

#[derive(Args)]
pub struct Options {
    /// Whose objects to print
    #[arg(long, default_value = "driver")]
    role: Role,
    /// The format of the List
    #[arg(short, long, default_value = "yaml")]
    output: Format,
    /// Show which step made each change, in place of the objects
    #[arg(long)]
    explain: bool,
    /// Print Secrets, and the credentials in spark.properties and in an explanation, as they are
    #[arg(long)]
    show_secrets: bool,
    #[command(flatten)]
    pub job: Job,
}

pub async fn run(options: Options) -> Result<u8> {
    let mut session = Session::default();
    let outcome = render(&mut session, &options).await;
    Ok(session.conclude(outcome))
}

async fn render(session: &mut Session, options: &Options) -> Result<u8> {
    session.read(&options.job)?;
    let plan = session.plan(&options.job).await?;
    let is_sound = session.report();
    let built = match (options.role, &plan.driver) {
        (Role::Executor, _) => &plan.executor,
        (Role::Driver, Some(driver)) => driver,
        (Role::Driver, None) => {
            return Err(Error::new("client mode has no driver pod")
                .fix("pass --deploy-mode cluster, or --role executor"));
        }
    };
    let secrets = Secrets::of(&plan.application.effective_conf);
    // An explanation is most wanted when something is wrong.
    if options.explain {
        let mut trace = built.trace.clone();
        trace
            .iter_mut()
            .flat_map(|step| &mut step.changes)
            .filter(|_| !options.show_secrets)
            .for_each(|change| change.redact(&secrets));
        let text = if options.output == Format::Json {
            format!("{:#}\n", json!({"steps": trace}))
        } else {
            explain(&trace)
        };
        output::print(&text)?;
    } else if is_sound {
        let mut objects = match options.role {
            Role::Driver => plan.driver_objects(),
            Role::Executor => (1..=plan.initial_executors.clamp(1, MOST_EXECUTORS))
                .flat_map(|id| plan.executor_objects(id))
                .collect(),
        };
        if options.role == Role::Executor && plan.initial_executors > MOST_EXECUTORS {
            tracing::warn!(
                "showing the first {MOST_EXECUTORS} of {} executors",
                plan.initial_executors
            );
        }
        if !options.show_secrets {
            objects
                .iter_mut()
                .for_each(|object| firesteel_plan::redact(object, &secrets));
        }
        let list = json!({"apiVersion": "v1", "kind": "List", "items": objects});
        output::print(&if options.output == Format::Json {
            format!("{list:#}\n")
        } else {
            yaml::write(&list)?
        })?;
    }
    Ok((!is_sound).into())
}

fn explain(trace: &[StepTrace]) -> String {
    let brief = |value: &Value| {
        let text = value.to_string();
        text.char_indices()
            .nth(LONGEST_VALUE)
            .map_or_else(|| text.clone(), |(cut, _)| format!("{}…", &text[..cut]))
    };
    let mut text = String::new();
    for step in trace {
        let changes = step
            .changes
            .iter()
            .map(|Change { path, old, new }| match (old, new) {
                (Value::Null, new) => format!("+ {path}: {}", brief(new)),
                (_, Value::Null) => format!("- {path}"),
                (old, new) => format!("~ {path}: {} -> {}", brief(old), brief(new)),
            });
        let added = step
            .conf
            .iter()
            .map(|key| format!("+ conf {key}"))
            .chain(step.objects.iter().map(|object| format!("+ {object}")));
        let _ = writeln!(
            text,
            "{}{}",
            step.step,
            if step.is_plugin { " (plugin)" } else { "" }
        );
        changes
            .chain(added)
            .for_each(|line| text += &format!("  {line}\n"));
    }
    text
}
