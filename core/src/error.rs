//! The error that a plugin reports to the person who submitted the job.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The result of a plugin call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What is wrong, which conf key caused it, and the way out.
///
/// The host adds the plugin's name, and the file and line that set the key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Error {
    /// What is wrong. It is logged, so it must hold no secret.
    pub message: String,
    /// The conf key to change.
    pub key: Option<String>,
    /// What to do about it.
    pub fix: Option<String>,
}

impl Error {
    /// An error that no one conf key caused.
    pub fn new(message: impl fmt::Display) -> Self {
        Self {
            message: message.to_string(),
            ..Self::default()
        }
    }

    /// An error in the value of `key`.
    pub fn at(key: impl Into<String>, message: impl fmt::Display) -> Self {
        Self {
            key: Some(key.into()),
            ..Self::new(message)
        }
    }

    /// Adds the way out.
    #[must_use]
    pub fn fix(mut self, fix: impl Into<String>) -> Self {
        self.fix = Some(fix.into());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(key) = &self.key {
            write!(f, "{key}: ")?;
        }
        f.write_str(&self.message)?;
        if let Some(fix) = &self.fix {
            write!(f, " ({fix})")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::new(error)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(error)
    }
}
