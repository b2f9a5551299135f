//! Copies local dependencies to where the driver can fetch them, and takes them back on failure.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::Path;

use firesteel_core::keys::UPLOAD_PATH;
use firesteel_core::{Error, Result};
use firesteel_job::Location;
use firesteel_job::problem::attribute_to;
use firesteel_plan::{Plan, Upload};
use futures::stream::{FuturesUnordered, StreamExt};
use object_store::aws::AmazonS3;
use object_store::{MultipartUpload, ObjectStoreExt};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::s3::{self, S3Settings};

const PARTS_IN_FLIGHT: usize = 4;
const COPY_BYTES: usize = 1 << 20;

/// Told how many more bytes have arrived.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

#[derive(Default)]
pub struct Uploader {
    settings: S3Settings,
    buckets: HashMap<String, AmazonS3>,
    started: Vec<Location>,
    unfinished: Option<Box<dyn MultipartUpload>>,
}

impl Uploader {
    pub fn new(plan: &Plan) -> Self {
        let application = &plan.application;
        let settings = S3Settings::new(
            &plan.inputs.core_site,
            &application.effective_conf,
            &application.environment,
        );
        Self {
            settings,
            ..Self::default()
        }
    }

    /// If this is cancelled, [`Self::undo`] still knows what to remove.
    pub async fn send(&mut self, uploads: &[Upload], progress: Progress<'_>) -> Result<()> {
        for upload in uploads {
            self.send_one(upload, progress)
                .await
                .map_err(attribute_to(UPLOAD_PATH))?;
        }
        Ok(())
    }

    async fn send_one(&mut self, upload: &Upload, progress: Progress<'_>) -> Result<()> {
        let local = |error| {
            Error::new(format!(
                "cannot copy {} to {}: {error}",
                upload.from.display(),
                upload.to
            ))
        };
        let mut source = File::open(&upload.from).await.map_err(local)?;
        let (bucket, key) = match &upload.to {
            Location::S3 { bucket, key } => (bucket, s3::object_path(key)?),
            Location::File { path, .. } => {
                self.started.push(upload.to.clone());
                return copy(&mut source, path, progress).await.map_err(local);
            }
            other => return Err(Error::new(format!("cannot upload to {other}"))),
        };
        let store = match self.buckets.entry(bucket.clone()) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(slot) => slot.insert(self.settings.open(bucket)?),
        };
        let remote = |error| s3::failure("upload to", &upload.to, &error);
        let part_bytes = self.settings.part_bytes(bucket, upload.bytes)?;
        let mut part = read_part(&mut source, part_bytes).await.map_err(local)?;
        self.started.push(upload.to.clone());
        if part.len() < part_bytes {
            let length = part.len() as u64;
            let sent = store.put(&key, part.into()).await;
            // A refused write left nothing, and the same credentials could not delete it.
            return sent
                .map(|_| progress(length))
                .map_err(remote)
                .inspect_err(|_| drop(self.started.pop()));
        }
        let multipart = store
            .put_multipart(&key)
            .await
            .map_err(remote)
            .inspect_err(|_| drop(self.started.pop()))?;
        let multipart = self.unfinished.insert(multipart);
        let mut in_flight = FuturesUnordered::new();
        while !part.is_empty() || !in_flight.is_empty() {
            if !part.is_empty() && in_flight.len() < PARTS_IN_FLIGHT {
                let (length, sending) = (part.len() as u64, multipart.put_part(part.into()));
                in_flight.push(async move { sending.await.map(|()| length) });
                part = read_part(&mut source, part_bytes).await.map_err(local)?;
            } else if let Some(sent) = in_flight.next().await {
                progress(sent.map_err(remote)?);
            }
        }
        multipart.complete().await.map_err(remote)?;
        self.unfinished = None;
        Ok(())
    }

    /// Removes everything that was sent. Returns what could not be removed.
    pub async fn undo(&mut self) -> Vec<String> {
        let mut left = Vec::new();
        if let Some(mut multipart) = self.unfinished.take()
            && multipart.abort().await.is_err()
        {
            left.push("an unfinished multipart upload".to_owned());
        }
        for location in std::mem::take(&mut self.started) {
            let is_gone = match &location {
                Location::S3 { bucket, key } => {
                    match (self.buckets.get(bucket), s3::object_path(key)) {
                        (Some(store), Ok(key)) => store.delete(&key).await.is_ok(),
                        _ => true,
                    }
                }
                Location::File { path, .. } => {
                    let _ = std::fs::remove_file(path);
                    // Succeeds once the directory's last file is gone.
                    let _ = path.parent().map(std::fs::remove_dir);
                    !path.exists()
                }
                _ => true,
            };
            left.extend((!is_gone).then(|| location.to_string()));
        }
        left
    }
}

async fn read_part(source: &mut File, bytes: usize) -> std::io::Result<Vec<u8>> {
    let mut part = Vec::with_capacity(bytes.min(8 * COPY_BYTES));
    source.take(bytes as u64).read_to_end(&mut part).await?;
    Ok(part)
}

async fn copy(source: &mut File, path: &Path, progress: Progress<'_>) -> std::io::Result<()> {
    // Created without yielding, so that an interrupt cannot leave a creation running behind `undo`.
    std::fs::create_dir_all(path.parent().unwrap_or(path))?;
    let mut target = File::from_std(std::fs::File::create_new(path)?);
    loop {
        let part = read_part(source, COPY_BYTES).await?;
        if part.is_empty() {
            return target.flush().await;
        }
        target.write_all(&part).await?;
        progress(part.len() as u64);
    }
}
