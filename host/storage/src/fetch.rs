//! Reads a template from wherever it is.

use std::time::Duration;

use firesteel_core::{Error, Result};
use firesteel_job::Location;
use firesteel_job::formats::text::{self, MAX_FILE_BYTES};
use firesteel_job::problem::with_causes;
use object_store::ObjectStoreExt;

use crate::s3::{self, S3Settings};

const TIMEOUT: Duration = Duration::from_secs(60);

pub async fn fetch(location: &Location, s3: &S3Settings) -> Result<String> {
    let bytes = match location {
        Location::File { path, .. } => text::read_bytes(path)?,
        Location::Http(url) => from_http(url, location).await?,
        Location::S3 { bucket, key } => {
            let failed = |error| s3::failure("read", location, &error);
            let object = s3
                .open(bucket)?
                .get(&s3::object_path(key)?)
                .await
                .map_err(failed)?;
            if object.meta.size > MAX_FILE_BYTES as u64 {
                return Err(text::too_large(location));
            }
            object.bytes().await.map_err(failed)?.into()
        }
        // Spark reads a `local:` template from the submitting machine too.
        Location::Other(uri) => match uri.strip_prefix("local:") {
            Some(path) => text::read_bytes(path.as_ref())?,
            None => {
                return Err(Error::new(format!("cannot read {location}"))
                    .fix("use a file, or an http(s), s3 or s3a URL"));
            }
        },
    };
    text::decode(&bytes, &location.to_string())
}

async fn from_http(url: &str, location: &Location) -> Result<Vec<u8>> {
    let failed = |error: reqwest::Error| {
        Error::new(format!(
            "cannot read {location}: {}",
            with_causes(&error.without_url())
        ))
        .fix("check that this machine can fetch the URL")
    };
    crate::install_tls();
    let client = reqwest::Client::builder()
        .timeout(TIMEOUT)
        .build()
        .map_err(failed)?;
    let mut response = client
        .get(url)
        .send()
        .await
        .and_then(reqwest::Response::error_for_status)
        .map_err(failed)?;
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > MAX_FILE_BYTES {
            return Err(text::too_large(location));
        }
    }
    Ok(bytes)
}
