//! Errors and warnings as users see them.

use std::collections::HashSet;
use std::fmt;

use firesteel_core::{Error, Result};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// The job cannot run.
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Problem {
    pub severity: Severity,
    pub message: String,
    pub key: Option<String>,
    /// The file and line, flag or variable that set the key.
    pub origin: Option<String>,
    pub plugin: Option<String>,
    pub fix: Option<String>,
}

impl Problem {
    pub fn new(severity: Severity, error: Error) -> Self {
        Self {
            severity,
            message: error.message,
            key: error.key,
            origin: None,
            plugin: None,
            fix: error.fix,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.severity == Severity::Error {
            "error: "
        } else {
            "warning: "
        })?;
        self.plugin
            .iter()
            .try_for_each(|plugin| write!(f, "plugin {plugin}: "))?;
        self.key.iter().try_for_each(|key| write!(f, "{key}: "))?;
        f.write_str(&self.message)?;
        self.origin
            .iter()
            .try_for_each(|origin| write!(f, "\n  set by: {origin}"))?;
        self.fix
            .iter()
            .try_for_each(|fix| write!(f, "\n  fix: {fix}"))
    }
}

/// Everything found so far, in order and each once, so that one run shows every mistake.
#[derive(Debug, Default)]
pub struct Problems {
    found: Vec<Problem>,
    seen: HashSet<Problem>,
}

impl Problems {
    pub fn add(&mut self, problem: Problem) {
        if self.seen.insert(problem.clone()) {
            self.found.push(problem);
        }
    }

    pub fn add_from(&mut self, plugin: &str, severity: Severity, error: Error) {
        self.add(Problem {
            plugin: Some(plugin.to_owned()),
            ..Problem::new(severity, error)
        });
    }

    pub fn error(&mut self, error: Error) {
        self.add(Problem::new(Severity::Error, error));
    }

    pub fn warn(&mut self, error: Error) {
        self.add(Problem::new(Severity::Warning, error));
    }

    /// Notes a failure and carries on.
    pub fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.error(error)).ok()
    }

    pub fn has_errors(&self) -> bool {
        self.found
            .iter()
            .any(|problem| problem.severity == Severity::Error)
    }

    /// Hands over what was found since the last call.
    pub fn take(&mut self) -> Vec<Problem> {
        std::mem::take(&mut self.found)
    }
}

/// The candidate that `given` is most likely a misspelling of.
pub fn nearest<'a>(
    given: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<(&'a str, usize)> {
    let given = given.to_lowercase();
    let distance = |candidate: &str| strsim::damerau_levenshtein(&given, &candidate.to_lowercase());
    let comparable = candidates.into_iter().filter(|_| given.len() <= 256);
    comparable
        .map(|candidate| (candidate, distance(candidate)))
        .min_by_key(|(_, distance)| *distance)
}

/// An error and its causes, leaving out those that an outer message already quotes.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain =
        std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string);
    chain.fold(error.to_string(), |text, cause| {
        if text.contains(&cause) {
            text
        } else {
            format!("{text}: {cause}")
        }
    })
}

/// For `map_err`: adds `key` to an error, unless the error names a key already.
pub fn attribute_to(key: &str) -> impl Fn(Error) -> Error {
    move |mut error| {
        error.key.get_or_insert_with(|| key.to_owned());
        error
    }
}
