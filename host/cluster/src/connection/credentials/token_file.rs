//! A bearer token in a file that may be replaced at any time.

use std::sync::{Mutex, PoisonError};

use firesteel_core::Result;
use http::HeaderValue;

use crate::connection::settings::material::Material;
use crate::connection::settings::secret_header;

pub struct TokenFile {
    file: Material,
    /// Stands in while the file is absent or half written.
    last: Mutex<HeaderValue>,
}

impl TokenFile {
    /// `fallback` serves until the file has a token.
    pub fn open(file: Material, fallback: Option<HeaderValue>) -> Result<Self> {
        let first = read(&file).or_else(|error| fallback.ok_or(error))?;
        Ok(Self {
            last: first.into(),
            file,
        })
    }

    pub fn header(&self) -> HeaderValue {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Ok(fresh) = read(&self.file) {
            *last = fresh;
        }
        last.clone()
    }
}

fn read(file: &Material) -> Result<HeaderValue> {
    bearer(&file.read_text()?).ok_or_else(|| {
        file.error("holds no token")
            .fix("put the token alone on one line")
    })
}

/// `None` if the token is empty or is more than one line.
pub fn bearer(token: &str) -> Option<HeaderValue> {
    let token = Some(token.trim()).filter(|token| !token.is_empty())?;
    secret_header(&format!("Bearer {token}"))
}
