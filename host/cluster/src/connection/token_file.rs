//! A bearer token in a file that may be replaced at any time.
//!
//! kube's own reader notices that only after a minute, and takes a final newline for part of the token.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use firesteel_core::{Error, Result};
use firesteel_job::formats::text;
use http::HeaderValue;

pub struct TokenFile {
    path: PathBuf,
    /// Stands in while the file is absent or half written.
    last: Mutex<HeaderValue>,
}

impl TokenFile {
    pub fn open(path: PathBuf) -> Result<Self> {
        Ok(Self {
            last: read(&path)?.into(),
            path,
        })
    }

    pub fn header(&self) -> HeaderValue {
        let (fresh, mut last) = (
            read(&self.path),
            self.last.lock().unwrap_or_else(PoisonError::into_inner),
        );
        if let Ok(fresh) = fresh {
            *last = fresh;
        }
        last.clone()
    }
}

fn read(path: &Path) -> Result<HeaderValue> {
    let token = text::read(path)?;
    let header = HeaderValue::try_from(format!("Bearer {}", token.trim()))
        .ok()
        .filter(|_| !token.trim().is_empty());
    let mut header = header.ok_or_else(|| {
        Error::new(format!("{} holds no token", path.display()))
            .fix("put the token alone on one line")
    })?;
    header.set_sensitive(true);
    Ok(header)
}
