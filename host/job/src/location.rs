//! What a path or URI in a job's conf points to.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::Environment;

/// What `java.net.URI` rejects in a path, and the comma that separates Spark's lists.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b',')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// Where a file is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// On this machine.
    File {
        /// Resolved against the submitter's working directory.
        path: PathBuf,
        /// What follows `#`: the name that an archive is unpacked under.
        fragment: Option<String>,
    },
    /// Under `s3:`, `s3a:` or `s3n:`.
    S3 {
        /// The bucket's name, without any credentials before it.
        bucket: String,
        /// The object's key, with its escapes decoded.
        key: String,
    },
    /// An `http:` or `https:` URL.
    Http(String),
    /// Known only to Spark: `local:` in the image, `hdfs:` and the rest.
    Other(String),
}

impl Location {
    /// Text without a scheme is a path on this machine, in which `%` escapes nothing.
    pub fn parse(text: &str, environment: &Environment) -> Self {
        let Some((scheme, rest)) = split_scheme(text) else {
            return Self::file(text, str::to_owned, environment);
        };
        let scheme = scheme.to_ascii_lowercase();
        match (scheme.as_str(), rest.strip_prefix("//")) {
            ("file", Some(host_and_path)) => {
                let path = host_and_path.strip_prefix("localhost");
                Self::file(path.unwrap_or(host_and_path), unescape, environment)
            }
            ("file", None) => Self::file(rest, unescape, environment),
            ("s3" | "s3a" | "s3n", Some(address)) => {
                let (authority, key) = address.split_once('/').unwrap_or((address, ""));
                Self::S3 {
                    bucket: without_login(authority).to_owned(),
                    key: unescape(key),
                }
            }
            ("http" | "https", Some(_)) => Self::Http(text.to_owned()),
            _ => Self::Other(text.to_owned()),
        }
    }

    /// A `#` begins a fragment, unless a file has that whole name.
    fn file(text: &str, decode: fn(&str) -> String, environment: &Environment) -> Self {
        match text.rsplit_once('#') {
            Some((path, fragment)) if !environment.path(text).exists() => Self::File {
                path: environment.path(decode(path)),
                fragment: Some(fragment.to_owned()),
            },
            _ => Self::File {
                path: environment.path(decode(text)),
                fragment: None,
            },
        }
    }

    pub(crate) fn file_name(&self) -> String {
        let whole = self.to_string();
        whole.rsplit('/').next().unwrap_or_default().to_owned()
    }

    /// A path or file name as part of a URI.
    pub fn escape(path: &str) -> String {
        utf8_percent_encode(path, UNSAFE).to_string()
    }
}

/// Leaves out a URL's password and query, which may be credentials.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, .. } => path.display().fmt(f),
            Self::S3 { bucket, key } => write!(f, "s3://{bucket}/{key}"),
            Self::Http(url) | Self::Other(url) => {
                let url = url.split('?').next().unwrap_or(url);
                let Some((scheme, rest)) = url.split_once("://") else {
                    return f.write_str(url);
                };
                let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                write!(f, "{scheme}://{}{path}", without_login(authority))
            }
        }
    }
}

fn split_scheme(text: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = text.split_once(':')?;
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    let starts_with_letter = scheme.starts_with(|c: char| c.is_ascii_alphabetic());
    (starts_with_letter && scheme.chars().all(is_allowed)).then_some((scheme, rest))
}

/// The host of `USER:PASSWORD@HOST`.
fn without_login(authority: &str) -> &str {
    authority.rsplit('@').next().unwrap_or(authority)
}

fn unescape(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
