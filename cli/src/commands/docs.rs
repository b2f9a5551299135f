//! `firesteel docs`: what the program can say of itself.

use clap::Subcommand;
use firesteel_core::{Error, Result};
use firesteel_job::Environment;
use firesteel_job::keys::reference;

use crate::options::PluginDirs;
use crate::{output, session};

#[derive(Subcommand)]
pub enum Document {
    /// Every conf key, and who acts on it, in Markdown
    Conf,
    /// A completion script
    Completions { shell: clap_complete::Shell },
    /// The man page, or that of a command
    Man { command: Option<String> },
}

/// `program` is the definition of the whole command line.
pub fn run(document: Document, mut program: clap::Command) -> Result<u8> {
    let mut text = Vec::new();
    match document {
        Document::Conf => {
            let registry = session::registry(&PluginDirs::default(), &Environment::of_process()?)?;
            let plugins: Vec<_> = registry
                .entries()?
                .iter()
                .map(|entry| &entry.descriptor)
                .collect();
            text = reference(&plugins).into();
        }
        Document::Completions { shell } => {
            clap_complete::generate(shell, &mut program, "firesteel", &mut text)
        }
        Document::Man { command } => {
            program.build();
            let unknown = |name: &str| {
                Error::new(format!("there is no command {name}")).fix("see `firesteel --help`")
            };
            let chosen = command.map_or(Ok(&program), |name| {
                program.find_subcommand(&name).ok_or_else(|| unknown(&name))
            })?;
            clap_mangen::Man::new(chosen.clone()).render(&mut text)?;
        }
    }
    output::print(&String::from_utf8_lossy(&text)).map(|()| 0)
}
