//! Hadoop's `fs.s3a.*` options, as they apply to one bucket.

use std::time::Duration;

use firesteel_core::keys::S3A_PREFIX;
use firesteel_core::{Conf, Result};

/// An option is named by what follows `fs.s3a.`.
#[derive(Clone, Copy)]
pub(super) struct BucketOptions<'a> {
    pub conf: &'a Conf,
    pub bucket: &'a str,
}

impl<'a> BucketOptions<'a> {
    /// The conf key that decides an option: the bucket's own if it is set.
    pub fn key(self, option: &str) -> String {
        let own = format!("{S3A_PREFIX}bucket.{}.{option}", self.bucket);
        match self.conf.get(&own) {
            Some(_) => own,
            None => format!("{S3A_PREFIX}{option}"),
        }
    }

    /// A blank value counts as unset.
    pub fn text(self, option: &str) -> Option<&'a str> {
        let value = self.conf.get(&self.key(option))?.trim();
        (!value.is_empty()).then_some(value)
    }

    pub fn has(self, option: &str) -> bool {
        self.text(option).is_some()
    }

    pub fn flag(self, option: &str) -> Result<Option<bool>> {
        self.conf.flag(&self.key(option))
    }

    pub fn count(self, option: &str) -> Result<Option<u32>> {
        self.conf.count(&self.key(option))
    }

    /// A bare number is in milliseconds.
    pub fn duration(self, option: &str) -> Result<Option<Duration>> {
        let millisecond = Duration::from_millis(1);
        self.conf.duration(&self.key(option), millisecond)
    }
}
