//! Reads a template from wherever it is.

use std::time::Duration;

use firesteel_core::{Error, Result};
use firesteel_job::Location;
use firesteel_job::formats::text::{self, MAX_FILE_BYTES};
use firesteel_job::problem::with_causes;
use object_store::ObjectStoreExt;
use object_store::aws::AmazonS3;

use crate::s3::{self, S3Settings};

const TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) async fn fetch(location: &Location, s3: &S3Settings) -> Result<String> {
    let bytes = match location {
        Location::File { path, .. } => text::read_bytes(path)?,
        Location::Http(url) => from_http(url, location).await?,
        Location::S3 { bucket, key } => from_s3(&s3.open(bucket)?, key, location).await?,
        Location::Other(uri) => {
            // Spark reads a `local:` template from the submitting machine too.
            let Some(path) = uri.strip_prefix("local:") else {
                let error = Error::new(format!("cannot read {location}"));
                return Err(error.fix("use a file, or an http(s), s3 or s3a URL"));
            };
            text::read_bytes(path.as_ref())?
        }
    };
    text::decode(&bytes, &location.to_string())
}

async fn from_s3(store: &AmazonS3, key: &str, location: &Location) -> Result<Vec<u8>> {
    let failed = |error| s3::failure("read", location, &error);
    let object = store.get(&s3::object_path(key)?).await.map_err(failed)?;
    if object.meta.size > MAX_FILE_BYTES as u64 {
        return Err(text::too_large(location));
    }
    let bytes = object.bytes().await.map_err(failed)?;
    Ok(bytes.into())
}

async fn from_http(url: &str, location: &Location) -> Result<Vec<u8>> {
    let failed = |error: reqwest::Error| {
        let cause = with_causes(&error.without_url());
        Error::new(format!("cannot read {location}: {cause}"))
            .fix("check that this machine can fetch the URL")
    };
    crate::install_tls();
    let builder = reqwest::Client::builder().timeout(TIMEOUT);
    let client = builder.build().map_err(failed)?;
    let response = client.get(url).send().await.map_err(failed)?;
    let mut response = response.error_for_status().map_err(failed)?;
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > MAX_FILE_BYTES {
            return Err(text::too_large(location));
        }
    }
    Ok(bytes)
}
