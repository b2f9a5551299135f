//! Writing to the standard streams, which a pipe may have closed.

use std::io::{self, ErrorKind, Write};

use firesteel_core::Result;
use firesteel_job::Problem;
use serde_json::Value;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn print_json(value: &Value) -> Result<()> {
    print(&format!("{value:#}\n"))
}

pub fn problem(problem: &Problem) {
    let _ = writeln!(io::stderr(), "{problem}");
}
